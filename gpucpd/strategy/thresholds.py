"""Every tuned number of the strategy, with its reason."""

# Budgets and tolerances.

MAX_ITERATIONS = 2000

SMALL_CELLS = 2**17
"""Up to this size a step costs little more than its Python, so the last digits are cheap."""

FINE_TOL, COARSE_TOL = 1e-8, 1e-5
"""Gauss-Newton's on a small tensor, and on a large one: well below what noise lets one resolve."""

SEARCH_TOL = 1e-6
"""A search must cross plateaus, so on a small operand it is not content with less."""

SWEEP_TOL = 1e-4
"""Sweeps on measured data gain a little for ever. At this gain, about a thousandth is left."""

ROUND_ITERATIONS = 40
"""Gauss-Newton that has not settled by then is in a valley, and another start is the better bet."""

# Compression.

OVERSAMPLING = 5
"""Spare directions of the first core. They catch what the sketch blurs, and show the noise."""

WIDENING, CHEAP_WIDTH = 1.5, 40
"""The second core's width over the rank; it is 2 up to the width at which a sweep is still mostly
Python. Measured data loses about a thousandth of its error to it."""

LEAST_COMPRESSED = 2**14
"""Below this size a pass costs no more than the Python around it."""

LEAST_GAIN = 3
"""The core must be this many times smaller than the tensor to repay its making."""

NEGLIGIBLE_RESIDUAL = 4e-4
"""A core's residual below this share of what compression lost is not worth another start."""

TRIMMED_SHARE = 0.05
"""Of the least possible squared error, what a mode may lose. One sweep regains nearly all."""

HOST_CELLS, CELLS_PER_MEMBER = 2**20, 2**14
"""A device spends longer launching a step on so few cells than the host does computing it. The
host also loops over members, each of which costs it as much as the second number of cells."""

# Which solver suits the data.

LOW_RANK = 5
"""Up to this rank a step of Gauss-Newton is solved for exactly, at the price of two sweeps."""

TINY_CELLS, TINY_RANK = 2**15, 8
"""On a complete tensor this small, and up to this rank, it costs hundredths of a second anyway."""

MODEST_RANK = 16
"""Up to this rank it still repays its steps wherever the residual is noise."""

GAP, FLAT = 2.0, 1.5
"""A spectrum shows its rank if it falls by the first factor there; measured data seldom falls by
1.5. It is noise beyond if it stays within the second of white noise's edge; data is above 2."""

NEARLY_EXACT = 3e-3
"""Below this error the data is a model of that rank, whatever its spectrum showed."""

# Annealing.

FIRST_HEAT, MOST_HEAT, LAST_HEAT = 0.15, 4.0, 3e-4
"""The fading ridge, over the squared error. A start taken from the data must not be melted. Random
ones must be kept from cancelling, which takes the first over the least possible error; and the most
where few cells are known, and components would flee into the gaps."""

SCARCE_WORK = 2**31
"""There most starts end in a poor minimum, so a sweep of them all may take this much."""

FEW_PARTNERS, MANY_PARTNERS = 4, 16
"""Below the first, known cells meet too seldom for their spectrum to show signed components, and
the start comes from their magnitudes. Above the second, the spectral start needs no rival."""

SHORT_STEPS = 5
"""Of annealing from such a start."""

HEAVY_ENTRIES, HEAVY_SHARE = 2**16, 0.5
"""So many of a sparse tensor's largest entries are deflated in the time of a few sweeps. They give
the start if they hold this share of its energy."""

SWEEPS_PER_STEP = 5
"""Between two readings of the error, which cost a small core as much as a sweep."""

LEAST_SWEEPS, MOST_SWEEPS, MOST_BOUNDED_SWEEPS, MOST_STARTS = 90, 300, 130, 8
"""The least come within 1% of the best error known on measured data. Under bounds a fit settles
sooner but has more minima, so more of the effort goes to starts."""

SWEEP_OVERHEAD = 5_000_000
"""The multiplications that take as long as a sweep's Python."""

FREE_SWEEPS, SWEEPS_OF_TENSOR = 140, 40
"""Annealing may cost the Python of so many sweeps, and so many sweeps of the whole tensor."""

FILLINGS = 4
"""How often a core is made anew from a tensor whose gaps the model fills."""

SINGLE_FROM_WORK, SINGLE_FROM_ERROR = 2**21, 0.01
"""Single precision saves time from the first, and resolves the components from the second."""

# Exchanges.

MOST_ROUNDS, WORTHWHILE_GAIN = 8, 3e-4
"""A round that lowers the cost by less than this share ends the search."""

REVIVING_GAIN, FADED = 1e-2, 1e-3
"""The same among few known cells, where a round is dear and noise alone gains more; and what is
left there of the component that is to go."""

NEARLY_FITTED, MUCH_OF_RESIDUAL = 0.2, 0.1
"""Below this error, a residual of which one component holds this share is a component missed."""

MUCH_LEFT = 0.3
"""Above this error the rank may be so low that the sketch has missed a strong component."""

# Dropping the ridge.

TRIALS, TRIAL_ITERATIONS = 4, 25
"""Rounds of Gauss-Newton without the ridge. It converges linearly where the residual is large."""

MODERATE_GROWTH, MODERATE_ENERGY = 1.5, 30.0
"""Σ weights² is diverging if it grows by the first factor in them, or passes the second × ‖T‖²."""

# Other losses, and shapes.

GUESS_ITERATIONS = 100
"""For least squares, where it only gives a start."""

CLIPPED_SHARE = 0.01
"""Of the cells, for a robust loss's guess. Outliers that it fits would stay fitted."""

BARELY_MOVED = 0.98
"""The congruence of each component of a guess with what the constraints make of it."""

FIELD_WORK, MOST_RIVALS, MOST_COUNT_STARTS = 2**29, 4, 16
"""A sweep of all the starts of a tournament may take the first. Counts have no guess, and minima
that differ by several percent."""

ROUNDS, ROUND_STEPS = 4, 4
"""A round's 14 sweeps are enough to tell the better half of the starts."""

MODERATE_ODDS_GROWTH = 9.0
"""Of Σ weights², without the ridge. Large odds hardly move the loss, so it can halve them."""

SCALE_TOL = 0.02
"""The robust scale has come to rest when it changes by less than this share."""

# Scans, scores and refits.

RANDOM_FIT_ITERATIONS = 150
"""A scan's fits above the right rank would crawl on for long, to no purpose."""

SCORING_TOL = 1e-12
"""One mode's problem is convex or nearly so, and a sample's score should not depend on the rest."""

REFIT_TOL, REFIT_ITERATIONS = 1e-3, 200
"""A refit without some slices ends when a step gains this share of all that it is expected to."""

SMALL_STEP, SOLVED_RANK = 0.02, 12
"""A refit whose first step moves no column by the first share of its length takes no second. Up to
the rank, that step is cheap to solve for exactly."""

"""The starts of annealing: taken from the data where that is cheap, and else random."""

import numpy as np

from gpucpd.backend.arrays import namespace
from gpucpd.backend.transfer import Place, to_host
from gpucpd.model.algebra import Factors
from gpucpd.objective.known_cells import KnownCells
from gpucpd.operands.dense import as_operand
from gpucpd.solvers import starts
from gpucpd.solvers.alternating import Alternating
from gpucpd.solvers.judge import Stop
from gpucpd.solvers.loop import iterate
from gpucpd.solvers.monitor import Monitor
from gpucpd.solvers.sparse_starts import from_peaks, with_signs
from gpucpd.strategy import thresholds
from gpucpd.strategy.core import Core
from gpucpd.strategy.task import Task
from gpucpd.strategy.whitening import deflation_start


def informed_starts(
    task: Task, copy: Core, deflate: bool, rng: np.random.Generator
) -> list[Factors]:
    """On the working copy. With `deflate` there is room for one from the first core too."""
    objective, operand = task.objective.on(copy.operand), copy.operand
    if task.at_random:
        return []
    heavy = objective.heaviest_entries(thresholds.HEAVY_ENTRIES)
    if heavy and np.linalg.norm(heavy.values) ** 2 > thresholds.HEAVY_SHARE:
        peaks = from_peaks(heavy, objective.rank, rng, Place.of(operand.like))
        return [objective.constraints.admit(peaks)]
    if objective.constraints or operand.is_positive:
        return []
    if known := KnownCells.of(objective):
        return from_known_cells(known, rng)

    found = []
    if task.objective.can_compress and 4 * operand.members * operand.cells <= task.allowance:
        found.append(starts.from_fibres(operand, objective.rank, rng))
    if deflate and objective.rank <= thresholds.MODEST_RANK and task.can_deflate:
        first = task.first_core
        found.append(copy.reduce(first.expand(deflation_start(first.operand, objective.rank))))
    return found


def from_known_cells(known: KnownCells, rng: np.random.Generator) -> list[Factors]:
    """For a list of signed cells: one start, or none if it cannot be afforded."""
    if known.partners < thresholds.FEW_PARTNERS:
        return [_from_magnitudes(known, rng)]
    if known.rank ** len(known.operand.shape) > thresholds.HOST_CELLS:
        return []
    cells, bases = known.spectral_core(rng)
    core = Core(as_operand(to_host(cells)), bases, known.operand.like)
    return [core.expand(deflation_start(core.operand, known.rank))]


def _from_magnitudes(known: KnownCells, rng: np.random.Generator) -> Factors:
    unsigned, place = known.magnitudes(), Place.of(known.operand.like)
    first = [abs(f) for f in starts.random_starts(unsigned.operand, known.rank, 1, rng)]
    stop = Stop(thresholds.SWEEP_TOL, min_iter=thresholds.LEAST_SWEEPS // 3)
    fit = iterate(Alternating(), unsigned, first, stop, Monitor(thresholds.LEAST_SWEEPS))
    sizes = [to_host(factor)[0, 0] for factor in fit.factors]
    return [place.put(f) for f in with_signs(known.operand.source.listed(), sizes, rng)]


def random_starts(task: Task, copy: Core, count: int, rng: np.random.Generator) -> list[Factors]:
    """Positive where the factors must be, or the data is: signed ones end far higher on it."""
    if count < 1:
        return []
    xp, nonneg = namespace(copy.operand.like), task.objective.constraints.nonneg
    random = starts.random_starts(copy.operand, task.objective.rank, count, rng)
    return [
        [xp.abs(f) if n in nonneg or task.operand.is_positive else f for n, f in enumerate(random)]
    ]

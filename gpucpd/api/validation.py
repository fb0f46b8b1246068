"""`ridge="validate"`: the λ whose fit best predicts cells that it has not seen."""

from dataclasses import replace

import numpy as np

from gpucpd.api.holdout import Holdout, held_out
from gpucpd.api.job import Job
from gpucpd.backend.sampling import fork
from gpucpd.backend.transfer import Host
from gpucpd.model.algebra import Factors
from gpucpd.objective.objective import Objective
from gpucpd.objective.ridge import Ridge
from gpucpd.solvers.monitor import Monitor
from gpucpd.strategy.stages import solve
from gpucpd.strategy.task import Task

_SHARE = 0.15

# The candidates are the first fit's squared misfit times these.
_CANDIDATES = np.geomspace(1e-4, 10**0.5, 10)

# Lots are drawn until so many cells have been held out, since each one's verdict is noisy.
_ENOUGH_CELLS, _MOST_LOTS = 2000, 4

# A side of the path ends at a misfit this many times the least.
_HOPELESS = 1.2

# Enough to compare predictions.
_TOLERANCE, _ITERATIONS = 1e-4, 200


def validated_ridge(job: Job, rank: int) -> Host:
    """One for each member."""
    rng, operand = fork(job.request.rng), job.operand
    seen = float(operand.share.min()) * operand.cells
    totals, unit = np.zeros((operand.members, len(_CANDIDATES))), None
    for _ in range(int(np.clip(_ENOUGH_CELLS / (_SHARE * seen), 1, _MOST_LOTS))):
        with held_out(job, _SHARE, rng, _gaps_run_along(job)) as holdout:
            misfits, unit = _path(holdout, rank, rng, unit)
        totals += misfits**2
    return np.asarray(unit * _CANDIDATES[totals.argmin(axis=1)])


def _gaps_run_along(job: Job) -> list[int]:
    """A mode whose slices all lack as many cells, as where whole pixels are missing.

    A cell is far easier to predict than its whole fibre, so such fibres are what is held out.
    """
    even = [n for n, c in enumerate(job.counts) if c.shape[1] > 1 and (c == c[:, :1]).all()]
    return even if len(even) == 1 and len(job.counts) > 2 else []


def _path(
    holdout: Holdout, rank: int, rng: np.random.Generator, unit: Host | None
) -> tuple[Host, Host]:
    """The held-out misfit of each candidate, each from its neighbour's fit; and their unit."""
    job, init = holdout.training, holdout.training.request.init

    def task(objective: Objective, start: Factors | None) -> Task:
        monitor = Monitor(_ITERATIONS)
        return Task(objective, monitor, fork(rng), job.allowance, _TOLERANCE, start=start)

    first, objective = solve(task(job.objective(rank), job.start(init) if init else None))
    misfit = objective.misfit_of(first.factors, first.error)
    unit = misfit[:, 0] ** 2 if unit is None else unit
    # Outwards from the automatic ridge, since a component that a strong one has killed stays dead.
    automatic = objective.ridge.relative.mean()
    middle = min(int(np.searchsorted(_CANDIDATES, automatic)), len(_CANDIDATES) - 1)
    misfits = np.full((len(unit), len(_CANDIDATES)), np.inf)
    for side in (range(middle, len(_CANDIDATES)), range(middle - 1, -1, -1)):
        fit = first
        for k in side:
            ridge = Ridge.given(unit * _CANDIDATES[k], len(unit))
            fit, _ = solve(task(replace(objective, ridge=ridge), fit.factors))
            misfits[:, k] = holdout.misfit(fit.factors, objective.loss)
            if (misfits[:, k] > _HOPELESS * misfits.min(axis=1)).all():
                break
    return misfits, unit

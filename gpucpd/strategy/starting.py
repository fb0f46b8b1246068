"""The starts of annealing: taken from the data where that is cheap, and else random."""

import numpy as np

from gpucpd.backend.arrays import namespace
from gpucpd.backend.transfer import Place, to_host
from gpucpd.model.algebra import Factors
from gpucpd.operands.dense import as_operand
from gpucpd.solvers import starts
from gpucpd.solvers.sparse_starts import from_peaks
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
    is_affordable = objective.rank ** len(operand.shape) <= thresholds.HOST_CELLS
    if is_affordable and (spectral := objective.spectral_core(rng)):
        core = Core(as_operand(to_host(spectral[0])), spectral[1], operand.like)
        return [core.expand(deflation_start(core.operand, objective.rank))]

    found = []
    if task.objective.can_compress and 4 * operand.members * operand.cells <= task.allowance:
        found.append(starts.from_fibres(operand, objective.rank, rng))
    if deflate and objective.rank <= thresholds.MODEST_RANK and task.can_deflate:
        first = task.first_core
        found.append(copy.reduce(first.expand(deflation_start(first.operand, objective.rank))))
    return found


def random_starts(task: Task, copy: Core, count: int, rng: np.random.Generator) -> list[Factors]:
    """Positive where the factors must be, or the data is: signed ones end far higher on it."""
    if count < 1:
        return []
    xp, nonneg = namespace(copy.operand.like), task.objective.constraints.nonneg
    random = starts.random_starts(copy.operand, task.objective.rank, count, rng)
    return [
        [xp.abs(f) if n in nonneg or task.operand.is_positive else f for n, f in enumerate(random)]
    ]

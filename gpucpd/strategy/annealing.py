"""Sweeps under a fading ridge, on the smallest copy of the data that will do."""

import math
from typing import NamedTuple

import numpy as np

from gpucpd.backend.arrays import Array
from gpucpd.backend.transfer import Host, numpy_dtype, real_dtype, upload
from gpucpd.model.algebra import Factors
from gpucpd.objective.known_cells import KnownCells
from gpucpd.objective.objective import Objective
from gpucpd.operands.copies import single_precision
from gpucpd.operands.operand import Operand
from gpucpd.solvers import starts
from gpucpd.solvers.alternating import Annealing
from gpucpd.solvers.fit import Fit
from gpucpd.solvers.judge import Stop
from gpucpd.solvers.loop import iterate
from gpucpd.solvers.monitor import Monitor
from gpucpd.strategy import thresholds
from gpucpd.strategy.compression import compress, core_sizes
from gpucpd.strategy.core import Core
from gpucpd.strategy.starting import informed_starts, random_starts
from gpucpd.strategy.task import Task


class Annealed(NamedTuple):
    fit: Fit
    """Of the tensor, with its true error."""
    core: Core
    """On which the true objective can be pursued: the second core, or else the tensor."""


def annealed(task: Task, members: Host, rival: Fit | None, trim: bool) -> Annealed:
    objective, rng = task.objective, task.generator(1)
    core = second_core(task, task.relaxed.operand, rng) if objective.can_compress else task.whole
    copy = working_copy(task, core, trim)
    count, steps = _effort(task, objective.on(copy.operand), is_sharp=not trim)
    informed = informed_starts(task, copy, count > 1 and rival is None, rng)
    if (
        informed
        and (known := KnownCells.of(objective))
        and known.partners > thresholds.MANY_PARTNERS
    ):
        count, steps = task.n_starts or 1, thresholds.SHORT_STEPS
    factors = starts.joined(*informed, *random_starts(task, copy, count - len(informed), rng))
    first_heat = thresholds.FIRST_HEAT if informed else _heat_for_random_starts(task)

    if objective.is_free or not core.bases:
        monitor = task.monitor.search(copy.expand)
        shown = rival and rival._replace(factors=copy.reduce(rival.factors))
        heats = np.geomspace(first_heat, thresholds.LAST_HEAT, min(steps, monitor.remaining))
        return Annealed(_cooled(task, copy, factors, heats, monitor, members, shown), core)

    # Errors on this copy are not quite the tensor's, so the caller is told only of each leg's end.
    monitor, legs = task.monitor.search(), thresholds.FILLINGS if task.operand.has_gaps else 1
    heats = np.geomspace(first_heat, thresholds.LAST_HEAT, steps)
    for left, part in zip(reversed(range(legs)), np.array_split(heats, legs), strict=True):
        fit = _cooled(task, copy, factors, part, Monitor(steps), members)
        if monitor.remaining:
            monitor.show(fit.or_better(rival), members)
        if not (left and monitor.remaining):
            break
        copy = working_copy(task, second_core(task, task.operand.filled(fit.factors), rng), trim)
        factors = copy.reduce(fit.factors)
    return Annealed(fit, task.whole)


def second_core(task: Task, complete: Operand, rng: np.random.Generator) -> Core:
    """Wider than the first, whose bases it starts from."""
    rank = task.objective.rank
    width = max(min(2 * rank, thresholds.CHEAP_WIDTH), math.ceil(thresholds.WIDENING * rank))
    sizes = core_sizes(complete, max(width, rank + thresholds.OVERSAMPLING))
    # Filling is slow to mend clustered gaps, so only a large tensor is worth it.
    is_small = task.operand.has_gaps and task.operand.cells <= thresholds.SMALL_CELLS
    if is_small or not sizes:
        return task.whole
    return compress(complete, sizes, rng, task.first_core.bases)


def working_copy(task: Task, core: Core, trim: bool) -> Core:
    objective, operand, tail = task.objective, core.operand, float(task.spectrum.tail.min())
    cells, dtype = operand.members * operand.pass_cells, numpy_dtype(operand.like)
    if 2 * cells <= task.allowance or not operand.is_dense:
        is_heavy = cells * objective.rank >= thresholds.SINGLE_FROM_WORK
        if is_heavy and not 0 < tail < thresholds.SINGLE_FROM_ERROR**2:
            dtype = single_precision(operand.like)
        core = core.copy(dtype, min(task.allowance // 2, max(2 * cells, operand.source.workspace)))
        if trim and core.bases:
            core = core.trimmed(tail)
    return core.lifted([n for n in core.bases if objective.constraints.binds(n)])


def _effort(task: Task, on_copy: Objective, is_sharp: bool) -> tuple[int, int]:
    """The starts and the steps. Starts share a sweep's Python, so small cores get several."""
    objective, overhead, work = task.objective, thresholds.SWEEP_OVERHEAD, on_copy.work
    budget = thresholds.FREE_SWEEPS * overhead + thresholds.SWEEPS_OF_TENSOR * objective.work
    if task.operand.cells <= thresholds.TINY_CELLS and objective.is_free:
        budget = thresholds.MOST_SWEEPS * (overhead + work)
    most = thresholds.MOST_BOUNDED_SWEEPS if objective.constraints else thresholds.MOST_SWEEPS
    sweeps = min(max(budget // (overhead + work), thresholds.LEAST_SWEEPS), most)
    # A further start takes part in half of the sweeps. Bounds add minima, and get all that is left
    # for more starts. Gaps add some, and so do components that are near the noise.
    left = budget // sweeps - overhead - work
    spare = left if objective.constraints else min(left, overhead // 2)
    spare = max(spare, overhead // (2 if task.operand.has_gaps or is_sharp else 8))
    count = min(1 + 2 * spare // work, thresholds.MOST_STARTS)
    if objective.is_scarce:
        count = min(1 + thresholds.SCARCE_WORK // work, thresholds.MOST_STARTS)
    held = on_copy.members * 16 * on_copy.rank * (sum(on_copy.operand.shape) + on_copy.rank)
    count = max(min(count, task.allowance // held), task.n_starts or 1)
    return count if on_copy.sweeps_many_starts else 1, sweeps // thresholds.SWEEPS_PER_STEP


def _heat_for_random_starts(task: Task) -> float:
    if task.objective.is_scarce:
        return thresholds.MOST_HEAT
    least_error = math.sqrt(task.spectrum.tail.max()) or 1.0
    return min(thresholds.FIRST_HEAT / least_error, thresholds.MOST_HEAT)


def _staggered(heats: Host, factor: Array) -> Array:
    """For each step and start. Hot starts that cool alike end alike, so some begin cooler."""
    lags = np.outer(np.linspace(1, 0, len(heats)), np.linspace(0, 1, factor.shape[1]))
    coolest = thresholds.FIRST_HEAT / heats.max(initial=thresholds.FIRST_HEAT)
    return upload((heats[:, None] * coolest**lags).astype(real_dtype(factor)), factor)


def _cooled(
    task: Task,
    copy: Core,
    factors: Factors,
    heats: Host,
    monitor: Monitor,
    members: Host,
    rival: Fit | None = None,
) -> Fit:
    """The best of the starts, as a fit of the tensor. It goes on alone from half way."""
    on_copy = task.objective.on(copy.operand)
    # Sweeps of a core cost little beside the passes, and those of a list of entries are passes.
    tol = 0.0 if task.operand.is_dense else thresholds.COARSE_TOL
    tol = task.newton_tol if task.newton_tol > thresholds.SWEEP_TOL else tol
    for part in np.array_split(heats, 2 if factors[0].shape[1] > 1 else 1):
        solver = Annealing(thresholds.SWEEPS_PER_STEP, _staggered(part, factors[0]))
        stop = Stop(tol, len(part))
        fit = iterate(solver, on_copy, factors, stop, monitor, active=members, rival=rival)
        factors = fit.best().factors
    return task.measured(copy.expand(factors))

"""Sweeps from random starts under a fading ridge, on the smallest copy of the data that will do."""

import math
from typing import NamedTuple

import numpy as np

from gpucpd.backend.arrays import namespace
from gpucpd.backend.transfer import Host, numpy_dtype
from gpucpd.model.algebra import Factors
from gpucpd.objective.objective import Objective
from gpucpd.operands.copies import single_precision
from gpucpd.operands.operand import Operand
from gpucpd.solvers import starts
from gpucpd.solvers.alternating import Alternating
from gpucpd.solvers.fit import MAX_ITER, Fit
from gpucpd.solvers.judge import Stop
from gpucpd.solvers.loop import iterate
from gpucpd.solvers.monitor import Monitor
from gpucpd.strategy import thresholds
from gpucpd.strategy.compression import compress, core_sizes
from gpucpd.strategy.core import Core
from gpucpd.strategy.task import Task
from gpucpd.strategy.whitening import deflation_start


class Annealed(NamedTuple):
    fit: Fit
    core: Core
    """The second core, before it was trimmed or narrowed; or the tensor."""


def annealed(task: Task, members: Host, rival: Fit | None, trim: bool) -> Annealed:
    """A new fit of the tensor. Its error is true, and its status is open."""
    objective, rng = task.objective, task.generator(1)
    core = _second_core(task, task.relaxed.operand, rng)
    copy = _working_copy(task, core, trim)
    count, steps = _effort(task, objective.on(copy.operand))
    factors = _starts(task, copy, count, rng, deflated=rival is None)
    if objective.is_free or not core.bases:
        monitor = task.monitor.search(copy.expand)
        shown = rival and rival._replace(factors=copy.reduce(rival.factors))
        heats = _heats(objective, min(steps, monitor.remaining))
        factors = _cooled(task, copy, factors, heats, monitor, members, shown)
        return Annealed(_measured(objective, factors), core)

    # Errors on this copy are not quite the tensor's, so the caller is told only of each leg's end.
    monitor, legs = task.monitor.search(), thresholds.FILLINGS if task.operand.has_gaps else 1
    for left, heats in zip(
        reversed(range(legs)), np.array_split(_heats(objective, steps), legs), strict=True
    ):
        fit = _measured(objective, _cooled(task, copy, factors, heats, Monitor(steps), members))
        if monitor.remaining:
            monitor.show(fit.or_better(rival), members)
        if not (left and monitor.remaining):
            break
        copy = _working_copy(task, _second_core(task, task.operand.filled(fit.factors), rng), trim)
        factors = copy.reduce(fit.factors)
    return Annealed(fit, task.whole)


def _second_core(task: Task, complete: Operand, rng: np.random.Generator) -> Core:
    """Wider than the first, whose bases it starts from."""
    rank = task.objective.rank
    width = max(rank + thresholds.OVERSAMPLING, math.ceil(thresholds.WIDENING * rank))
    if task.objective.is_scarce or not (sizes := core_sizes(complete, width)):
        return task.whole
    return compress(complete, sizes, rng, task.first_core.bases)


def _working_copy(task: Task, core: Core, trim: bool) -> Core:
    objective, operand, tail = task.objective, core.operand, float(task.spectrum.tail.min())
    cells, dtype = operand.members * operand.cells, numpy_dtype(operand.like)
    if 2 * cells <= task.allowance:
        is_heavy = cells * objective.rank >= thresholds.SINGLE_FROM_WORK
        if is_heavy and not 0 < tail < thresholds.SINGLE_FROM_ERROR**2:
            dtype = single_precision(operand.like)
        room = min(task.allowance // 2, max(2 * cells, operand.source.workspace))
        core = core.copy(dtype, room)
        if trim and tail and not operand.has_gaps and (core.bases or objective.is_free):
            core = core.trimmed(tail)
    return core.lifted([n for n in core.bases if objective.constraints.binds(n)])


def _effort(task: Task, on_copy: Objective) -> tuple[int, int]:
    """The starts and the steps. More sweeps come first, and then more starts."""
    overhead, members = thresholds.SWEEP_OVERHEAD, on_copy.members
    budget = thresholds.FREE_SWEEPS * overhead + thresholds.SWEEPS_OF_TENSOR * task.objective.work
    sweeps = budget // (overhead + on_copy.work)
    sweeps = min(max(sweeps, thresholds.LEAST_SWEEPS), thresholds.MOST_SWEEPS)
    count = min((budget // sweeps - overhead) // on_copy.work, thresholds.MOST_STARTS)
    if task.objective.is_scarce:
        count = thresholds.SCARCE_STARTS
    held = 16 * on_copy.rank * (sum(on_copy.operand.shape) + on_copy.rank)
    count = max(min(count, task.allowance // (members * held)), task.n_starts or 1)
    return count if on_copy.sweeps_many_starts else 1, sweeps // thresholds.SWEEPS_PER_STEP


def _starts(
    task: Task, copy: Core, count: int, rng: np.random.Generator, deflated: bool
) -> Factors:
    """Random, and one from deflation if that is wanted and cheap."""
    objective, rank = task.objective.on(copy.operand), task.objective.rank
    xp, nonneg = namespace(objective.like), objective.constraints.nonneg
    random = starts.random_starts(objective.operand, rank, count, rng)
    random = [xp.abs(factor) if n in nonneg else factor for n, factor in enumerate(random)]
    deflated = deflated and rank <= thresholds.MODEST_RANK and not (task.at_random or nonneg)
    if not (deflated and task.can_deflate):
        return random
    first = copy.reduce(task.first_core.expand(deflation_start(task.first_core.operand, rank)))
    return starts.joined(first, [factor[:, 1:, ...] for factor in random]) if count > 1 else first


def _heats(objective: Objective, steps: int) -> Host:
    first = thresholds.FIRST_HEAT_IF_SCARCE if objective.is_scarce else thresholds.FIRST_HEAT
    return np.geomspace(first, thresholds.LAST_HEAT, steps)


def _cooled(
    task: Task,
    copy: Core,
    factors: Factors,
    heats: Host,
    monitor: Monitor,
    members: Host,
    rival: Fit | None = None,
) -> Factors:
    """The best of the starts, expanded."""
    is_hurried = task.newton_tol > thresholds.SWEEP_TOL
    stop = Stop(task.newton_tol if is_hurried else 0, len(heats))
    solver = Alternating(thresholds.SWEEPS_PER_STEP, heats.tolist())
    on_copy = task.objective.on(copy.operand)
    fit = iterate(solver, on_copy, factors, stop, monitor, active=members, rival=rival)
    return copy.expand(fit.best().factors)


def _measured(objective: Objective, factors: Factors) -> Fit:
    fit = Fit.of(factors, objective.operand.error_of(factors, direct=False), MAX_ITER)
    return fit._replace(cost=objective.priced(factors, fit.error))

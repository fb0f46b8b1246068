"""Several fits at each of a range of ranks, sharing what can be shared.

At each rank the first fit grows from the best of the rank before. The others start at random, so
that their agreeing with it means something.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucpd.backend.transfer import real_dtype, upload
from gpucpd.model.algebra import Factors
from gpucpd.objective.objective import Objective
from gpucpd.solvers import starts
from gpucpd.solvers.alternating import Alternating, Annealing
from gpucpd.solvers.fit import Fit
from gpucpd.solvers.gauss_newton import NEAR, GaussNewton
from gpucpd.solvers.judge import Stop
from gpucpd.solvers.loop import iterate
from gpucpd.solvers.monitor import Monitor
from gpucpd.strategy import thresholds
from gpucpd.strategy.annealing import second_core
from gpucpd.strategy.core import Core
from gpucpd.strategy.stages import solve
from gpucpd.strategy.task import Task


class Rung(NamedTuple):
    best: Fit
    objective: Objective
    """The best fit's."""
    others: list[Factors]


def climb(
    task_for: Callable[[int], Task], ranks: Iterable[int], highest: int, count: int
) -> Iterator[Rung]:
    """`count` fits at each of the ascending ranks."""
    core, below = _shared_core(task_for(highest)), None
    for rank in ranks:
        if core:
            rung = _on_core(task_for(rank), core, below, count)
        else:
            rung = _one_by_one(lambda rank=rank: task_for(rank), count)  # type: ignore[misc]
        below = rung.best.factors
        yield rung


def _shared_core(task: Task) -> Core | None:
    objective = task.objective
    if not (objective.is_classic and objective.can_compress) or task.operand.has_gaps:
        return None
    if task.operand.cells <= thresholds.SMALL_CELLS:
        return None
    core = second_core(task, task.operand, task.generator(1))
    return core if core.bases else None


def _one_by_one(new_task: Callable[[], Task], count: int) -> Rung:
    """What `cpd` does, and then the same from random starts, with less patience."""
    solved = [solve(new_task())]
    for _ in range(count - 1):
        monitor = Monitor(thresholds.RANDOM_FIT_ITERATIONS)
        solved.append(solve(replace(new_task(), monitor=monitor, at_random=True)))
    (best, objective), *others = sorted(solved, key=lambda each: each[0].cost[0, 0])
    return Rung(best, objective, [fit.factors for fit, _ in others])


def _on_core(task: Task, core: Core, below: Factors | None, count: int) -> Rung:
    """All the starts at once on the core; then the best alone on the tensor."""
    objective, rank, like = task.objective, task.objective.rank, core.operand.like
    copy = core.lifted(objective.constraints.nonneg & core.bases.keys())
    on_copy = objective.on(copy.operand)
    grown = core.expand(starts.grown(core.operand, below and core.reduce(below), rank))
    random = starts.random_starts(copy.operand, rank, count - 1, task.generator(2))
    random = [abs(f) if n in objective.constraints.nonneg else f for n, f in enumerate(random)]
    factors = starts.joined(on_copy.admit(copy.reduce(grown)), random)

    steps = thresholds.LEAST_SWEEPS // thresholds.SWEEPS_PER_STEP
    heats = np.geomspace(thresholds.FIRST_HEAT, thresholds.LAST_HEAT, steps)
    heats = upload(np.outer(heats, np.arange(count) > 0).astype(real_dtype(like)), like)
    solver = Annealing(thresholds.SWEEPS_PER_STEP, heats)
    fit = iterate(solver, on_copy, factors, Stop(0), Monitor(steps))
    last = Alternating(thresholds.SWEEPS_PER_STEP) if objective.constraints else GaussNewton(NEAR)
    stop = Stop(thresholds.SEARCH_TOL)
    fit = iterate(last, on_copy, fit.factors, stop, Monitor(thresholds.TRIAL_ITERATIONS))

    models = copy.expand(fit.leading(count).factors)
    best, *others = ([f[:, k : k + 1, ...] for f in models] for k in range(count))
    stop = Stop(thresholds.SWEEP_TOL, thresholds.ROUND_ITERATIONS)
    known = fit.best()._replace(factors=best)
    return Rung(
        iterate(Alternating(), objective, best, stop, task.monitor, known=known), objective, others
    )

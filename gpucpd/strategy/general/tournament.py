"""Many starts for a few sweeps, the better half for as many more, and so on."""

from dataclasses import replace

import numpy as np

from gpucpd.backend.transfer import Host, real_dtype, upload
from gpucpd.model.algebra import Factors
from gpucpd.objective.objective import Objective
from gpucpd.solvers.alternating import Alternating, Annealing, Multiplicative
from gpucpd.solvers.fit import Fit
from gpucpd.solvers.judge import Stop
from gpucpd.solvers.loop import iterate
from gpucpd.solvers.monitor import Monitor
from gpucpd.strategy import thresholds
from gpucpd.strategy.annealing import second_core, working_copy
from gpucpd.strategy.core import Core
from gpucpd.strategy.task import Task


def field(task: Task) -> Core:
    """The smallest copy of the data on which the objective means the same."""
    is_compressed = task.objective.can_compress and not task.operand.has_gaps
    core = second_core(task, task.operand, task.generator(5)) if is_compressed else task.whole
    return working_copy(task, core, trim=False)


def entrants(task: Task, on_field: Objective, most: int) -> int:
    """How many starts are cheap, and fit in memory."""
    rank, shape = on_field.rank, on_field.operand.shape
    held = on_field.members * sum(shape) * rank * (16 + 6 * rank * bool(on_field.loss))
    count = min(thresholds.FIELD_WORK // (on_field.members * on_field.work), most)
    count = max(min(count, task.allowance // held), task.n_starts or 1)
    return count if on_field.sweeps_many_starts else 1


def tournament(
    task: Task,
    objective: Objective,
    copy: Core,
    factors: Factors,
    members: Host,
    rival: Fit | None = None,
) -> tuple[Objective, Fit]:
    """The winner among starts on the copy, as a fit of the tensor; and the objective by then."""
    on_field, like = objective.on(copy.operand), copy.operand.like
    is_true = copy.operand.lost is None  # the caller is told only of errors on the tensor itself
    monitor = task.monitor.search(copy.expand) if is_true else Monitor(thresholds.MAX_ITERATIONS)
    shown = rival and rival._replace(factors=copy.reduce(rival.factors))
    rounds = thresholds.ROUNDS
    heats = np.geomspace(thresholds.FIRST_HEAT, thresholds.LAST_HEAT, rounds)
    for number in range(rounds):
        if not monitor.remaining:
            break
        on_field = on_field.rescaled(factors)
        solver: Alternating = Multiplicative(thresholds.SWEEPS_PER_STEP)
        steps = thresholds.ROUND_STEPS
        if not objective.is_for_counts:
            heat = np.full((steps, 1), heats[number], real_dtype(like))
            solver = Annealing(thresholds.SWEEPS_PER_STEP, upload(heat, like))
        elif objective.constraints.is_shaped:
            solver = Alternating(thresholds.SWEEPS_PER_STEP)
        stop = Stop(thresholds.COARSE_TOL, steps)
        fit = iterate(solver, on_field, factors, stop, monitor, active=members, rival=shown)
        factors = fit.leading(1 if number == rounds - 1 else -(-fit.cost.shape[1] // 2)).factors
    objective = replace(objective, loss=on_field.loss)
    winner = task.measured(copy.expand([factor[:, :1, ...] for factor in factors]), objective)
    return objective, winner

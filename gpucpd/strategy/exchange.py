"""Leaving a poor minimum: the residual's rank-1 approximation replaces the weakest component."""

from gpucpd.backend.transfer import Host
from gpucpd.model.algebra import Factors
from gpucpd.objective.objective import Objective
from gpucpd.solvers import starts
from gpucpd.solvers.fit import Fit, choose
from gpucpd.solvers.gauss_newton import NEAR
from gpucpd.strategy import evidence, thresholds
from gpucpd.strategy.core import Core
from gpucpd.strategy.task import Task


def exchanged(task: Task, objective: Objective, core: Core, fit: Fit, members: Host) -> Fit:
    """Rounds of exchanges on a core, for as long as they pay. `fit` is in its coordinates."""
    on_core = objective.on(core.operand)
    for _ in range(max(thresholds.MOST_ROUNDS, objective.rank)):
        members = members & ~evidence.is_exact(fit)
        if not (members.any() and task.monitor.search().remaining):
            break
        unproven = evidence.is_scant(on_core) | ~fit.has_converged
        members, newcomer = challenged(on_core, fit, members, unproven)
        if not members.any():
            break
        start = starts.exchanged(fit.factors, newcomer, objective.constraints.fixed)
        trial = task.newton(objective, core, start, NEAR, active=members, rival=fit)
        members = members & (trial.cost < (1 - thresholds.WORTHWHILE_GAIN) * fit.cost)[:, 0]
        fit = fit.or_better(trial)
    return fit


def challenged(
    objective: Objective, fit: Fit, members: Host, regardless: Host | bool = False
) -> tuple[Host, Factors]:
    """Whose residual holds a component that rivals the least needed one, and that component."""
    # The whole residual is known for free, and its rank-1 approximation takes passes.
    least, error = evidence.least_energy(fit.factors), fit.error[:, 0]
    members = members & (regardless | (2 * error**2 > least * objective.operand.share[:, 0]))
    if not members.any():
        return members, []
    faint = members & evidence.is_near_noise(least, error, objective.operand)
    newcomer = _newcomer(objective, fit.factors, faint)
    return members & (regardless | (8 * evidence.least_energy(newcomer) > least)), newcomer


def _newcomer(objective: Objective, factors: Factors, faint: Host) -> Factors:
    """The residual's rank-1 approximation, sought harder for the members with a faint one."""
    complete = objective.operand.filled(factors, unbiased=True)
    plain = starts.missing_component(complete, factors)
    if complete.lost is not None or not faint.any():  # a core has kept little of it
        return plain
    sought = starts.faint_component(complete, factors)
    stronger = faint & (evidence.least_energy(sought) > evidence.least_energy(plain))
    return choose(stronger[:, None], sought, plain)

"""The winner on the tensor itself."""

from dataclasses import replace

import numpy as np

from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import energy
from gpucpd.model.degeneracy import may_cancel
from gpucpd.objective.losses import Robust
from gpucpd.solvers.alternating import Alternating
from gpucpd.solvers.gauss_newton import NEAR, SETTLED, GaussNewton
from gpucpd.solvers.judge import Stop
from gpucpd.strategy import thresholds
from gpucpd.strategy.exchange import exchanged
from gpucpd.strategy.task import Standing, Task, continued


def may_do_without_ridge(task: Task, standing: Standing) -> Host:
    return np.asarray(standing.objective.may_drop_ridge & ~may_cancel(standing.model.factors))


def release(task: Task, standing: Standing, members: Host) -> Standing:
    """At once; or, where weights can diverge unopposed, if a trial shows that they do not."""
    objective, fit = standing.objective.released(members), standing.model
    free = task.measured(fit.factors, objective)
    if not (objective.loss and objective.loss.may_diverge):
        return Standing(objective, free)
    stop = Stop(task.tol or thresholds.SEARCH_TOL, thresholds.ROUND_ITERATIONS, min_iter=2)
    trial = continued(free, Alternating(), objective, stop, task.monitor.search(), members)
    growth = to_host(energy(trial.factors) / energy(fit.factors))[:, 0]
    moderate = members & trial.has_converged & (growth < thresholds.MODERATE_ODDS_GROWTH)
    fit = trial.where(moderate[:, None], fit).reopened(task.everyone & (task.tol == 0))
    return Standing(standing.objective.released(moderate), fit)


def suits_newton(task: Task, standing: Standing) -> Host:
    return np.array(task.objective.has_newton)


def exchange(task: Task, standing: Standing, members: Host) -> Standing:
    """Gauss-Newton for a while, and then the residual's component in place of the least needed."""
    objective, whole, before = standing.objective, task.whole, standing.model
    fit = task.newton(objective, whole, whole.reduce(before.factors), NEAR)
    if task.start is None:
        fit = exchanged(task, objective, whole, fit, members)
    return standing._replace(fit=before.or_better(whole.expand_fit(fit).reopened(members)))


def finish_by_newton(task: Task, standing: Standing, members: Host) -> Standing:
    stop = Stop(task.newton_tol if task.tol is None else task.tol)
    solver, objective = GaussNewton(SETTLED, exact=True), standing.objective
    return standing._replace(
        fit=continued(standing.model, solver, objective, stop, task.monitor, members)
    )


def needs_sweeps(task: Task, standing: Standing) -> Host:
    return ~suits_newton(task, standing)


def finish_by_sweeps(task: Task, standing: Standing, members: Host) -> Standing:
    """A robust loss takes turns with its scale, until that rests too."""
    objective, fit = standing.objective, standing.model
    tol = thresholds.SEARCH_TOL if task.tol is None else task.tol
    while isinstance(objective.loss, Robust) and task.monitor.search().remaining:
        stop = Stop(tol, thresholds.ROUND_ITERATIONS, min_iter=2)
        fit = continued(fit, Alternating(), objective, stop, task.monitor.search(), members)
        rescaled = objective.rescaled(fit.factors)
        assert rescaled.loss
        is_same = np.allclose(rescaled.loss.scale, objective.loss.scale, thresholds.SCALE_TOL, 0)
        if is_same and fit.has_converged.all():
            break
        if not is_same:
            objective, fit = rescaled, task.measured(fit.factors, rescaled)
    monitor = task.monitor.search() if objective.constraints.has_penalties else task.monitor
    fit = continued(fit, Alternating(), objective, Stop(tol, min_iter=2), monitor, members)
    return Standing(objective, fit)


def is_shrunk(task: Task, standing: Standing) -> Host:
    return np.array(task.objective.constraints.has_penalties and task.monitor.remaining > 0)


def unshrink(task: Task, standing: Standing, members: Host) -> Standing:
    """The penalties have shaped their columns, and shrunk the weights. Refit all the rest."""
    objective, shrunk = standing.objective, standing.model
    relaxed = replace(objective, constraints=objective.constraints.with_penalised_held())
    stop = Stop(thresholds.SEARCH_TOL if task.tol is None else task.tol, min_iter=2)
    fit = continued(
        task.measured(shrunk.factors, relaxed), Alternating(), relaxed, stop, task.monitor, members
    )
    return standing._replace(fit=fit._replace(status=np.maximum(fit.status, shrunk.status)))

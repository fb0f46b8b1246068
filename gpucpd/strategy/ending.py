"""The stages that carry the best model to the tensor itself, and settle it there."""

import numpy as np

from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import energy
from gpucpd.model.degeneracy import may_cancel
from gpucpd.solvers.als import ALS
from gpucpd.solvers.alternating import Alternating
from gpucpd.solvers.fit import MAX_ITER
from gpucpd.solvers.gauss_newton import SETTLED, GaussNewton
from gpucpd.solvers.judge import Stop
from gpucpd.strategy import evidence, thresholds
from gpucpd.strategy.compression import noise_floor
from gpucpd.strategy.exchange import exchanged
from gpucpd.strategy.opening import suits_newton
from gpucpd.strategy.task import Standing, Task, continued


def is_confined_to_a_core(task: Task, standing: Standing) -> Host:
    return suits_newton(task, standing.fit) & (standing.core is not None)


def polish(task: Task, standing: Standing, members: Host) -> Standing:
    """Carry a core's model over to the tensor.

    Gauss-Newton has settled all that happens within the bases. Outside them the modes decouple,
    so ALS is the better step, at one pass each, for as long as that holds.
    """
    assert standing.core is not None
    objective, before, passes = standing.objective, standing.model, standing.core.passes
    fit = before.reopened(members)
    if not objective.ridge.fixed:  # ALS knows no ridge, and the automatic one is too slight to show
        stop = Stop(task.newton_tol, max_iter=2 * len(passes), min_iter=len(passes))
        als, plain = ALS.by_passes(passes), fit._replace(cost=fit.error)
        fit = continued(plain, als, task.operand, stop, task.monitor.search(), members)
        # ALS crawls within the bases, so its settling proves nothing unless the core had settled.
        status = np.maximum(fit.status, before.status)
        fit = fit._replace(cost=objective.priced(fit.factors, fit.error), status=status)
    stop = Stop(task.newton_tol, thresholds.ROUND_ITERATIONS)
    fit = continued(fit, GaussNewton(SETTLED), objective, stop, task.monitor.search(), members)
    return standing._replace(fit=fit, settled=members)


def is_left_to_sweeps(task: Task, standing: Standing) -> Host:
    return ~suits_newton(task, standing.fit) & ~standing.settled


def settle(task: Task, standing: Standing, members: Host) -> Standing:
    """Sweeps on the tensor itself, in its own precision, until they gain next to nothing."""
    stop = Stop(max(task.tol or 0, thresholds.SWEEP_TOL), min_iter=2)
    fit = continued(
        standing.model, Alternating(), task.objective, stop, task.monitor.search(), members
    )
    return standing._replace(fit=fit)


def may_have_lost_a_component(task: Task, standing: Standing) -> Host:
    """A start may hold one that adds nothing. A sketch may have missed a weak or a crowded one."""
    fit, operand = standing.model, task.operand
    error = fit.error[:, 0]
    if not task.monitor.search().remaining:
        return np.array(False)
    if task.start:
        return np.asarray(evidence.least_energy(fit.factors) < error**2 / operand.cells)
    if task.objective.is_scarce or not task.first_core.bases:
        return np.array(False)
    if not (sharp := suits_newton(task, fit)).any():
        return np.array(False)
    floor = noise_floor(operand, task.first_core, task.objective.rank)
    crowded = (error > np.maximum(floor, thresholds.MUCH_LEFT)) & task.objective.is_free
    weak = evidence.is_near_noise(evidence.least_energy(fit.factors), error, operand)
    return np.asarray(sharp & (crowded | weak))


def recover(task: Task, standing: Standing, members: Host) -> Standing:
    """Exchanges on the tensor itself."""
    whole, fit = task.whole, standing.model
    reduced = fit._replace(factors=whole.reduce(fit.factors))
    better = whole.expand_fit(exchanged(task, task.objective, whole, reduced, members))
    changed = better.cost < fit.cost
    return standing._replace(
        fit=better.where(changed, fit), settled=standing.settled & ~changed[:, 0]
    )


def was_interrupted(task: Task, standing: Standing) -> Host:
    return np.array(task.earlier is not None)


def rejoin(task: Task, standing: Standing, members: Host) -> Standing:
    """The search was made again, so that its interruption cannot have cost the best minimum."""
    assert task.earlier is not None
    return standing._replace(fit=standing.model.or_better(task.measured(task.earlier)))


def may_do_without_ridge(task: Task, standing: Standing) -> Host:
    return task.objective.may_drop_ridge & (task.monitor.remaining > 0)


def release(task: Task, standing: Standing, members: Host) -> Standing:
    """Drop the ridge where least squares has an optimum with moderate weights.

    Only components that cancel can diverge. Where some do, Gauss-Newton tries, if it suits.
    """
    fit = standing.model
    suspect = members & may_cancel(fit.factors) & ~evidence.is_exact(fit)
    released, tried = members & ~suspect, suspect & suits_newton(task, fit)
    if tried.any():
        free = task.objective.released(tried)
        stop = Stop(task.newton_tol, thresholds.TRIAL_ITERATIONS)
        reopened = fit._replace(cost=fit.error).with_status(MAX_ITER)
        trial = continued(reopened, GaussNewton(SETTLED), free, stop, task.monitor.search(), tried)
        before, after = (to_host(energy(each.factors))[:, 0] for each in (fit, trial))
        growth = np.where(trial.has_converged, thresholds.MODERATE_GROWTH, thresholds.SLIGHT_GROWTH)
        moderate = tried & (after <= np.minimum(growth * before, thresholds.MODERATE_ENERGY))
        fit = trial.where(moderate[:, None], fit)
        released, settled = released | moderate, moderate | standing.settled & ~tried
        standing = standing._replace(settled=settled)
    fit = fit._replace(cost=np.where(released[:, None], fit.error, fit.cost))
    return standing._replace(objective=task.objective.released(released), fit=fit)


def always(task: Task, standing: Standing) -> Host:
    return task.everyone


def finish(task: Task, standing: Standing, members: Host) -> Standing:
    """Bring every member to the caller's tolerance on the true objective."""
    objective, tol = standing.objective, task.tol
    if tol is None and objective.ridge.relative.all():
        # The ridge moves the minimum by far more than the last digits would.
        newton_tol = max(task.newton_tol, thresholds.SEARCH_TOL)
    else:
        newton_tol = task.newton_tol if tol is None else tol
    # Whoever sets the ridge or a fine tolerance wants the very minimum.
    is_exacting = tol is not None or not task.objective.ridge.relative.any()
    suits = suits_newton(task, standing.fit)
    sharp = suits | (is_exacting and task.newton_tol < thresholds.COARSE_TOL)
    sweep_tol = thresholds.SWEEP_TOL if tol is None else tol

    is_judged = np.where(
        sharp,
        suits & (standing.settled | (newton_tol >= task.search_tol(task.operand))),
        sweep_tol >= thresholds.SWEEP_TOL,
    )
    fit = standing.model.reopened(~is_judged | (tol == 0) | sharp & objective.has_uneven_gaps)
    newton, sweeps = GaussNewton(SETTLED, exact=True), Alternating()
    fit = continued(fit, newton, objective, Stop(newton_tol), task.monitor, sharp)
    fit = continued(fit, sweeps, objective, Stop(sweep_tol, min_iter=2), task.monitor, ~sharp)
    return standing._replace(fit=fit)

"""The stages that carry the best model to the tensor itself, and settle it there."""

import numpy as np

from gpucpd.backend.transfer import Host, real_dtype, to_host, upload
from gpucpd.model.algebra import absorb, energy
from gpucpd.model.degeneracy import may_cancel
from gpucpd.objective.known_cells import KnownCells
from gpucpd.solvers import starts
from gpucpd.solvers.als import ALS
from gpucpd.solvers.alternating import Alternating
from gpucpd.solvers.fit import Fit
from gpucpd.solvers.gauss_newton import NEAR, SETTLED, GaussNewton
from gpucpd.solvers.judge import Stop
from gpucpd.solvers.loop import iterate
from gpucpd.strategy import evidence, thresholds
from gpucpd.strategy.compression import noise_floor
from gpucpd.strategy.exchange import exchanged
from gpucpd.strategy.opening import suits_newton
from gpucpd.strategy.starting import from_known_cells
from gpucpd.strategy.task import Standing, Task, continued


def may_be_exact_unseen(task: Task, standing: Standing) -> Host:
    """At a rank above the modes' lengths no spectrum shows that data is a model of that rank."""
    if task.start or not (task.objective.is_free and task.objective.has_newton):
        return np.array(False)
    is_close = (standing.model.error[:, 0] < thresholds.NEARLY_FITTED) & (task.spectrum.tail == 0)
    return np.asarray(is_close & ~suits_newton(task, standing.fit))


def fill_in(task: Task, standing: Standing, members: Host) -> Standing:
    """Exchanges while one component is much of the residual. On measured data none is."""
    fit, whole = standing.model, task.whole
    while task.monitor.search().remaining:
        newcomer = starts.missing_component(task.operand, fit.factors)
        share = evidence.least_energy(newcomer) / fit.error[:, 0] ** 2
        if not (members := members & (share > thresholds.MUCH_OF_RESIDUAL)).any():
            break
        start = whole.reduce(starts.exchanged(fit.factors, newcomer))
        shown = fit._replace(factors=whole.reduce(fit.factors))
        trial = task.newton(task.objective, whole, start, NEAR, active=members, rival=shown)
        members = members & (trial.cost < (1 - thresholds.REVIVING_GAIN) * fit.cost)[:, 0]
        fit = fit.or_better(whole.expand_fit(trial))
        members = members & ~evidence.is_exact(fit)
    return standing._replace(fit=fit)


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
    # ALS knows no ridge, and the automatic one is too slight to show.
    if not objective.ridge.fixed.any():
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
    if not (task.monitor.search().remaining and task.objective.has_newton):
        return np.array(False)
    if task.start:
        return np.asarray(evidence.least_energy(fit.factors) < error**2 / operand.cells)
    if not task.objective.can_compress or not task.first_core.bases:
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


def may_have_lost_one_to_the_gaps(task: Task, standing: Standing) -> Host:
    """Among few known cells, a weak component is apt to settle on the noise of a handful."""
    if task.start or not (KnownCells.of(task.objective) and task.monitor.search().remaining):
        return np.array(False)
    return np.array(evidence.outweighed(task.operand, standing.model).any())


def revive(task: Task, standing: Standing, members: Host) -> Standing:
    """Exchanges for a list of known cells, with sweeps in place of Gauss-Newton."""
    objective, fit, rng = task.objective, standing.model, task.generator(4)
    known, stop = KnownCells.of(objective), Stop(thresholds.SWEEP_TOL, thresholds.ROUND_ITERATIONS)
    while known and (idle := evidence.outweighed(task.operand, fit)).any():
        faded = np.where(idle, thresholds.FADED, 1).astype(real_dtype(objective.like))
        rest = absorb(upload(faded[:, None], objective.like), fit.factors)
        if not (found := from_known_cells(KnownCells(known.operand.residual(rest), 1), rng)):
            break
        start = objective.admit(starts.exchanged(rest, found[0], objective.constraints.fixed))
        trial = iterate(Alternating(), objective, start, stop, task.monitor.search(), rival=fit)
        fit, before = fit.or_better(trial), fit.cost
        if fit.cost > (1 - thresholds.REVIVING_GAIN) * before:
            break
    return standing._replace(fit=fit)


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
    fit, settled = standing.model, standing.settled
    suspect = members & may_cancel(fit.factors) & ~evidence.is_exact(fit)
    released, tried = members & ~suspect, suspect & suits_newton(task, fit)
    if task.operand.cells <= thresholds.SMALL_CELLS:  # the last digits, which the ridge moved
        fit = fit.reopened(released & suits_newton(task, fit) & ~evidence.is_exact(fit))
    if tried.any():
        trial, moderate = _without_ridge(task, fit, tried)
        fit, released = trial.where(moderate[:, None], fit), released | moderate
        settled = np.where(tried, moderate, settled)
    fit = fit._replace(cost=np.where(released[:, None], fit.error, fit.cost))
    return standing._replace(objective=task.objective.released(released), fit=fit, settled=settled)


def _without_ridge(task: Task, fit: Fit, members: Host) -> tuple[Fit, Host]:
    """Least squares from a fit, and for whom it converged before its weights had grown much."""
    free = task.objective.released(members)
    stop = Stop(task.newton_tol, thresholds.TRIAL_ITERATIONS)
    bound = thresholds.MODERATE_GROWTH * to_host(energy(fit.factors))[:, 0]
    fit = fit._replace(cost=fit.error).reopened(members)
    for _ in range(thresholds.TRIALS):
        fit = continued(fit, GaussNewton(SETTLED), free, stop, task.monitor.search(), members)
        size = to_host(energy(fit.factors))[:, 0]
        members = members & (size <= np.minimum(bound, thresholds.MODERATE_ENERGY))
    return fit, members & fit.has_converged


def wants_the_very_minimum(task: Task, standing: Standing) -> Host:
    """Gauss-Newton suits, or the caller has set the ridge or a tolerance and the latter is fine."""
    is_exacting = task.tol is not None or not task.objective.ridge.relative.any()
    is_exacting = is_exacting and task.objective.has_newton
    return suits_newton(task, standing.fit) | (
        is_exacting and task.newton_tol < thresholds.COARSE_TOL
    )


def finish_by_newton(task: Task, standing: Standing, members: Host) -> Standing:
    objective, tol = standing.objective, task.newton_tol if task.tol is None else task.tol
    if task.tol is None and objective.ridge.relative.all():
        tol = max(tol, thresholds.SEARCH_TOL)  # the ridge moves the minimum by far more
    is_judged = standing.settled | (tol >= task.search_tol(task.operand))
    is_judged = (
        is_judged & suits_newton(task, standing.fit) & (tol > 0 and not objective.has_uneven_gaps)
    )
    fit, solver = standing.model.reopened(members & ~is_judged), GaussNewton(SETTLED, exact=True)
    return standing._replace(
        fit=continued(fit, solver, objective, Stop(tol), task.monitor, members)
    )


def is_content_with_sweeps(task: Task, standing: Standing) -> Host:
    return ~wants_the_very_minimum(task, standing)


def finish_by_sweeps(task: Task, standing: Standing, members: Host) -> Standing:
    stop = Stop(thresholds.SWEEP_TOL if task.tol is None else task.tol, min_iter=2)
    fit = standing.model.reopened(members & (stop.tol < thresholds.SWEEP_TOL))
    return standing._replace(
        fit=continued(fit, Alternating(), standing.objective, stop, task.monitor, members)
    )

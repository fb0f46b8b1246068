"""The stages that look for the best minimum, mostly on a core."""

from dataclasses import replace

import numpy as np

from gpucpd.backend.arrays import namespace
from gpucpd.backend.transfer import Host
from gpucpd.objective.objective import Objective
from gpucpd.solvers import starts
from gpucpd.solvers.alternating import Alternating
from gpucpd.solvers.fit import Fit
from gpucpd.solvers.gauss_newton import FAR, NEAR, GaussNewton
from gpucpd.solvers.judge import Stop
from gpucpd.solvers.loop import iterate
from gpucpd.solvers.monitor import Monitor
from gpucpd.strategy import evidence, thresholds
from gpucpd.strategy.annealing import annealed
from gpucpd.strategy.compression import noise_floor
from gpucpd.strategy.exchange import challenged, exchanged
from gpucpd.strategy.task import Standing, Task
from gpucpd.strategy.whitening import deflation_start


def suits_newton(task: Task, fit: Fit | None = None) -> Host:
    """Whether Gauss-Newton will converge in few steps, or its steps are cheap. Else sweeps do."""
    if not task.objective.has_newton:
        return ~task.everyone
    rank = task.objective.rank
    if rank <= (thresholds.MODEST_RANK if task.start else thresholds.LOW_RANK):
        return task.everyone
    is_tiny = task.operand.cells <= thresholds.TINY_CELLS and rank <= thresholds.TINY_RANK
    if is_tiny and not task.operand.has_gaps:
        return task.everyone
    shows_rank, is_noise_beyond, _ = task.spectrum
    suits = shows_rank | is_noise_beyond & (rank <= thresholds.MODEST_RANK)
    return np.asarray(suits | (fit.error[:, 0] < thresholds.NEARLY_EXACT) if fit else suits)


def has_start(task: Task, standing: Standing) -> Host:
    return np.array(task.start is not None)


def refine(task: Task, standing: Standing, members: Host) -> Standing:
    """Descend on the tensor itself from the caller's start, and from any random ones."""
    assert task.start is not None
    objective, count, given = task.objective, task.n_starts or 1, task.start
    rivals = starts.topped_up(task.operand, given, count, task.generator(2))
    for n in objective.constraints.fixed:
        rivals[n] = namespace(given[n]).broadcast_to(given[n], rivals[n].shape)
    rivals = objective.admit(rivals)
    if suits_newton(task).any() or (count > 1 and objective.has_newton):
        solver = GaussNewton(NEAR if count == 1 else FAR)
        stop = Stop(task.newton_tol if task.tol is None else task.tol)
        fit = iterate(solver, objective, rivals, stop, task.monitor).best()
    else:
        stop = Stop(thresholds.SWEEP_TOL if task.tol is None else task.tol)
        fit = iterate(Alternating(), objective, rivals, stop, task.monitor).best()
    return standing._replace(fit=fit, doubtful=~members, settled=members)


def shows_its_components(task: Task, standing: Standing) -> Host:
    """Whether deflation is likely to find them, or is too cheap not to try."""
    if standing.fit or not task.can_deflate:
        return np.array(False)
    return task.everyone if task.objective.rank <= thresholds.LOW_RANK else task.spectrum.shows_rank


def deflate(task: Task, standing: Standing, members: Host) -> Standing:
    """Gauss-Newton on the first core, from the paper's deflation.

    With gaps or constraints that is a guess, whose iterations are not the caller's.
    """
    objective, core = task.objective, task.first_core
    guessing = task if objective.is_free else replace(task, tol=1e-4, monitor=Monitor(400))
    floor = noise_floor(task.operand, core, objective.rank) if core.bases else 0.0 * members
    rng, count = task.generator(3), task.n_starts or 1
    if task.at_random:
        first = starts.random_starts(core.operand, objective.rank, count, rng)
    else:
        first = starts.topped_up(
            core.operand, deflation_start(core.operand, objective.rank), count, rng
        )
    damping = FAR if task.at_random or count > 1 else NEAR
    fit = guessing.newton(task.relaxed, core, first, damping, floor, active=members)
    proven = _is_proven(task.relaxed.on(core.operand), fit, floor)
    fit = core.expand_fit(fit)
    if objective.is_free:
        return Standing(objective, fit, ~proven, core if core.bases else None)
    worthy = members & (proven | task.spectrum.shows_rank)
    return _adopted(task, fit, worthy, proven) if worthy.any() else standing


def _adopted(task: Task, guess: Fit, members: Host, is_sound: Host) -> Standing:
    """Gauss-Newton on the true objective, from the relaxed one's minimum."""
    objective, whole, error = task.objective, task.whole, guess.error[:, 0]
    fit = task.newton(objective, whole, whole.reduce(guess.factors), NEAR, active=members)
    if not task.operand.has_gaps:
        # Bounds cannot lower the error, so a bounded fit that matches the free one is done.
        floor = error * (1 + 1e-4)
    else:
        # Filling adds noise. If the guess is sound, at most a weak component is hidden in it.
        weak = evidence.is_near_noise(evidence.least_energy(fit.factors), error, task.operand)
        floor = np.where(is_sound & ~weak & (not objective.constraints), error, 0.0)
    proven = members & _is_proven(objective.on(whole.operand), fit, floor)
    return Standing(objective, whole.expand_fit(fit), ~proven)


def _is_proven(objective: Objective, fit: Fit, floor: Host) -> Host:
    """Whether the residual is noise, or holds no rival of any component."""
    proven = evidence.is_exact(fit) | fit.has_converged & (fit.error[:, 0] <= floor)
    hopeful = ~proven & fit.has_converged & ~evidence.is_scant(objective)
    if hopeful.any():
        proven |= hopeful & ~challenged(objective, fit, hopeful)[0]
    return np.asarray(proven)


def is_in_doubt(task: Task, standing: Standing) -> Host:
    return standing.doubtful & (standing.fit is None or task.monitor.search().remaining > 0)


def anneal(task: Task, standing: Standing, members: Host) -> Standing:
    """Sweeps under a fading ridge; then Gauss-Newton from their best, where it suits."""
    objective, earlier = task.objective, standing.fit
    fit, core = annealed(task, members, earlier, trim=not suits_newton(task).any())
    sharp = members & suits_newton(task, fit)
    if sharp.any() and task.monitor.search().remaining:
        shown = earlier and earlier._replace(factors=core.reduce(earlier.factors))
        better = task.newton(
            objective, core, core.reduce(fit.factors), NEAR, active=sharp, rival=shown
        )
        fit = core.expand_fit(better).where(sharp[:, None], fit)
    if earlier:
        fit = earlier.or_better(fit).where(members[:, None], earlier)
    return Standing(objective, fit, members, core if core.bases else standing.core)


def may_gain_by_exchange(task: Task, standing: Standing) -> Host:
    return standing.doubtful & suits_newton(task, standing.fit)


def exchange(task: Task, standing: Standing, members: Host) -> Standing:
    core, fit = standing.core or task.whole, standing.model
    reduced = fit._replace(factors=core.reduce(fit.factors))
    better = exchanged(task, task.objective, core, reduced, members)
    return standing._replace(fit=core.expand_fit(better).where(better.cost < fit.cost, fit))

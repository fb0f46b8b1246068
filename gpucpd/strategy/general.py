"""The stages for a loss other than plain squares, or for shaped factors.

An easier objective gives a guess. That and random starts play a tournament on the true one, and
the winner is swept until it rests.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpucpd.backend.arrays import adjoint, namespace
from gpucpd.backend.transfer import Host, real_dtype, to_host, upload
from gpucpd.model.algebra import Factors, absorb, hadamard, selector, unit_columns
from gpucpd.model.degeneracy import may_cancel
from gpucpd.objective.losses import Robust
from gpucpd.objective.objective import Objective
from gpucpd.operands.clipped import clipped
from gpucpd.solvers import starts
from gpucpd.solvers.alternating import Alternating
from gpucpd.solvers.fit import Fit
from gpucpd.solvers.gauss_newton import NEAR, SETTLED, GaussNewton
from gpucpd.solvers.judge import Stop
from gpucpd.solvers.monitor import Monitor
from gpucpd.strategy import thresholds
from gpucpd.strategy.core import Core
from gpucpd.strategy.exchange import exchanged
from gpucpd.strategy.task import Standing, Task, continued
from gpucpd.strategy.tournament import entrants, field, rescaled, tournament

Solve = Callable[[Task], tuple[Fit, Objective]]


def adopt(task: Task, standing: Standing, members: Host) -> Standing:
    """The caller's start, taken among the allowed models."""
    assert task.start is not None
    factors = _admitted(task.objective, task.start)
    objective = rescaled(task.objective, factors)
    return Standing(objective, task.measured(factors, objective), np.array(bool(task.n_starts)))


def is_like_least_squares(task: Task, standing: Standing) -> Host:
    is_open = not (standing.fit or task.at_random or task.objective.constraints.fixed)
    return np.array(is_open and not task.objective.is_for_counts)


def guess_least_squares(solve: Solve, task: Task, standing: Standing, members: Host) -> Standing:
    """Within the bounds alone. Its iterations are not the caller's."""
    easier, norm = replace(task.objective.unshaped(), loss=None), np.ones((1, 1))
    if isinstance(task.objective.loss, Robust):
        operand, norm = clipped(task.operand, thresholds.CLIPPED_SHARE)
        easier = easier.on(operand)
    monitor, tol = Monitor(thresholds.GUESS_ITERATIONS), thresholds.SWEEP_TOL
    fit, _ = solve(replace(task, objective=easier, monitor=monitor, tol=tol, earlier=None))
    guess = absorb(
        upload(norm[..., None].astype(real_dtype(easier.like)), easier.like), fit.factors
    )
    return _from_guess(task, guess, is_trusted=not task.objective.loss)


def _from_guess(task: Task, guess: Factors, is_trusted: bool) -> Standing:
    """A constraint cannot lower the loss, so a best fit that nearly keeps it needs no rival."""
    factors = _admitted(task.objective, guess)
    congruences = hadamard(
        abs(adjoint(unit_columns(old)[1]) @ unit_columns(new)[1])
        for old, new in zip(guess, factors, strict=True)
    )
    is_near = to_host(congruences).max(axis=-1).min(axis=(1, 2)) > thresholds.BARELY_MOVED
    is_settled = is_near & (is_trusted and not (task.n_starts or task.earlier))
    return Standing(task.objective, task.measured(factors), ~is_settled)


def has_shaped_counts(task: Task, standing: Standing) -> Host:
    objective = task.objective
    return np.array(
        not standing.fit and objective.is_for_counts and objective.constraints.is_shaped
    )


def guess_counts(task: Task, standing: Standing, members: Host) -> Standing:
    """Likewise, under the loss itself."""
    easier, copy = task.objective.unshaped(), field(task)
    fit = _played(task, easier, copy, [], members)[1]
    return _from_guess(task, fit.factors, is_trusted=True)


def is_in_doubt(task: Task, standing: Standing) -> Host:
    return standing.doubtful


def compete(task: Task, standing: Standing, members: Host) -> Standing:
    known = [model for model in (standing.fit and standing.fit.factors, task.earlier) if model]
    objective, fit = _played(task, standing.objective, field(task), known, members)
    for model in known:  # the tournament's heat may have lost what one had
        rival = task.measured(_admitted(objective, model), objective)
        fit = fit if objective.constraints.has_penalties else fit.or_better(rival)
    if standing.fit:
        fit = fit.where(members[:, None], standing.model)
    return Standing(objective, fit)


def _played(
    task: Task, objective: Objective, copy: Core, known: list[Factors], members: Host
) -> tuple[Objective, Fit]:
    on_field = objective.on(copy.operand)
    is_plain_counts = objective.is_for_counts and not objective.constraints.is_shaped
    most = thresholds.MOST_COUNT_STARTS if is_plain_counts else thresholds.MOST_RIVALS
    count = entrants(task, on_field, task.n_starts or 1 if task.start else most)
    count = max(count, 1 + isinstance(objective.loss, Robust))
    models = [copy.reduce(model) for model in known]
    if count > len(models):
        models.append(_random(task, on_field, count - len(models), models))
    factors = _admitted(on_field, starts.joined(*models))
    return tournament(task, objective, copy, factors, members)


def _random(task: Task, objective: Objective, count: int, known: list[Factors]) -> Factors:
    xp, constraints = namespace(objective.like), objective.constraints
    random = starts.random_starts(objective.operand, objective.rank, count, task.generator(6))
    return [
        xp.broadcast_to(known[0][n], factor.shape)
        if n in constraints.fixed
        else abs(factor)
        if n in constraints.nonneg or objective.operand.is_positive
        else factor
        for n, factor in enumerate(random)
    ]


def _admitted(objective: Objective, factors: Factors) -> Factors:
    if objective.is_for_counts:  # any count may need any entry
        xp, moving = namespace(objective.like), objective.constraints.moving(len(factors))
        factors = [
            f + thresholds.BLUR * xp.mean(f, axis=-2, keepdims=True) if n in moving else f
            for n, f in enumerate(objective.constraints.admit(factors))
        ]
    return objective.admit(factors)


def may_be_fitting_outliers(task: Task, standing: Standing) -> Host:
    return np.array(
        isinstance(task.objective.loss, Robust) and not task.start and task.objective.rank > 1
    )


def renew(task: Task, standing: Standing, members: Host) -> Standing:
    """A component that has gone to a few outliers leaves two true ones merged.

    The robust loss hardly misses it. So the least missed is given to each of the others to share.
    """
    objective, fit, copy, rng = standing.objective, standing.model, field(task), task.generator(7)
    for _ in range(objective.rank):
        on_field, factors = objective.on(copy.operand), copy.reduce(fit.factors)
        missed = _missed(on_field, factors)
        members = members & (missed.min(axis=1) < fit.cost[:, 0] ** 2)
        if not (members.any() and task.monitor.search().remaining):
            break
        count = min(objective.rank - 1, max(entrants(task, on_field, thresholds.MOST_STARTS), 2))
        order = np.argsort(-missed, axis=1)
        splits = starts.split(
            factors, order[:, -1], order[:, :count], objective.constraints.fixed, rng
        )
        trial = tournament(task, objective, copy, _admitted(on_field, splits), members, rival=fit)[
            1
        ]
        trial = task.measured(trial.factors, objective)
        members = members & (trial.cost < (1 - thresholds.REVIVING_GAIN) * fit.cost)[:, 0]
        fit = trial.where(members[:, None], fit)
        objective = rescaled(objective, fit.factors)
        fit = task.measured(fit.factors, objective)
    return Standing(objective, fit)


def _missed(objective: Objective, factors: Factors) -> Host:
    """How much the squared misfit would rise without each component, `(members, R)`."""
    assert objective.misfit
    xp, rank = namespace(objective.like), objective.rank
    lacking = (xp.where(selector(r, factors[0]), 0.0, factors[0]) for r in range(rank))
    misfits = [objective.misfit([first, *factors[1:]]) for first in (factors[0], *lacking)]
    squares = to_host(xp.concat(misfits, axis=1)) ** 2
    return np.asarray(squares[:, 1:] - squares[:, :1])


def may_do_without_ridge(task: Task, standing: Standing) -> Host:
    """Odds can grow without bound though nothing cancels."""
    loss = standing.objective.loss
    may_drop = standing.objective.may_drop_ridge & (not loss or loss.name != "bernoulli")
    return np.asarray(may_drop & ~may_cancel(standing.model.factors))


def release(task: Task, standing: Standing, members: Host) -> Standing:
    objective = standing.objective.released(members)
    return Standing(objective, task.measured(standing.model.factors, objective))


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
        stop = Stop(max(tol, thresholds.SWEEP_TOL), thresholds.ROUND_ITERATIONS, min_iter=2)
        fit = continued(fit, Alternating(), objective, stop, task.monitor.search(), members)
        before, objective = objective.loss.scale, rescaled(objective, fit.factors)
        fit = task.measured(fit.factors, objective)
        assert objective.loss
        if np.allclose(objective.loss.scale, before, rtol=thresholds.SCALE_TOL, atol=0):
            break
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

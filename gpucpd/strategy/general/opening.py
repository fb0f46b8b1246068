"""The guess, and its rivals."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpucpd.backend.arrays import adjoint, namespace
from gpucpd.backend.transfer import Host, real_dtype, to_host, upload
from gpucpd.model.algebra import Factors, absorb, hadamard, unit_columns
from gpucpd.objective.losses import Robust
from gpucpd.objective.objective import Objective
from gpucpd.operands.clipped import clipped
from gpucpd.solvers import starts
from gpucpd.solvers.fit import Fit
from gpucpd.solvers.monitor import Monitor
from gpucpd.strategy import thresholds
from gpucpd.strategy.core import Core
from gpucpd.strategy.general.tournament import entrants, field, tournament
from gpucpd.strategy.task import Standing, Task

Solve = Callable[[Task], tuple[Fit, Objective]]


def adopt(task: Task, standing: Standing, members: Host) -> Standing:
    """The caller's start, taken among the allowed models."""
    assert task.start is not None
    factors = task.objective.admit(task.start)
    objective = task.objective.rescaled(factors)
    return Standing(objective, task.measured(factors, objective), np.array(bool(task.n_starts)))


def has_an_easier_objective(task: Task, standing: Standing) -> Host:
    objective = task.objective
    is_bare_counts = objective.is_for_counts and not objective.constraints.is_shaped
    return np.array(not (standing.fit or is_bare_counts))


def guess(solve: Solve, task: Task, standing: Standing, members: Host) -> Standing:
    """The fit without the shapes, or else without the loss. Its iterations are not the caller's."""
    objective, norm = task.objective, np.ones((1, 1))
    is_shaped = objective.constraints.is_shaped
    easier = objective.unshaped() if is_shaped else replace(objective, loss=None)
    if isinstance(objective.loss, Robust) and not is_shaped:
        operand, norm = clipped(task.operand, thresholds.CLIPPED_SHARE)
        easier = easier.on(operand)
    monitor, tol = Monitor(thresholds.GUESS_ITERATIONS), thresholds.SWEEP_TOL
    fit, easier = solve(replace(task, objective=easier, monitor=monitor, tol=tol, earlier=None))
    norm = upload(norm[..., None].astype(real_dtype(easier.like)), easier.like)
    objective = replace(objective, loss=easier.loss or objective.loss)
    factors = objective.admit(absorb(norm, fit.factors))

    # A constraint cannot lower the loss, so a best fit that nearly keeps it needs no rival.
    is_settled = _is_near(fit.factors, factors) & (
        is_shaped and not (task.n_starts or task.earlier)
    )
    return Standing(objective, task.measured(factors, objective), ~is_settled)


def _is_near(before: Factors, after: Factors) -> Host:
    """Whether each component is all but one of the others, in its sign too."""
    congruences = hadamard(
        adjoint(unit_columns(old)[1]) @ unit_columns(new)[1]
        for old, new in zip(before, after, strict=True)
    )
    return np.asarray(
        to_host(congruences).real.max(axis=-1).min(axis=(1, 2)) > thresholds.BARELY_MOVED
    )


def is_in_doubt(task: Task, standing: Standing) -> Host:
    return standing.doubtful


def compete(task: Task, standing: Standing, members: Host) -> Standing:
    known = [model for model in (standing.fit and standing.fit.factors, task.earlier) if model]
    objective, fit = _played(task, standing.objective, field(task), known, members)
    for model in known:  # the tournament's heat may have lost what one had
        if not objective.constraints.has_penalties:  # a measured cost leaves those out
            fit = fit.or_better(task.measured(objective.admit(model), objective))
    if standing.fit:
        fit = fit.where(members[:, None], standing.model)
    return Standing(objective, fit)


def _played(
    task: Task, objective: Objective, copy: Core, known: list[Factors], members: Host
) -> tuple[Objective, Fit]:
    on_field = objective.on(copy.operand)
    is_plain_counts = objective.is_for_counts and not objective.constraints.is_shaped
    most = thresholds.MOST_COUNT_STARTS if is_plain_counts else thresholds.MOST_RIVALS
    least = 2 if isinstance(objective.loss, Robust) else 1
    count = max(entrants(task, on_field, 1 if task.start else most), least)
    models = [copy.reduce(model) for model in known]
    if count > len(models):
        models.append(_random(task, on_field, count - len(models), models))
    factors = on_field.admit(starts.joined(*models))
    return tournament(task, objective, copy, factors, members)


def _random(task: Task, objective: Objective, count: int, known: list[Factors]) -> Factors:
    """Positive under any bound or shape, whose first projections would undo signed ones."""
    xp, constraints = namespace(objective.like), objective.constraints
    random = starts.random_starts(objective.operand, objective.rank, count, task.generator(6))
    for n, factor in enumerate(random):
        if n in constraints.fixed:
            random[n] = xp.broadcast_to(known[0][n], factor.shape)
        elif constraints.nonneg or constraints.shapes or objective.operand.is_positive:
            random[n] = abs(factor)
    return random

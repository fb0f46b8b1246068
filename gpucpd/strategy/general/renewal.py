"""Taking back a component that a robust fit has spent on outliers."""

import numpy as np

from gpucpd.backend.arrays import namespace
from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors, selector
from gpucpd.objective.losses import Robust
from gpucpd.objective.objective import Objective
from gpucpd.solvers import starts
from gpucpd.strategy import thresholds
from gpucpd.strategy.general.tournament import entrants, field, tournament
from gpucpd.strategy.task import Standing, Task


def may_be_fitting_outliers(task: Task, standing: Standing) -> Host:
    """Under shapes, the guess has been through this."""
    objective = task.objective
    is_robust = isinstance(objective.loss, Robust) and not objective.constraints.is_shaped
    return np.array(is_robust and not task.start and objective.rank > 1)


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
        _, trial = tournament(task, objective, copy, on_field.admit(splits), members, rival=fit)
        trial = task.measured(trial.factors, objective)
        members = members & (trial.cost < (1 - thresholds.REVIVING_GAIN) * fit.cost)[:, 0]
        fit = trial.where(members[:, None], fit)
        objective = objective.rescaled(fit.factors)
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

"""One turn of each mode in a sweep, by whichever step its constraints and the loss call for."""

from functools import partial
from typing import Any

from gpucpd.backend.arrays import Array, namespace, tiny
from gpucpd.objective.equations import Equations
from gpucpd.objective.misfit import LossSweep
from gpucpd.objective.objective import Objective
from gpucpd.objective.shapes import symmetry
from gpucpd.objective.squares import Sweep

# Of its column's largest. A multiplicative update cannot leave zero, and is slow near underflow.
_LEAST_ENTRY = 1e-6


def newton_turns(
    objective: Objective, sweep: Sweep, duals: list[Any], reach: float, caution: Array
) -> dict[int, Array]:
    """Returns for each shaped mode the share of a squared weight that its penalties carry."""
    constraints, stiffness = objective.constraints, {}
    for mode, *tied in constraints.blocks(len(duals)):
        factor, equations = sweep.factors[mode], sweep.equations(mode)
        shaper = objective.shapers.get(mode)
        metric: Array = equations.metric(factor) if shaper or constraints.has_penalties else None
        if tied:
            sign = symmetry.signs(sweep.factors[tied[-1]], factor)
            equations = symmetry.joint([equations, *map(sweep.equations, tied)], sign, factor)
        if constraints.has_penalties:
            # To any other factor, a penalty is a ridge.
            ridge = sum(
                (len(tied) + (n != mode)) * own
                for n, each in objective.shapers.items()
                if (own := each.roughness(sweep.factors[n])) is not None
            )
            equations = equations.with_ridge(ridge * metric, factor)
        if shaper:
            stiffness[mode] = metric / (sweep.others_energy(mode) + tiny(factor) ** 0.25)
            factor, duals[mode] = shaper.step(equations, factor, metric, duals[mode], caution)
        elif objective.is_for_counts:
            factor = equations.positive_minimum(factor)
        else:
            equations = Equations(reach * equations.descent, equations.matrix)
            if mode in constraints.nonneg:
                project = partial(constraints.project, mode)
                step, duals[mode] = equations.step_within(factor, project, duals[mode])
            else:
                step = equations.step()
            factor = factor + step
        for n in (mode, *tied):
            sweep.put(n, objective.kept(n, factor * sign if tied and n == tied[-1] else factor))
    return stiffness


def multiplicative_turns(
    objective: Objective, sweep: Sweep, duals: list[Any], reach: float, caution: Array
) -> dict[int, Array]:
    """For counts, under bounds alone. They never lose, and cost an R-th of Newton's."""
    assert isinstance(sweep, LossSweep)
    xp = namespace(objective.like)
    for mode in objective.constraints.moving(len(duals)):
        up, down = sweep.pulls(mode)
        factor = sweep.factors[mode] * (up / (down + tiny(up) ** 0.5))
        sweep.put(mode, xp.maximum(factor, _LEAST_ENTRY * xp.max(factor, axis=-2, keepdims=True)))
    return {}

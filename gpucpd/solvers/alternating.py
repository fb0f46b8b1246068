"""Alternating minimisation with momentum, over-relaxation and a ridge that fades.

It is the solver for measured data, where Gauss-Newton's dearer steps only follow a valley further,
and for every loss and shape.
"""

from typing import Any, NamedTuple

from gpucpd.backend.arrays import Array, at_least, epsilon, namespace, sum_squares
from gpucpd.model.algebra import Factors, energy
from gpucpd.objective.objective import Objective
from gpucpd.solvers.loop import Solver
from gpucpd.solvers.updates import multiplicative_turns, newton_turns

# Each sweep starts from the last model plus this share of its change, and each factor moves
# this many times its best step. More of either makes the sweeps oscillate.
_MOMENTUM, _OVERRELAXATION = 0.95, 1.2

# Each step closes this share of the momentum's way to its ceiling.
_GATHERING = 0.5

# A sweep that loses with less momentum than this has not lost by it.
_SLOW = 0.75


class AlternatingState(NamedTuple):
    factors: Factors
    previous: Factors
    duals: list[Any]
    error: Array
    loss: Array | None
    """The misfit, if that is not the error."""
    energy: Array
    momentum: Array
    turn: int = 0
    roughness: Array | None = None
    """The shapes' penalties."""
    caution: Array | None = None
    """It grows while even slow sweeps lose, as when a peak hops between two places."""
    unrest: Array | None = None
    """How far the shapes' multipliers fell. A factor may stand still until they let go of it."""

    @property
    def misfit(self) -> Array:
        return self.error if self.loss is None else self.loss


class Alternating(Solver[Objective, AlternatingState]):
    """A step is up to `sweeps` sweeps. Under least squares each takes two passes."""

    turns = staticmethod(newton_turns)

    def __init__(self, sweeps: int = 1) -> None:
        self.sweeps = sweeps

    def start(self, objective: Objective, factors: Factors, direct: bool) -> AlternatingState:
        xp, error = namespace(factors[0]), objective.operand.error_of(factors, direct)
        duals = [
            shaper.duals(factor) if (shaper := objective.shapers.get(n)) else xp.zeros_like(factor)
            for n, factor in enumerate(factors)
        ]
        loss = objective.misfit(factors) if objective.misfit else None
        state = AlternatingState(
            factors, factors, duals, error, loss, energy(factors), xp.zeros_like(error)
        )
        return state._replace(caution=xp.ones_like(error)) if objective.shapers else state

    def step(self, objective: Objective, state: AlternatingState, direct: bool) -> AlternatingState:
        xp, penalty = namespace(state.error), self._penalty(objective, state)
        factors, previous, duals = state.factors, state.previous, list(state.duals)
        sweep, momentum = objective.sweep(penalty), state.momentum[..., None, None]
        first, *tied = objective.constraints.blocks(len(factors))[0]
        reach = _OVERRELAXATION if state.turn else 1.0
        caution = None if state.caution is None else state.caution[..., None, None]
        # The first steps are short, because the error that sets their ridge falls fast.
        for _ in range(min(self.sweeps, state.turn + 1)):
            ahead = [
                now if now is old else objective.ahead(n, now, momentum * (now - old))
                for n, (now, old) in enumerate(zip(factors, previous, strict=True))
            ]
            sweep.begin(ahead, None if tied else first)
            stiffness = self.turns(objective, sweep, duals, reach, caution)
            previous, factors = factors, sweep.factors

        error, size = objective.distance(factors) if direct else sweep.error(), sweep.energy()
        loss = objective.misfit(factors) if objective.misfit else None
        misfit = error if loss is None else loss
        rise = misfit**2 - state.misfit**2 + penalty * (size - state.energy)
        if (roughness := objective.roughness(factors, stiffness)) is not None:
            rise = rise + roughness - objective.roughness(state.factors, stiffness)
        rounding = misfit * misfit if loss is not None else error if direct else 1 + size
        gathered = state.momentum + _GATHERING * (_MOMENTUM - state.momentum)
        overshot = rise > 8 * epsilon(error) * rounding
        momentum = xp.where(overshot, state.momentum / 2, gathered)
        caution = unrest = state.caution
        if caution is not None:
            moves = (
                at_least(abs(state.duals[n][0]) - abs(duals[n][0]), 0.0) for n in objective.shapers
            )
            unrest = sum(xp.sum(sum_squares(move), axis=-1) for move in moves) / caution**2
            caution = xp.where(overshot & (state.momentum < _SLOW), 1.5 * caution, caution)
        moved = AlternatingState(
            factors, previous, duals, error, loss, size, momentum, state.turn + 1
        )
        return moved._replace(roughness=roughness, caution=caution, unrest=unrest)

    def cost(self, objective: Objective, state: AlternatingState) -> Array:
        cost = objective.cost(state.misfit, state.energy)
        return cost if state.roughness is None else namespace(cost).sqrt(cost**2 + state.roughness)

    def promise(self, state: AlternatingState) -> Array | None:
        return state.unrest

    def _penalty(self, objective: Objective, state: AlternatingState) -> Array:
        return objective.penalty(state.misfit)


class Annealing(Alternating):
    """Under an extra relative ridge: `heats` is `(steps, starts)`.

    A ridge makes the landscape smooth, and as it fades the components part one after another.
    """

    def __init__(self, sweeps: int, heats: Array) -> None:
        self.sweeps, self.heats = sweeps, heats

    def _penalty(self, objective: Objective, state: AlternatingState) -> Array:
        return objective.penalty(state.misfit, self.heats[state.turn, ...])


class Multiplicative(Alternating):
    """The opening for counts, whose first steps Newton's would only overshoot."""

    turns = staticmethod(multiplicative_turns)

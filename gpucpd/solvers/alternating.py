"""Alternating minimisation with momentum, over-relaxation and a ridge that fades.

It is the solver for measured data, where Gauss-Newton's dearer steps only follow a valley further.
"""

from functools import partial
from typing import NamedTuple

from gpucpd.backend.arrays import Array, epsilon, namespace
from gpucpd.model.algebra import Factors, energy
from gpucpd.objective.equations import Equations
from gpucpd.objective.objective import Objective
from gpucpd.objective.squares import Sweep
from gpucpd.solvers.loop import Solver

# Each sweep starts from the last model plus this share of its change, and each factor moves
# this many times its best step. More of either makes the sweeps oscillate.
_MOMENTUM, _OVERRELAXATION = 0.95, 1.2

# Each step closes this share of the momentum's way to its ceiling.
_GATHERING = 0.5


class AlternatingState(NamedTuple):
    factors: Factors
    previous: Factors
    duals: Factors
    error: Array
    energy: Array
    momentum: Array
    turn: int = 0


class Alternating(Solver[Objective, AlternatingState]):
    """A step is one sweep, at two passes."""

    def start(self, objective: Objective, factors: Factors, direct: bool) -> AlternatingState:
        xp, error = namespace(factors[0]), objective.operand.error_of(factors, direct)
        duals = [xp.zeros_like(factor) for factor in factors]
        return AlternatingState(
            factors, factors, duals, error, energy(factors), xp.zeros_like(error)
        )

    def step(self, objective: Objective, state: AlternatingState, direct: bool) -> AlternatingState:
        return self._swept(objective, state, direct, objective.penalty(state.error), sweeps=1)

    def _swept(
        self,
        objective: Objective,
        state: AlternatingState,
        direct: bool,
        penalty: Array,
        sweeps: int,
    ) -> AlternatingState:
        xp, constraints = namespace(state.error), objective.constraints
        factors, previous, duals = state.factors, state.previous, list(state.duals)
        sweep, momentum = objective.sweep(penalty), state.momentum[..., None, None]
        moving = constraints.moving(len(factors))
        for _ in range(sweeps):
            ahead = [
                now if now is old else constraints.project(n, now + momentum * (now - old))
                for n, (now, old) in enumerate(zip(factors, previous, strict=True))
            ]
            sweep.begin(ahead, moving[0])
            _update_each_mode(objective, sweep, duals, _OVERRELAXATION if state.turn else 1.0)
            previous, factors = factors, sweep.factors

        error, size = objective.distance(factors) if direct else sweep.error(), sweep.energy()
        rise = error**2 - state.error**2 + penalty * (size - state.energy)
        overshot = rise > 8 * epsilon(error) * (error if direct else 1 + size)
        gathered = state.momentum + _GATHERING * (_MOMENTUM - state.momentum)
        momentum = xp.where(overshot, state.momentum / 2, gathered)
        return AlternatingState(factors, previous, duals, error, size, momentum, state.turn + 1)

    def cost(self, objective: Objective, state: AlternatingState) -> Array:
        return objective.cost(state.error, state.energy)


class Annealing(Alternating):
    """A step is up to `sweeps` sweeps, under an extra relative ridge: `heats` is `(steps, starts)`.

    A ridge makes the landscape smooth, and as it fades the components part one after another.
    """

    def __init__(self, sweeps: int, heats: Array) -> None:
        self.sweeps, self.heats = sweeps, heats

    def step(self, objective: Objective, state: AlternatingState, direct: bool) -> AlternatingState:
        penalty = objective.penalty(state.error, self.heats[state.turn, ...])
        # The first steps are short, because the error that sets their ridge falls fast.
        return self._swept(objective, state, direct, penalty, min(self.sweeps, state.turn + 1))


def _update_each_mode(objective: Objective, sweep: Sweep, duals: Factors, reach: float) -> None:
    constraints = objective.constraints
    for mode in constraints.moving(len(duals)):
        descent, matrix = sweep.equations(mode)
        equations = Equations(reach * descent, matrix)
        if constraints.binds(mode):
            project = partial(constraints.project, mode)
            step, duals[mode] = equations.step_within(sweep.factors[mode], project, duals[mode])
        else:
            step = equations.step()
        sweep.move(mode, step)

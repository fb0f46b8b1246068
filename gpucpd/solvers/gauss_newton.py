"""Damped Gauss-Newton (Levenberg-Marquardt) on an objective, projected where it has bounds."""

from typing import NamedTuple

from gpucpd.backend.arrays import Array, at_least, epsilon, namespace, sum_squares, tiny
from gpucpd.linalg.small import dot
from gpucpd.model.algebra import Factors, balance
from gpucpd.objective.curvature import flat, stacked, unstacked
from gpucpd.objective.objective import Objective
from gpucpd.solvers.loop import Solver

FAR, NEAR, SETTLED = 1.0, 1e-2, 1e-4
"""First dampings, relative to the curvature: for a random start, a good one, and a fitted one."""


class NewtonState(NamedTuple):
    x: Array
    descent: Array
    """Of the error alone; the ridge's part follows from `x`."""
    error: Array
    energy: Array
    damping: Array
    """λ over the mean diagonal entry of JᴴJ."""
    promise: Array
    shape: tuple[int, ...]

    @property
    def factors(self) -> Factors:
        return unstacked(self.x, self.shape)


class GaussNewton(Solver[Objective, NewtonState]):
    """A step is one trial point, at one pass. One that raises the objective is refused.

    `exact` asks for the true curvature under uneven gaps.
    """

    def __init__(self, damping: float, exact: bool = False) -> None:
        self.damping, self.exact = damping, exact

    def start(self, objective: Objective, factors: Factors, direct: bool) -> NewtonState:
        shape = objective.operand.shape
        x = stacked(balance(factors, objective.constraints.moving(len(shape))))
        x = objective.box.project(x) if objective.box else x
        descent, error = objective.descent(unstacked(x, shape), direct)
        nothing = namespace(x).zeros_like(error)
        return NewtonState(
            x, stacked(descent), error, _energy(x), nothing + self.damping, nothing, shape
        )

    def step(self, objective: Objective, state: NewtonState, direct: bool) -> NewtonState:
        xp = namespace(state.x)
        penalty = None if objective.ridge.is_zero else objective.penalty(state.error)
        trial, promise = self._trial(objective, state, penalty)
        descent, error = objective.descent(unstacked(trial, state.shape), direct)
        gain, energy = (state.error - error) * (state.error + error), state.energy
        if penalty is not None:
            energy = _energy(trial)
            gain = gain + penalty * (state.energy - energy)

        # Nielsen's rule: relax the damping as far as the quadratic model proved right.
        accepted = gain >= 0
        agreement = gain / (promise + tiny(gain))
        change = xp.where(accepted, at_least(1 - (2 * agreement - 1) ** 3, 1 / 3), 4.0)
        damping = at_least(state.damping * change, 16 * epsilon(gain))

        moved = accepted[..., None, None, None]
        return NewtonState(
            xp.where(moved, trial, state.x),
            xp.where(moved, stacked(descent), state.descent),
            xp.where(accepted, error, state.error),
            energy if penalty is None else xp.where(accepted, energy, state.energy),
            damping,
            promise,
            state.shape,
        )

    def cost(self, objective: Objective, state: NewtonState) -> Array:
        return objective.cost(state.error, state.energy)

    def promise(self, state: NewtonState) -> Array:
        return state.promise

    def _trial(
        self, objective: Objective, state: NewtonState, penalty: Array | None
    ) -> tuple[Array, Array]:
        """The next point to try, and the fall in the objective that the model predicts there."""
        xp, x = namespace(state.x), state.x
        curvature = objective.curvature(x, penalty, self.exact)
        b = curvature.with_ridge(state.descent)
        damping = state.damping * curvature.diagonal + tiny(x) ** 0.25
        if box := objective.box:
            trial = box.project(x + curvature.solve_iteratively(b, damping, box.restriction(x, b)))
        else:
            trial = x + curvature.solve(b, damping)
        step = trial - x
        return trial, xp.abs(dot(flat(step), flat(2 * b - curvature.times(step))))


def _energy(x: Array) -> Array:
    """Σ weights² of stacked factors."""
    xp = namespace(x)
    return xp.sum(xp.prod(sum_squares(x.mT), axis=-2), axis=-1)

"""Damped Gauss-Newton (Levenberg-Marquardt), composed with a curvature and constraints."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

from gpucpd.backend.arrays import Array, at_least, epsilon, namespace, tiny
from gpucpd.linalg.small import dot
from gpucpd.model.algebra import Factors, balance
from gpucpd.operands.operand import Operand
from gpucpd.solvers.constraints import Constraint
from gpucpd.solvers.loop import Solver
from gpucpd.solvers.normal_equations import Curvature, flat, stacked, unstacked

FAR, NEAR, SETTLED = 1.0, 1e-2, 1e-4
"""First dampings, relative to the curvature: for a random start, a good one, and a fitted one."""


Linearise = Callable[[Operand, Array], Curvature]
"""Makes the Gauss-Newton matrix at a point."""


class NewtonState(NamedTuple):
    x: Array
    descent: Array
    error: Array
    damping: Array
    """λ over the mean diagonal entry of JᴴJ."""
    promise: Array
    shape: tuple[int, ...]

    @property
    def factors(self) -> Factors:
        return unstacked(self.x, self.shape)


class GaussNewton(Solver[NewtonState]):
    """A step is one trial point, at one pass. One that raises the error is refused."""

    def __init__(
        self,
        damping: float,
        constraints: Sequence[Constraint] = (),
        linearise: Linearise = Curvature,
    ) -> None:
        self.damping, self.constraints, self.linearise = damping, constraints, linearise

    def start(self, operand: Operand, factors: Factors, direct: bool) -> NewtonState:
        fixed = {mode for constraint in self.constraints for mode in constraint.fixed}
        x = self._allowed(
            stacked(balance(factors, [n for n in range(len(factors)) if n not in fixed]))
        )
        descent, error = operand.descent(unstacked(x, operand.shape), direct)
        nothing = namespace(x).zeros_like(error)
        return NewtonState(
            x, stacked(descent), error, nothing + self.damping, nothing, operand.shape
        )

    def step(self, operand: Operand, state: NewtonState, direct: bool) -> NewtonState:
        xp = namespace(state.x)
        trial, promise = self._trial(operand, state)
        descent, error = operand.descent(unstacked(trial, operand.shape), direct)

        # Nielsen's rule: relax the damping as far as the quadratic model proved right.
        gain = (state.error - error) * (state.error + error)
        accepted = gain >= 0
        agreement = gain / (xp.abs(promise) + tiny(gain))
        change = xp.where(accepted, at_least(1 - (2 * agreement - 1) ** 3, 1 / 3), 4.0)
        damping = at_least(state.damping * change, 16 * epsilon(gain))

        moved = accepted[..., None, None, None]
        return NewtonState(
            xp.where(moved, trial, state.x),
            xp.where(moved, stacked(descent), state.descent),
            xp.where(accepted, error, state.error),
            damping,
            xp.abs(promise),
            state.shape,
        )

    def promise(self, state: NewtonState) -> Array:
        return state.promise

    def _trial(self, operand: Operand, state: NewtonState) -> tuple[Array, Array]:
        """The next point to try, and the fall in squared error that the model predicts there."""
        x, b = state.x, state.descent
        curvature = self.linearise(operand, x)
        damping = state.damping * curvature.diagonal() + tiny(x) ** 0.25
        if self.constraints:
            blocked = reduce(operator.or_, (c.blocked(x, b) for c in self.constraints))
            free = namespace(x).astype(~blocked, x.dtype)
            trial = self._allowed(x + curvature.solve_iteratively(b, damping, free))
        else:
            trial = x + curvature.solve(b, damping)
        step = trial - x
        return trial, dot(flat(step), flat(2 * b - curvature.times(step)))

    def _allowed(self, x: Array) -> Array:
        for constraint in self.constraints:
            x = constraint.project(x)
        return x

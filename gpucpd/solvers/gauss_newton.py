"""Damped Gauss-Newton (Levenberg-Marquardt), composed with a curvature and constraints."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

from gpucpd.backend.arrays import Array, at_least, epsilon, namespace, real, tiny
from gpucpd.linalg.small import LinearMap, dot
from gpucpd.model.algebra import Factors, balance
from gpucpd.operands.masked import Masked
from gpucpd.operands.operand import Operand
from gpucpd.solvers.constraints import Constraint
from gpucpd.solvers.loop import Solver
from gpucpd.solvers.normal_equations import Gramian, flat, solve_iteratively, stacked, unstacked

# Up to this many unknowns N R², a dense solve costs less than the CG steps that it replaces.
_DENSE_UNKNOWNS = 110
_CG_STEPS = 15

FAR, NEAR, SETTLED = 1.0, 1e-2, 1e-4
"""First dampings, relative to the curvature: for a random start, a good one, and a fitted one."""

ARRAYS_PER_START = 16
"""Gauss-Newton keeps about this many arrays of the size of the padded factors."""


class Curvature(NamedTuple):
    """The Gauss-Newton matrix as `weight` times JᴴJ, or as `times` where that is given."""

    weight: Array | None = None
    times: LinearMap | None = None


def average_curvature(operand: Operand, x: Array) -> Curvature:
    """Exact for a complete tensor; with gaps, what they would give if spread evenly."""
    if not isinstance(operand, Masked):
        return Curvature()
    return Curvature(operand.share + tiny(x) ** 0.25)


def exact_curvature(operand: Operand, x: Array) -> Curvature:
    """Exact for any gaps, at the price of a pass for each product."""
    assert isinstance(operand, Masked)
    factors = unstacked(x, operand.shape)
    return average_curvature(operand, x)._replace(
        times=lambda d: stacked(operand.curvature(factors, unstacked(d, operand.shape)))
    )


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
    """A step is one trial point, at two passes. One that raises the error is refused."""

    def __init__(
        self,
        damping: float,
        constraints: Sequence[Constraint] = (),
        curvature: Callable[[Operand, Array], Curvature] = average_curvature,
    ) -> None:
        self.damping, self.constraints, self.curvature = damping, constraints, curvature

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
        x, xp = state.x, namespace(state.x)
        gramian = Gramian(x)
        weight, exact = self.curvature(operand, x)
        diagonal = xp.mean(real(xp.linalg.diagonal(gramian.gammas)), axis=(-2, -1))
        damping = state.damping * diagonal + tiny(x) ** 0.25
        b, times = state.descent, gramian.times
        if weight is not None:
            b = b / weight[..., None, None, None]
            if exact is not None:
                times = lambda d: exact(d) / weight[..., None, None, None]  # noqa: E731

        order, _, rank = x.shape[-3:]
        if exact is None and not self.constraints and order * rank**2 <= _DENSE_UNKNOWNS:
            step = gramian.solve(b, damping)
        else:
            step = self._solve_within_constraints(x, b, times, gramian, damping)
        trial = self._allowed(x + step)
        step = trial - x if self.constraints else step
        promise = dot(flat(step), flat(2 * b - times(step)))
        return trial, promise if weight is None else promise * weight

    def _solve_within_constraints(
        self, x: Array, b: Array, times: LinearMap, gramian: Gramian, damping: Array
    ) -> Array:
        """Block-Jacobi CG over the entries that are free to follow the gradient."""
        xp, inverses = namespace(x), gramian.block_inverses(damping)
        shift = damping[..., None, None, None]
        if not self.constraints:
            return solve_iteratively(
                lambda d: times(d) + shift * d, lambda r: r @ inverses, b, _CG_STEPS
            )
        blocked = reduce(operator.or_, (c.blocked(x, b) for c in self.constraints))
        free = xp.astype(~blocked, x.dtype)
        return solve_iteratively(
            lambda d: (times(d) + shift * d) * free,
            lambda r: (r @ inverses) * free,
            b * free,
            _CG_STEPS,
        )

    def _allowed(self, x: Array) -> Array:
        for constraint in self.constraints:
            x = constraint.project(x)
        return x

"""The objective as a quadratic in one mode's factor, and its minimum with or without bounds."""

from collections.abc import Callable
from typing import NamedTuple

from gpucpd.backend.arrays import Array, at_least, identity, namespace, real, tiny
from gpucpd.linalg.small import dot, equilibrated_inverse

# ADMM's ρ, for a matrix with ones on its diagonal, and its steps. With the multipliers of the
# sweep before, three gain as much as three sweeps of HALS, in calls that do not grow with the rank.
_RHO, _ADMM_STEPS = 0.1, 3

LEAST_LEFT = 0.1
"""Of an entry after one step, under a loss of counts. A count may need it, and zero is a trap."""

NEGLIGIBLE = 1e-7
"""An entry that has fallen to this share of its column's largest may go to zero."""

# A row with few counts has a singular matrix.
_COUNT_DAMPING = 1e-3


def times(rows: Array, matrix: Array) -> Array:
    """Each row times a matrix that all share, or times its own."""
    return rows @ matrix if matrix.ndim == rows.ndim else (rows[..., None, :] @ matrix)[..., 0, :]


class Equations(NamedTuple):
    """A step D from the factor lowers the objective by 2⟨D, descent⟩ − ⟨D, D matrix⟩."""

    descent: Array
    matrix: Array
    """`(..., R, R)`, or `(..., I, R, R)` if each row has its own."""

    def step(self) -> Array:
        """The best step. A singular matrix is damped, which shortens it and biases nothing."""
        return times(self.descent, equilibrated_inverse(self.matrix))

    def damped(self, damping: Array) -> "Equations":
        """With more curvature along each column, `(..., 1, R)`, or each entry."""
        eye = identity(damping.shape[-1], damping)
        by_row = self.matrix.ndim > self.descent.ndim
        return self._replace(matrix=self.matrix + (damping[..., None] if by_row else damping) * eye)

    def with_ridge(self, ridge: Array, factor: Array) -> "Equations":
        """With each column's squared length, times `ridge`, added to the objective."""
        return Equations(self.descent - ridge * factor, self.damped(ridge).matrix)

    def metric(self, factor: Array) -> Array:
        """The curvature as each column grows, `(..., 1, R)`."""
        xp, floor = namespace(factor), tiny(factor) ** 0.25
        diagonal = real(xp.linalg.diagonal(self.matrix))
        if self.matrix.ndim == factor.ndim:
            return diagonal[..., None, :] + floor
        shares = abs(factor) ** 2 + floor**2
        total = xp.sum(shares, axis=-2, keepdims=True)
        return xp.sum(diagonal * shares, axis=-2, keepdims=True) / total + floor

    def repelled(self, factor: Array) -> "Equations":
        """With the curvature that keeps a positive factor's step short of zero (Coleman and Li).

        For one count and one unknown that step is exact, where Newton's may overshoot by far.
        """
        return self.damped(at_least(-self.descent, 0.0) / (factor + tiny(factor) ** 0.5))

    def positive_minimum(self, factor: Array) -> Array:
        """The next factor under a loss of counts, whose rows each have a matrix."""
        xp, (descent, matrix) = namespace(factor), self.repelled(factor)
        step = times(descent, equilibrated_inverse(matrix, _COUNT_DAMPING))
        step = xp.maximum(step, (LEAST_LEFT - 1) * factor)
        moved = factor + step * _paying_length(step, descent, matrix)
        is_negligible = moved < NEGLIGIBLE * xp.max(moved, axis=-2, keepdims=True)
        return xp.where(is_negligible & (descent < 0), 0.0, moved)

    def step_within(
        self, factor: Array, project: Callable[[Array], Array], dual: Array
    ) -> tuple[Array, Array]:
        """A step that stays in a convex set of rows and never loses, and ADMM's multipliers.

        `project` must commute with the scaling of columns, as clipping does.
        """
        xp = namespace(factor)
        diagonal = real(xp.linalg.diagonal(self.matrix))
        diagonal = diagonal if diagonal.ndim == factor.ndim else diagonal[..., None, :]
        scale, inverse = (
            xp.sqrt(diagonal + tiny(factor) ** 0.25),
            equilibrated_inverse(self.matrix, _RHO),
        )
        pulling = (
            _RHO * (diagonal[..., None] if inverse.ndim > factor.ndim else diagonal.mT) * inverse
        )

        # The multipliers are kept in units in which no column's scale shows.
        target, slack, step = factor + times(self.descent, inverse), dual / scale, 0.0
        for _ in range(_ADMM_STEPS):
            wanted = times(step - slack, pulling) + slack + target
            allowed = project(wanted)
            slack, step = wanted - allowed, allowed - factor

        return step * _paying_length(step, *self), slack * scale


def _paying_length(step: Array, descent: Array, matrix: Array) -> Array:
    """A step that has been cut by bounds may lose, so each row goes only as far as pays."""
    gain, curvature = dot(step, descent), dot(step, times(step, matrix))
    return (at_least(gain, 0.0) / (namespace(step).maximum(gain, curvature) + tiny(step)))[
        ..., None
    ]

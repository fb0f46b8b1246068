"""The objective as a quadratic in one mode's factor, and its minimum with or without bounds."""

from collections.abc import Callable
from typing import NamedTuple

from gpucpd.backend.arrays import Array, at_least, namespace, real, tiny
from gpucpd.linalg.small import dot, equilibrated_inverse

# ADMM's ρ, for a matrix with ones on its diagonal, and its steps. With the multipliers of the
# sweep before, three gain as much as three sweeps of HALS, in calls that do not grow with the rank.
_RHO, _ADMM_STEPS = 0.1, 3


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

        # ADMM may lose, so each row goes only as far towards its answer as pays.
        gain, curvature = dot(step, self.descent), dot(step, times(step, self.matrix))
        length = at_least(gain, 0.0) / (xp.maximum(gain, curvature) + tiny(step))
        return step * length[..., None], slack * scale

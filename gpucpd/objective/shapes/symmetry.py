"""Modes that share one factor.

The model has no weights of its own, so a component with a negative one, which an even number of
real modes cannot absorb, is held as a column of the opposite sign in the last of the tied modes.
"""

from collections.abc import Sequence

from gpucpd.backend.arrays import Array, conj, is_complex, namespace, real, tiny
from gpucpd.linalg.small import norm
from gpucpd.model.algebra import Factors, hadamard, unit_columns
from gpucpd.objective.equations import Equations


def signs(last: Array, first: Array) -> Array:
    """Of the columns of a tie's last factor, `(..., 1, R)`."""
    xp = namespace(last)
    opposed = real(xp.sum(conj(first) * last, axis=-2, keepdims=True)) < 0
    return 1 - 2 * xp.astype(opposed, last.dtype)


def phase(values: Array) -> Array:
    """Of size 1, also for a zero."""
    return namespace(values).where(values == 0, 1.0, values / (abs(values) + tiny(values)))


def joint(equations: Sequence[Equations], sign: Array, factor: Array) -> Equations:
    """For a step that k modes take together.

    The modes' coupling can multiply the curvature by up to k. The model is of degree k in a
    column, so no step may be longer than the column either.
    """
    *others, last = equations
    by_row = last.matrix.ndim > factor.ndim
    descent = sum(each.descent for each in others) + sign * last.descent
    turned = sign.mT * sign
    matrix = sum(each.matrix for each in others) + last.matrix * (
        turned[..., None, :, :] if by_row else turned
    )
    reach = (norm(descent.mT) / (norm(factor.mT) + tiny(factor) ** 0.25))[..., None, :]
    return Equations(descent, len(equations) * matrix).damped(reach)


def merged(tied: Factors) -> tuple[Array, Array]:
    """One factor for them all, and the signs or phases, `(..., 1, R)`, that it leaves over."""
    xp, count = namespace(tied[0]), len(tied)
    lengths, units = zip(*map(unit_columns, tied), strict=True)
    phases = [phase(xp.sum(conj(units[0]) * unit, axis=-2, keepdims=True)) for unit in units]
    mean = unit_columns(sum(unit * conj(p) for unit, p in zip(units, phases, strict=True)))[1]
    factor, left = mean * hadamard(lengths)[..., None, :] ** (1 / count), hadamard(phases)
    if is_complex(factor):
        return factor * left ** (1 / count), xp.ones_like(left)
    return (factor * left, xp.ones_like(left)) if count % 2 else (factor, left)

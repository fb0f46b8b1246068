"""The nearest columns that are orthogonal."""

from gpucpd.backend.arrays import (
    Array,
    adjoint,
    at_least,
    conj,
    device_of,
    epsilon,
    namespace,
    real,
)
from gpucpd.backend.factorisations import factorise
from gpucpd.linalg.small import norm, orthonormal


def nearest(factor: Array, metric: Array, near: Array, nonneg: bool) -> Array:
    """The best directions for columns as long as those of `near`, then the best lengths."""
    xp = namespace(factor)
    if nonneg:  # such columns share no row, so each row keeps its best entry
        best = xp.argmax(factor * xp.sqrt(metric), axis=-1)[..., None]
        is_best = xp.arange(factor.shape[-1], device=device_of(factor)) == best
        return xp.where(is_best, at_least(factor, 0.0), 0.0)
    directions = polar(factor * (metric * norm(near.mT)[..., None, :]))
    lengths = real(xp.sum(conj(directions) * factor, axis=-2, keepdims=True))
    least = epsilon(factor) * xp.max(xp.abs(lengths), axis=-1, keepdims=True)
    return directions * xp.maximum(lengths, least)


def polar(columns: Array) -> Array:
    """The nearest orthonormal columns."""
    basis = orthonormal(columns)
    left, _, right = factorise("svd", adjoint(basis) @ columns)
    return basis @ (left @ right)

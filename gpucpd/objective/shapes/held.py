"""Columns that stay as they are, or may only grow and shrink."""

from gpucpd.backend.arrays import Array, at_least, tiny
from gpucpd.linalg.small import dot


def whole(factor: Array, metric: Array, near: Array, nonneg: bool) -> Array:
    return near


def but_for_length(factor: Array, metric: Array, near: Array, nonneg: bool) -> Array:
    """A column loses at most half its length at a time: at zero it would have no direction."""
    lengths = dot(near.mT, factor.mT) / (dot(near.mT, near.mT) + tiny(near))
    return near * at_least(lengths, 0.5)[..., None, :]

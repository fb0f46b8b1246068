"""Restrictions on the factors, as parts that Gauss-Newton is composed with.

Each says which entries may move, and takes a point back to the allowed set.
"""

from collections.abc import Collection
from typing import Protocol

import numpy as np

from gpucpd.backend.arrays import Array, namespace
from gpucpd.backend.transfer import upload


class Constraint(Protocol):
    """Acts on stacked factors `(..., N, I, R)`."""

    fixed: Collection[int]
    """The modes that never move."""

    def blocked(self, x: Array, direction: Array) -> Array:
        """True for the entries that cannot follow `direction`."""

    def project(self, x: Array) -> Array: ...


def _in_modes(modes: Collection[int], order: int, like: Array) -> Array:
    return upload(np.isin(np.arange(order), list(modes))[:, None, None], like)


class NonNegative:
    fixed: Collection[int] = ()

    def __init__(self, modes: Collection[int], order: int, like: Array) -> None:
        self.bounded = _in_modes(modes, order, like)

    def blocked(self, x: Array, direction: Array) -> Array:
        return self.bounded & (x <= 0) & (direction <= 0)

    def project(self, x: Array) -> Array:
        return namespace(x).where(self.bounded & (x < 0), 0.0, x)


class Fixed:
    def __init__(self, modes: Collection[int], order: int, like: Array) -> None:
        self.fixed = modes
        self.held = _in_modes(modes, order, like)

    def blocked(self, x: Array, direction: Array) -> Array:
        return self.held

    def project(self, x: Array) -> Array:
        return x

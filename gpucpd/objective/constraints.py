"""Restrictions on the factors: which may move, and how a point is taken back among the allowed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpucpd.backend.arrays import Array, at_least, is_complex, namespace
from gpucpd.backend.transfer import upload
from gpucpd.model.algebra import Factors


@dataclass(frozen=True)
class Constraints:
    """The modes that stay non-negative, and those that do not move."""

    nonneg: tuple[int, ...] = ()
    fixed: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.nonneg or self.fixed)

    def moving(self, order: int) -> list[int]:
        return [mode for mode in range(order) if mode not in self.fixed]

    def binds(self, mode: int) -> bool:
        """Whether a mode's factor cannot be turned freely within a subspace."""
        return mode in self.nonneg or mode in self.fixed

    def project(self, mode: int, factor: Array) -> Array:
        """The nearest allowed factor."""
        return at_least(factor, 0.0) if mode in self.nonneg else factor

    def admit(self, factors: Factors) -> Factors:
        """A nearby allowed model: each column is turned to its better side, and then clipped."""
        xp, result = namespace(factors[0]), list(factors)
        signed = next((n for n in range(len(factors)) if not self.binds(n)), None)
        for n in self.nonneg:
            upside_down = xp.sum(factors[n] * xp.abs(factors[n]), axis=-2, keepdims=True) < 0
            result[n] = at_least(xp.where(upside_down, -factors[n], factors[n]), 0.0)
            if signed is not None:
                result[signed] = xp.where(upside_down, -result[signed], result[signed])
        return result

    def box(self, order: int, like: Array) -> "Box":
        flags = np.array([[n in self.nonneg, n in self.fixed] for n in range(order)])
        both = upload(flags[:, :, None], like)
        return Box(both[:, :1, :], both[:, 1:, :])


class Box(NamedTuple):
    """The same restrictions for Gauss-Newton, on stacked factors `(..., N, I, R)`."""

    bounded: Array
    held: Array

    def blocked(self, x: Array, direction: Array) -> Array:
        """True for the entries that cannot follow `direction`."""
        if is_complex(x):
            return self.held
        return self.held | self.bounded & (x <= 0) & (direction <= 0)

    def project(self, x: Array) -> Array:
        if is_complex(x):
            return x
        return namespace(x).where(self.bounded & (x < 0), 0.0, x)

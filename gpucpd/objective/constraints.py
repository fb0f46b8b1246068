"""Restrictions on the factors: which may move, and how a point is taken back among the allowed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gpucpd.backend.arrays import Array, at_least, is_complex, namespace
from gpucpd.backend.transfer import numpy_dtype, upload
from gpucpd.linalg.small import LinearMap
from gpucpd.model.algebra import Factors
from gpucpd.objective.shapes import held, simplex, symmetry, unimodal
from gpucpd.objective.shapes.shape import Shape


@dataclass(frozen=True)
class Constraints:
    """The modes that stay non-negative, those that do not move, and all that is asked besides."""

    nonneg: tuple[int, ...] = ()
    fixed: tuple[int, ...] = ()
    shapes: Mapping[int, Shape] = field(default_factory=dict)
    ties: tuple[tuple[int, ...], ...] = ()
    """Modes with equal factors. They have equal bounds and shapes too."""

    def __bool__(self) -> bool:
        return bool(self.nonneg or self.fixed or self.is_shaped)

    @property
    def is_shaped(self) -> bool:
        return bool(self.shapes or self.ties)

    @property
    def has_penalties(self) -> bool:
        return any(shape.l1 or shape.smooth for shape in self.shapes.values())

    def unshaped(self) -> "Constraints":
        return Constraints(self.nonneg, self.fixed)

    def with_penalised_held(self) -> "Constraints":
        """Without penalties, and with the columns that had any kept in their directions."""
        shapes = dict(self.shapes)
        for n, shape in self.shapes.items():
            if shape.l1 or shape.smooth:
                shapes[n] = Shape(form=held.whole if self.is_simplex(n) else held.but_for_length)
        return replace(self, shapes=shapes)

    def moving(self, order: int) -> list[int]:
        return [mode for mode in range(order) if mode not in self.fixed]

    def blocks(self, order: int) -> list[tuple[int, ...]]:
        """The modes that move, with those together that move as one."""
        tied = {mode for tie in self.ties for mode in tie}
        return sorted([*self.ties, *((n,) for n in self.moving(order) if n not in tied)])

    def binds(self, mode: int) -> bool:
        """Whether a mode's factor cannot be turned freely within a subspace."""
        is_tied = any(mode in tie for tie in self.ties)
        return mode in self.nonneg or mode in self.fixed or mode in self.shapes or is_tied

    def is_simplex(self, mode: int) -> bool:
        return mode in self.shapes and self.shapes[mode].form is simplex.nearest

    def may_flip(self, mode: int) -> bool:
        """Whether a column of the opposite sign would be allowed too."""
        shape = self.shapes.get(mode, Shape())
        is_upright = shape.form is unimodal.nearest or shape.known is not None
        return not (mode in self.nonneg or mode in self.fixed or is_upright)

    def sign_taker(self, order: int) -> int | None:
        """The first mode that can take up the others' signs."""
        return next((n for n, *tie in self.blocks(order) if not tie and self.may_flip(n)), None)

    def project(self, mode: int, factor: Array) -> Array:
        """The nearest factor within the bounds."""
        return at_least(factor, 0.0) if mode in self.nonneg else factor

    def admit(self, factors: Factors) -> Factors:
        """A nearby model within them: each column is turned to its better side and clipped."""
        xp, result, signed = namespace(factors[0]), list(factors), self.sign_taker(len(factors))
        for n in self.nonneg:
            upside_down = xp.sum(factors[n] * xp.abs(factors[n]), axis=-2, keepdims=True) < 0
            result[n] = at_least(xp.where(upside_down, -factors[n], factors[n]), 0.0)
            if signed is not None:
                result[signed] = xp.where(upside_down, -result[signed], result[signed])
        return result

    @property
    def is_box(self) -> bool:
        """Whether Gauss-Newton can keep them all."""
        return not (self.has_penalties or any(shape.form for shape in self.shapes.values()))

    def box(self, order: int, rank: int, like: Array) -> "Box":
        flags = np.zeros((2, order, 1, rank), bool)
        flags[0, list(self.nonneg)], flags[1, list(self.fixed)] = True, True
        for n, shape in self.shapes.items():
            flags[1, n, :, : 0 if shape.known is None else shape.known.shape[1]] = True
        both = upload(flags, like)
        if not self.ties:
            return Box(both[0, ...], both[1, ...])
        means, leaders = np.eye(order, dtype=numpy_dtype(like)), np.arange(order)
        for tie in self.ties:
            means[np.ix_(tie, tie)], leaders[list(tie)] = 1 / len(tie), tie[0]
        return Box(both[0, ...], both[1, ...], upload(means, like), upload(leaders, like))


class Box(NamedTuple):
    """The same restrictions for Gauss-Newton, on stacked factors `(..., N, I, R)`."""

    bounded: Array
    held: Array
    means: Array | None = None
    """Averages the modes of each tie."""
    leaders: Array | None = None
    """For each mode, the first of its tie."""

    def restriction(self, x: Array, descent: Array) -> LinearMap:
        """The projection on the directions in which `x` can follow `descent`."""
        xp, tied = namespace(x), self._tying(x)
        blocked = self.held
        if not is_complex(x):
            blocked = blocked | self.bounded & (x <= 0) & (tied(descent) <= 0)
        free = xp.astype(~blocked, x.dtype)
        return lambda direction: free * tied(direction)

    def project(self, x: Array) -> Array:
        if is_complex(x):
            return x
        return namespace(x).where(self.bounded & (x < 0), 0.0, x)

    def _tying(self, x: Array) -> LinearMap:
        if self.means is None:
            return lambda direction: direction
        xp, means = namespace(x), self.means
        sign = symmetry.signs(x, xp.take(x, self.leaders, axis=-3))
        by_mode = (*x.shape[:-2], -1)
        return lambda d: sign * xp.reshape(means @ xp.reshape(sign * d, by_mode), x.shape)

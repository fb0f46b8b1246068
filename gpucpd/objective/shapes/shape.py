"""All that is asked of one mode's factor, and a step towards its best by ADMM.

A penalty is that of the unit column times the component's squared weight. So scale cannot escape it
into another mode, and weak components are shaped as much as strong ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from gpucpd.backend.arrays import Array, at_least, identity, namespace, sum_squares, tiny
from gpucpd.backend.transfer import Host, numpy_dtype, upload
from gpucpd.linalg.small import equilibrated_inverse
from gpucpd.model.algebra import unit_columns
from gpucpd.objective.equations import LEAST_LEFT, Equations, times
from gpucpd.objective.shapes import sparsity
from gpucpd.objective.shapes.smoothness import Smoother

Form: TypeAlias = Callable[[Array, Array, Array, bool], Array]
"""From a factor, a metric, an allowed factor near it and `nonneg`, to the nearest allowed one."""

# ADMM's ρ over the metric, and its steps. Less than this, and a peak hops between two places.
_RHO, _STEPS = 0.5, 3


@dataclass(frozen=True, eq=False)
class Shape:
    nonneg: bool = False
    form: Form | None = None
    l1: float = 0.0
    smooth: float = 0.0
    coords: Host | None = None
    """The place of each row, for what depends on their order."""
    known: Host | None = None
    """The first columns, but for their lengths."""


class Shaper:
    """A shape, with its arrays beside `like`."""

    def __init__(self, shape: Shape, rank: int, like: Array) -> None:
        self.shape, self._smoother, self._sorting, self.is_known = shape, None, None, None
        if (coords := shape.coords) is not None:
            if (np.diff(order := np.argsort(coords, kind="stable")) != 1).any():
                self._sorting = upload(order, like), upload(np.argsort(order), like)
            if shape.smooth and len(coords) > 2:
                self._smoother = Smoother(coords[order], shape.smooth / _RHO, like)
        if shape.known is not None:
            count = shape.known.shape[1]
            padded = np.pad(unit_columns(shape.known)[1], [(0, 0), (0, rank - count)])
            self.known = upload(padded.astype(numpy_dtype(like)), like)
            self.is_known = upload(np.arange(rank) < count, like)

    def duals(self, factor: Array) -> list[Array]:
        return [namespace(factor).zeros_like(factor) for _ in range(2 if self._smoother else 1)]

    def allowed(self, factor: Array, metric: Array, near: Array) -> Array:
        """The nearest factor that keeps the constraints, with the known columns of `near`."""
        nonneg, form = self.shape.nonneg, self.shape.form
        if form:
            factor = self._in_order(lambda rows: form(rows, metric, near, nonneg), factor)
        elif nonneg:
            factor = at_least(factor, 0.0)
        return self._with_known(factor, near)

    def smoothed(self, factor: Array) -> Array:
        return self._in_order(self._smoother.shrunk, factor) if self._smoother else factor

    def roughness(self, factor: Array) -> Array | None:
        """The penalties of the unit columns, `(..., 1, R)`, if there are any."""
        terms = [self.shape.l1 * sparsity.penalty(factor)] if self.shape.l1 else []
        if self._smoother:
            xp, sorting = namespace(factor), self._sorting
            ordered = xp.take(factor, sorting[0], axis=-2) if sorting else factor
            terms.append(self.shape.smooth * self._smoother.penalty(ordered))
        if not terms:
            return None
        return self._with_known(
            sum(terms) / (sum_squares(factor.mT)[..., None, :] + tiny(factor)), 0.0
        )

    def step(
        self,
        equations: Equations,
        factor: Array,
        metric: Array,
        duals: list[Array],
        is_for_counts: bool,
    ) -> tuple[Array, list[Array]]:
        """A better factor, and the multipliers."""
        xp, (descent, matrix) = namespace(factor), equations
        if is_for_counts:  # a zero must be free to rise with its neighbours
            matrix = equations.repelled(
                factor + 0.01 * xp.mean(factor, axis=-2, keepdims=True)
            ).matrix
        eye = identity(factor.shape[-1], factor)
        if self.is_known is not None:
            matrix = xp.where(self.is_known[:, None] | self.is_known, matrix * eye, matrix)
        damped = Equations(descent, matrix).damped(len(duals) * _RHO * metric)
        inverse = equilibrated_inverse(damped.matrix)

        def constrained(wanted: Array) -> Array:
            if is_for_counts:
                wanted = xp.maximum(wanted, LEAST_LEFT * factor)
            allowed = self.allowed(wanted, metric, factor)
            if self.shape.l1:
                allowed = self._with_known(sparsity.shrunk(allowed, self.shape.l1 / _RHO), factor)
            return allowed

        # The multipliers are kept in units in which no column's scale shows.
        scale, splits = xp.sqrt(metric), [constrained, self.smoothed][: len(duals)]
        slacks, copies = [dual / scale for dual in duals], [factor] * len(duals)
        for _ in range(_STEPS):
            pull = sum(copy - slack - factor for copy, slack in zip(copies, slacks, strict=True))
            step = times(descent + _RHO * metric * pull, inverse)
            wanted = [self._with_known(factor + step + slack, factor) for slack in slacks]
            copies = [split(each) for split, each in zip(splits, wanted, strict=True)]
            slacks = [each - copy for each, copy in zip(wanted, copies, strict=True)]
        return copies[0], [slack * scale for slack in slacks]

    def _with_known(self, factor: Array, known: Array) -> Array:
        if self.is_known is None:
            return factor
        return namespace(factor).where(self.is_known, known, factor)

    def _in_order(self, function: Callable[[Array], Array], factor: Array) -> Array:
        if self._sorting is None:
            return function(factor)
        take = namespace(factor).take
        return take(function(take(factor, self._sorting[0], axis=-2)), self._sorting[1], axis=-2)

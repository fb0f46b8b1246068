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
from gpucpd.objective.equations import LEAST_LEFT, NEGLIGIBLE, Equations, times
from gpucpd.objective.shapes import sparsity
from gpucpd.objective.shapes.smoothness import Smoother

Form: TypeAlias = Callable[[Array, Array, Array, bool], Array]
"""From a factor, a metric, an allowed factor near it and `nonneg`, to the nearest allowed one."""

# ADMM's ρ over the metric, and its steps.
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

    def __init__(self, shape: Shape, rank: int, like: Array, is_for_counts: bool) -> None:
        self.is_for_counts = is_for_counts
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
        self, equations: Equations, factor: Array, metric: Array, duals: list[Array], caution: Array
    ) -> tuple[Array, list[Array]]:
        """A better factor, and the multipliers. `caution` multiplies the constraints' ρ."""
        xp, (descent, matrix), least = namespace(factor), equations, None
        if self.is_for_counts:  # a zero must be free to rise with its neighbours
            lifted = factor + 0.01 * xp.mean(factor, axis=-2, keepdims=True)
            matrix, least = equations.repelled(lifted).matrix, LEAST_LEFT * factor
            least = xp.where(least < NEGLIGIBLE * xp.max(least, axis=-2, keepdims=True), 0.0, least)
        if self.is_known is not None:
            apart = matrix * identity(factor.shape[-1], factor)
            matrix = xp.where(self.is_known[:, None] | self.is_known, apart, matrix)
        rhos = [_RHO * caution * metric, _RHO * metric][: len(duals)]
        inverse = equilibrated_inverse(Equations(descent, matrix).damped(sum(rhos)).matrix)

        def constrained(wanted: Array) -> Array:
            if least is not None:
                wanted = xp.maximum(wanted, least)
            allowed = self.allowed(wanted, metric, factor)
            if not self.shape.l1:
                return allowed
            shrunk = sparsity.shrunk(allowed, self.shape.l1 / _RHO / caution)
            return self._with_known(shrunk, factor)

        # The multipliers are kept in units in which no column's scale shows.
        scales, splits = [rho / xp.sqrt(metric) for rho in rhos], [constrained, self.smoothed]
        slacks = [dual / scale for dual, scale in zip(duals, scales, strict=True)]
        copies, each = [factor] * len(duals), range(len(duals))
        for _ in range(_STEPS):
            pull = sum(rhos[k] * (copies[k] - slacks[k] - factor) for k in each)
            best = factor + times(descent + pull, inverse)
            for k in each:
                wanted = self._with_known(best + slacks[k], factor)
                copies[k] = splits[k](wanted)
                slacks[k] = wanted - copies[k]
        return copies[0], [slacks[k] * scales[k] for k in each]

    def _with_known(self, factor: Array, known: Array) -> Array:
        if self.is_known is None:
            return factor
        return namespace(factor).where(self.is_known, known, factor)

    def _in_order(self, function: Callable[[Array], Array], factor: Array) -> Array:
        if self._sorting is None:
            return function(factor)
        take = namespace(factor).take
        return take(function(take(factor, self._sorting[0], axis=-2)), self._sorting[1], axis=-2)

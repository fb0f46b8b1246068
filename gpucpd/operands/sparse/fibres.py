"""A run of a sparse tensor's fibres, and what is computed on one. Sums over runs give the whole.

Here a factor is a plain matrix `(I_n, columns)`, already conjugated where it must be.
"""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gpucpd.backend import sparse
from gpucpd.backend.arrays import Array, conj, contiguous, namespace, real, zeros
from gpucpd.backend.transfer import Host, Place
from gpucpd.linalg import polynomial
from gpucpd.model.algebra import hadamard, kronecker_rows
from gpucpd.operands.sparse.sorting import Sorted

Matrices = Mapping[int, Array]

# The entries that are given a row each at a time, so that these stay in the cache.
_STRETCH = 2**13


class Fibres:
    """The fibres are the rows of a CSR matrix, whose product with one factor serves every mode."""

    def __init__(self, entries: Sorted, shape: Sequence[int], place: Place) -> None:
        from scipy.sparse import csc_array

        self.entries, self.shape, self.place, self.leaf = entries, shape, place, entries.leaf
        count, values, matrix = len(entries.starts) - 1, entries.values, self._on_host()
        self.at = _put(entries.at, place)
        ones, each = np.ones(count, values.dtype), np.arange(count + 1, dtype=entries.starts.dtype)
        self._sums = {
            n: sparse.filler(csc_array((ones, at, each), (shape[n], count)), place)(place.put(ones))
            for n, at in entries.at.items()
        }
        self._fillers = sparse.filler(matrix, place), sparse.filler(matrix.T, place)
        self._located = None if place.is_host else self._locate()
        self._fill(self._located[0] if self._located else values)

    def with_values(self, values: Host) -> "Fibres":
        return type(self)(self.entries._replace(values=values), self.shape, self.place)

    def holding(self, values: Array) -> "Fibres":
        """With other values that are in place already, at no cost, and for MTTKRPs alone."""
        other = copy.copy(self)
        other.entries = self.entries._replace(values=values)
        other._fill(values)
        return other

    def _fill(self, values: Array) -> None:
        self.matrix, transposed = (fill(values) for fill in self._fillers)
        self._sums = self._sums | {self.leaf: transposed}

    def along(self, factors: Matrices) -> Array:
        """Each fibre contracted with each component."""
        return sparse.product(self.matrix, factors[self.leaf])

    def mttkrp(self, factors: Matrices, mode: int, along: Array | None = None) -> Array:
        """`along` spares the pass over the entries, if it is known."""
        rows = self._rows(factors, but=mode)
        if mode != self.leaf:
            rows.append(self.along(factors) if along is None else along)
        for other in rows[1:]:
            rows[0] *= other
        return sparse.product(self._sums[mode], rows[0])

    def along_line(self, factors: Matrices, steps: Matrices) -> Array:
        """The coefficients in μ of the contraction with `factors + μ steps`, for each column."""
        xp, terms = self.place.xp, [self.along(factors), self.along(steps)]
        for line in zip(self._rows(factors), self._rows(steps), strict=True):
            terms = polynomial.multiply(terms, line, xp.multiply)
        return xp.stack([xp.sum(term, axis=0) for term in terms], axis=-1)

    def project(self, bases: Matrices) -> Array:
        """The coordinates in a basis for each mode."""
        xp, along, rows = self.place.xp, self.along(bases), self._rows(bases)
        sizes = [row.shape[1] for row in rows]
        step = max(64 * _STRETCH // math.prod(sizes), 1)
        core = sum(
            kronecker_rows([row[part, :] for row in rows]).mT @ along[part, :]
            for part in _stretches(along.shape[0], step)
        )
        return xp.moveaxis(xp.reshape(core, (*sizes, along.shape[1])), -1, self.leaf)

    def gram(self) -> Host:
        """That of the leaf's unfolding, on the host."""
        matrix = self._on_host()
        return np.asarray((matrix.T @ matrix.conj()).toarray())

    def gram_times(self, vectors: Array) -> Array:
        return sparse.product(self._sums[self.leaf], conj(self.along({self.leaf: conj(vectors)})))

    def squares(self, factors: Matrices, starts: int) -> Array:
        """Σ|entry − model|² and Σ|model|² over the entries, for each of several models."""
        xp = self.place.xp
        total = 0.0
        for values, model in self._at_entries(factors, starts):
            both = xp.stack([values[:, None] - model, model])
            total = total + xp.sum(real(conj(both) * both), axis=1)
        return total

    def residual(self, factors: Matrices) -> Array:
        """Entry − model at each entry."""
        parts = [values - model[:, 0] for values, model in self._at_entries(factors, 1)]
        return self.place.xp.concat(parts)

    def with_model(self, factors: Matrices, starts: int) -> tuple[Array, Array]:
        """The entries, and each of several models at them: `(starts, entries)`."""
        values, models = zip(*self._at_entries(factors, starts), strict=True)
        return self.place.xp.concat(values), contiguous(self.place.xp.concat(models).T)

    def _at_entries(self, factors: Matrices, starts: int) -> Iterator[tuple[Array, Array]]:
        xp, (values, columns, fibres) = self.place.xp, self._located or self._locate()
        count, shared = values.shape[0], hadamard(self._rows(factors))
        for part in _stretches(count, _STRETCH if self.place.is_host else count + 1):
            terms = xp.take(shared, fibres[part], axis=0)
            terms *= xp.take(factors[self.leaf], columns[part], axis=0)
            terms = xp.reshape(terms, (terms.shape[0] * starts, terms.shape[1] // starts))
            sums = terms @ (
                1 + zeros((terms.shape[1],), terms)
            )  # a product is quicker than a short sum
            yield values[part], xp.reshape(sums, (sums.shape[0] // starts, starts))

    def _on_host(self) -> Any:
        from scipy.sparse import csr_array

        _, values, columns, starts, _ = self.entries
        return csr_array((values, columns, starts), (len(starts) - 1, self.shape[self.leaf]))

    def _locate(self) -> tuple[Array, Array, Array]:
        starts = self.entries.starts
        fibres = np.repeat(np.arange(len(starts) - 1, dtype=starts.dtype), np.diff(starts))
        put = self.place.put
        return put(self.entries.values), put(self.entries.columns), put(fibres)

    def _rows(self, factors: Matrices, but: int | None = None) -> list[Array]:
        """For each fibre, its row of each factor but the leaf's. They are copies."""
        return [namespace(at).take(factors[n], at, axis=0) for n, at in self.at.items() if n != but]


def runs(entries: Sorted, most_fibres: int, most_entries: int) -> Iterator[Sorted]:
    """Views of consecutive fibres, within both limits as far as whole fibres allow."""
    first, starts = 0, entries.starts
    if len(starts) == 1:
        yield entries
    while first < len(starts) - 1:
        by_entries = int(np.searchsorted(starts, int(starts[first]) + most_entries))
        stop = min(first + most_fibres, by_entries, len(starts) - 1)
        span = slice(starts[first], starts[stop])
        at = {n: index[first:stop] for n, index in entries.at.items()}
        own = starts[first : stop + 1] - starts[first]
        yield Sorted(entries.leaf, entries.values[span], entries.columns[span], own, at)
        first = stop


def _stretches(count: int, step: int) -> Iterator[slice]:
    """At least one, which may be empty."""
    return (slice(first, min(first + step, count)) for first in range(0, max(count, 1), step))


def _put(arrays: Mapping[int, Host], place: Place) -> dict[int, Any]:
    return {n: place.put(array) for n, array in arrays.items()}

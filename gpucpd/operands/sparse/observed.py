"""A tensor of which only the listed cells are known."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpucpd.backend.arrays import Array, namespace
from gpucpd.backend.transfer import Host, numpy_dtype, real_dtype, to_host, upload
from gpucpd.model.algebra import Factors
from gpucpd.operands.gapped import Gapped
from gpucpd.operands.operand import Operand
from gpucpd.operands.sparse.fibres import Fibres, Matrices
from gpucpd.operands.sparse.operand import Sparse, as_matrix

# Up to this size a Gram matrix is formed, and taken apart whole.
_FORMED = 300

# Where cells are clipped, over their root mean square.
_CLIP = 0.5


class Observed(Gapped, Sparse):
    def __init__(self, operand: Operand, coverage: Sequence[Host]) -> None:
        super().__init__(operand, coverage)
        self._pattern = Sparse.of(self.source.revalued(_ones, numpy_dtype(self.like)))

    @property
    def pattern(self) -> Operand:
        return self._pattern

    def in_type(self, dtype: np.dtype[Any]) -> Operand:
        return Observed(super().in_type(dtype), self.coverage)

    def magnitudes(self) -> "Observed":
        source = self.source.revalued(_magnitudes, real_dtype(self.like))
        return Observed(Sparse.of(source, self.energy), self.coverage)

    def distance(self, factors: Factors) -> Array:
        return namespace(self.like).sqrt(self._squares(factors)[0])

    def residual(self, factors: Factors) -> "Observed":
        """What a model with one start leaves of the known cells."""
        matrices = {n: as_matrix(factor) for n, factor in enumerate(factors)}
        source = self.source.revalued(partial(_residual, matrices), numpy_dtype(self.like))
        return Observed(Sparse.of(source, self.distance(factors) ** 2), self.coverage)

    def projected_residual(self, factors: Factors, bases: Mapping[int, Array]) -> Array:
        return self.residual(factors).project(bases)

    def filled(self, factors: Factors, unbiased: bool = False) -> Operand:
        raise TypeError("a tensor with so few observed cells is never filled")

    def principal_axes(self, mode: int, count: int, rng: np.random.Generator) -> Array:
        """Of the complete tensor, as far as the known cells show them: `(1, I_n, count)`.

        The Gram matrix's diagonal is left out. It counts each cell with itself, and so outweighs
        the pairs of cells in one fibre by the inverse of the observed share (Montanari and Sun).
        Cells are clipped, or each axis would follow one pair of large ones.
        """
        from scipy.sparse.linalg import LinearOperator, eigsh

        size, dtype = self.shape[mode], numpy_dtype(self.like)
        typical = (to_host(self.energy).item() / self.source.count) ** 0.5
        clip = partial(clipped_values, _CLIP * typical or 1.0, 1.0)
        unfolding = Sparse.of(self.source.revalued(clip, dtype)).unfolding(mode)
        if size <= max(_FORMED, 2 * count):
            gram = unfolding.total(Fibres.gram)
            axes = np.linalg.eigh(gram - np.diag(gram.diagonal()))[1][:, -count:]
        else:
            diagonal = unfolding.total(_slice_energies)

            def times(vector: Host) -> Host:
                column = upload(vector.reshape(-1, 1).astype(dtype), self.like)
                product = to_host(unfolding.total(lambda part: part.gram_times(column)))
                return np.asarray(product[:, 0] - diagonal * vector.ravel())

            matrix, start = LinearOperator((size, size), times, dtype=dtype), rng.random(size)
            # The shift keeps ARPACK going where no two cells share a fibre.
            shifted = matrix + LinearOperator((size, size), lambda v: diagonal.mean() * v)
            axes = eigsh(shifted, count, which="LA", v0=start, tol=1e-2)[1]
        return upload(np.ascontiguousarray(axes[None], dtype), self.like)


def _ones(part: Fibres) -> Host:
    return np.ones_like(part.entries.values)


def _magnitudes(part: Fibres) -> Host:
    return np.asarray(np.abs(part.entries.values))


def clipped_values(bound: float, boost: float, part: Fibres) -> Host:
    values = part.entries.values
    return np.asarray(values * (boost * bound / np.maximum(np.abs(values), bound)))


def _residual(factors: Matrices, part: Fibres) -> Host:
    return to_host(part.residual(factors))


def _slice_energies(part: Fibres) -> Host:
    _, values, columns, _, _ = part.entries
    return np.bincount(columns, np.abs(values) ** 2, part.shape[part.leaf])

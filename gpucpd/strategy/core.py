"""A smaller or handier stand-in for the tensor, and the way of a model between the two."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpucpd.backend.arrays import Array, adjoint, contiguous, namespace, on_host
from gpucpd.backend.transfer import HOST, Place, numpy_dtype, to_host, upload
from gpucpd.linalg.small import eigh
from gpucpd.model.algebra import Factors
from gpucpd.operands import products
from gpucpd.operands.copies import copied
from gpucpd.operands.dense import as_operand
from gpucpd.operands.kernels import energy_of
from gpucpd.operands.lifted import Lifted
from gpucpd.operands.operand import Operand
from gpucpd.solvers.fit import Fit
from gpucpd.strategy import thresholds


def suits_host(members: int, cells: int) -> bool:
    return members * (cells + thresholds.CELLS_PER_MEMBER) <= thresholds.HOST_CELLS


class Core(NamedTuple):
    """T ≈ core ×ₙ basisₙ. The core's errors are those of the expanded model on T itself."""

    operand: Operand
    bases: dict[int, Array]
    """`(members, I_n, K_n)` with orthonormal columns, for the modes that are compressed."""
    like: Array
    """The tensor's type and place, which the bases share and the core need not."""
    passes: Sequence[tuple[int, ...]] = ()
    """The runs of modes whose bases came from one pass each, the least well informed first."""

    @classmethod
    def whole(cls, operand: Operand) -> "Core":
        """The tensor itself; or, if it is too small even to be compressed, a copy on the host."""
        core = cls(operand, {}, operand.like)
        if (
            operand.is_dense
            and operand.cells < thresholds.LEAST_COMPRESSED
            and suits_host(operand.members, operand.cells)
        ):
            return core.copy(numpy_dtype(operand.like), operand.source.workspace)
        return core

    def expand(self, factors: Factors) -> Factors:
        return [
            self.bases[n][:, None, ...] @ factor if n in self.bases else factor
            for n, factor in enumerate(_beside(factor, self.like) for factor in factors)
        ]

    def reduce(self, factors: Factors) -> Factors:
        reduced = (
            adjoint(self.bases[n])[:, None, ...] @ factor if n in self.bases else factor
            for n, factor in enumerate(factors)
        )
        return [_beside(factor, self.operand.like) for factor in reduced]

    def expand_fit(self, fit: Fit) -> Fit:
        return fit._replace(factors=self.expand(fit.factors))

    def copy(self, dtype: np.dtype[Any], workspace: int) -> "Core":
        """In memory in this type, and on the host if it is small."""
        operand = self.operand
        place = HOST if suits_host(operand.members, operand.cells) else Place.of(operand.like)
        return self._replace(operand=copied(operand, dtype, place, workspace))

    def lifted(self, modes: Collection[int]) -> "Core":
        """With these modes at their full length."""
        if not (
            own := {n: _beside(b, self.operand.like) for n, b in self.bases.items() if n in modes}
        ):
            return self
        others = {n: basis for n, basis in self.bases.items() if n not in modes}
        return self._replace(operand=Lifted(self.operand, own), bases=others)

    def trimmed(self, least_squared_error: float) -> "Core":
        """Turned to each mode's principal axes, and without those that hold next to nothing.

        The core must be in memory.
        """
        operand, bases = self.operand, dict(self.bases)
        cells = operand.cells_in_memory()
        for n, size in sorted(enumerate(operand.shape), key=lambda mode: -mode[1]):
            matrix = products.unfold(cells, [n])
            if size > 2 * matrix.shape[-1]:
                continue
            values, vectors = eigh(matrix @ adjoint(matrix))
            tails = np.cumsum(to_host(values), axis=-1).max(axis=0)
            spare = int((tails[:-1] < thresholds.TRIMMED_SHARE * least_squared_error).sum())
            axes = contiguous(vectors[..., spare:])
            cells = products.fold(adjoint(axes) @ matrix, n, cells.shape)
            axes = _beside(axes, self.like)
            bases[n] = bases[n] @ axes if n in bases else axes
        cells = contiguous(cells)
        lost = namespace(cells).abs(operand.energy - energy_of(cells, 1)[:, None])
        trimmed = as_operand(cells, operand.energy, lost, operand.source.workspace)
        return self._replace(operand=trimmed, bases=bases)


def _beside(array: Array, like: Array) -> Array:
    """In the type and place of `like`."""
    if on_host(array) == on_host(like):
        return namespace(like).astype(array, like.dtype, copy=False)
    return upload(to_host(array).astype(numpy_dtype(like)), like)

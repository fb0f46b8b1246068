"""A working copy of an operand: in memory, perhaps in single precision, perhaps on the host."""

from functools import partial
from typing import Any

import numpy as np

from gpucpd.backend.arrays import Array, contiguous, namespace, real
from gpucpd.backend.transfer import Place, numpy_dtype, real_dtype, to_host
from gpucpd.operands.blocks import Block, Piece
from gpucpd.operands.dense import Dense, operand_on
from gpucpd.operands.masked import Masked
from gpucpd.operands.operand import Operand
from gpucpd.operands.source import ELEMENTWISE
from gpucpd.operands.sparse.operand import Sparse


def single_precision(like: Array) -> np.dtype[Any]:
    return np.dtype(np.complex64 if numpy_dtype(like).kind == "c" else np.float32)


def copied(operand: Operand, dtype: np.dtype[Any], place: Place, workspace: int) -> Operand:
    """In one pass, or in none if it is a scaled copy in that type already."""
    if isinstance(operand, Sparse):
        return operand if numpy_dtype(operand.like) == dtype else operand.in_type(dtype)
    source, norm = operand.source, operand.norm
    if isinstance(source, Dense) and numpy_dtype(source.like) == dtype and norm is None:
        values, observed, _, weights = source.whole
    else:
        # The cells are scaled before they are narrowed, which could overflow.
        kernel = partial(_narrowed, dtype, None if norm is None else 1 / norm)
        values, *beside = source.run(kernel, ELEMENTWISE / 2)
        observed = beside[0] != 0 if beside else None
        weights = beside[1] if len(beside) > 1 else None
    values, observed, weights = (
        a if a is None else contiguous(place.put(a)) for a in (values, observed, weights)
    )
    energy, lost = (
        a if a is None else place.put(to_host(a).astype(real_dtype(values)))
        for a in (operand.energy, operand.lost)
    )
    copy = operand_on(
        Dense(values, observed, workspace, weights), operand.layout, None, energy, lost
    )
    return Masked(copy, operand.coverage) if operand.has_gaps else copy


def _narrowed(dtype: np.dtype[Any], scale: Array | None, block: Block) -> list[Piece]:
    values, xp = block.values, namespace(block.values)
    if scale is not None:
        scale = scale[block.tile[0]] if block.tile else scale
        values = values * xp.reshape(scale, (-1,) + (1,) * (values.ndim - 1))
    arrays = [xp.astype(values, Place.of(values).dtype(dtype))]
    if block.observed is not None:
        arrays.append(xp.astype(block.observed, xp.uint8))
    if block.weights is not None:
        arrays.append(xp.astype(block.weights, real(arrays[0]).dtype))
    return [Piece(array, tuple(range(values.ndim - 1))) for array in arrays]

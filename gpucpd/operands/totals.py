"""Sums of functions of each cell and the model there, over slices and over the whole tensor."""

import numpy as np

from gpucpd.backend.arrays import Array, real, zeros
from gpucpd.backend.transfer import Host, real_dtype, to_host, upload
from gpucpd.model.algebra import Factors
from gpucpd.operands.cellwise import CellFunction
from gpucpd.operands.operand import Operand


def slice_totals(
    operand: Operand,
    function: CellFunction,
    scale: Array,
    factors: Factors,
    mode: int,
    weighted: bool = True,
) -> list[Array]:
    """`(members, starts, I_n)` for each of the function's arrays."""
    ones = [zeros((*factor.shape[:-1], 1), factor) + 1 for factor in factors]
    totals = operand.cellwise(function, scale, factors, mode, [ones], weighted)
    return [real(total[..., 0]) for total in totals]


def cell_totals(
    operand: Operand,
    function: CellFunction,
    scale: Host | None = None,
    factors: Factors | None = None,
    weighted: bool = True,
) -> list[Host]:
    """`(members, starts)` for each of them, on the host. By default the model is zero."""
    like, members = operand.like, operand.members
    scale = np.ones((members, 1)) if scale is None else scale
    factors = factors or [zeros((members, 1, size, 1), like) for size in operand.shape]
    longest = int(np.argmax(operand.shape))  # whose slices' sums are the shortest
    placed = upload(scale.astype(real_dtype(like)), like)
    totals = slice_totals(operand, function, placed, factors, longest, weighted)
    return [to_host(total).sum(axis=-1, dtype=float) for total in totals]

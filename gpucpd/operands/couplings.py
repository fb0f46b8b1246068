"""How the rows of two modes meet in the observed cells, for error bars."""

from collections.abc import Sequence

import numpy as np

from gpucpd.backend.transfer import Host, numpy_dtype, to_host, upload
from gpucpd.model.algebra import hadamard
from gpucpd.operands.blocks import Block
from gpucpd.operands.gapped import gapped
from gpucpd.operands.masked import Derived
from gpucpd.operands.operand import Operand
from gpucpd.operands.sparse.operand import Sparse

_ENTRIES_AT_A_TIME = 2**15


def couplings(operand: Operand, factors: Sequence[Host], weighted: bool, n: int, m: int) -> Host:
    """`(I_n, I_m, R, R)`: Σ weight × the products of all other modes' columns in pairs."""
    rank, shape = factors[0].shape[1], (operand.shape[n], operand.shape[m])
    pairs = {
        k: (f[:, :, None] * f[:, None, :]).reshape(len(f), -1)
        for k, f in enumerate(factors)
        if k not in (n, m)
    }
    if isinstance(operand, Sparse):
        return _of_entries(operand, pairs, n, m, rank).reshape(*shape, rank, rank)
    if weighted:
        pattern = Operand(Derived(operand.source, _weights), operand.layout, None)
    else:
        pattern = gapped(operand).pattern
    if not pairs:
        cells = to_host(pattern.cells_in_memory())[0].transpose(n, m).astype(float)
        return np.broadcast_to(cells[..., None, None], (*shape, rank, rank))
    like = operand.like
    placed = {k: upload(p.astype(numpy_dtype(like))[None, None], like) for k, p in pairs.items()}
    values = to_host(pattern.contract(placed).arranged([n, m]))[0, 0].astype(float)
    return np.reshape(np.moveaxis(values, 0, -1), (*shape, rank, rank))


def _weights(block: Block) -> Host | None:
    return block.weights


def _of_entries(operand: Sparse, pairs: dict[int, Host], n: int, m: int, rank: int) -> Host:
    indices = operand.source.listed().indices
    totals = np.zeros((operand.shape[n], operand.shape[m], rank**2))
    for first in range(0, len(indices[0]), _ENTRIES_AT_A_TIME):
        at = [index[first : first + _ENTRIES_AT_A_TIME] for index in indices]
        np.add.at(totals, (at[n], at[m]), hadamard([1.0, *(p[at[k]] for k, p in pairs.items())]))
    return totals

"""A tensor with its largest cells cut down, so that least squares is not drawn to them."""

from functools import partial

import numpy as np

from gpucpd.backend.arrays import Array, namespace
from gpucpd.backend.transfer import Host, numpy_dtype, real_dtype, to_host, upload
from gpucpd.operands.blocks import Block
from gpucpd.operands.masked import Derived, Masked
from gpucpd.operands.operand import Operand
from gpucpd.operands.sparse.observed import Observed, clipped_values
from gpucpd.operands.sparse.operand import Sparse
from gpucpd.operands.totals import cell_totals

# The bounds that are tried, over the cells' root mean square, which outliers may have swollen.
_BOUNDS = np.concatenate([8.0 ** np.arange(-4, 0), 2.0 ** np.arange(-2, 4)]).tolist()


def clipped(operand: Operand, share: float) -> tuple[Operand, Host]:
    """With at most this share of the non-zeros cut, at norm 1; and its norm, `(members, 1)`."""
    typical = (operand.share * float(operand.cells) + 1) ** -0.5
    nonzero, *above = cell_totals(operand, _exceeding, typical, weighted=False)
    too_low = (np.array(above) > share * nonzero).sum(axis=0).clip(max=len(_BOUNDS) - 1)
    bound, like = typical * np.take(_BOUNDS, too_low), operand.like
    (energy,) = cell_totals(operand, _clipped_energy, bound, weighted=False)
    norm, dtype = np.sqrt(np.where(energy > 0, energy, 1)), real_dtype(like)
    if isinstance(operand, Observed):
        values = partial(clipped_values, bound.item(), 1 / norm.item())
        source = operand.source.revalued(values, numpy_dtype(like))
        return Observed(Sparse.of(source, operand.energy), operand.coverage), norm
    stored = 1 if operand.norm is None else to_host(operand.norm)
    cells = partial(_clipped, upload((bound[:, 0] * stored).astype(dtype), like))
    source_norm = upload((norm[:, 0] * stored).astype(dtype), like)
    whole = Operand(
        Derived(operand.source, cells, True), operand.layout, source_norm, operand.energy
    )
    return Masked(whole, operand.coverage) if operand.has_gaps else whole, norm


def _exceeding(x: Array, m: Array, scale: Array) -> list[Array]:
    xp, sizes = namespace(m), abs(x) + abs(m)
    return [xp.astype(sizes > bound * scale, m.dtype) for bound in (0, *_BOUNDS)]


def _clipped_energy(x: Array, m: Array, bound: Array) -> list[Array]:
    return [m + namespace(m).minimum(abs(x), bound) ** 2]


def _clipped(bound: Array, block: Block) -> Array:
    xp, values = namespace(block.values), block.values
    bound = xp.reshape(
        bound[block.tile[0]] if block.tile else bound, (-1,) + (1,) * (values.ndim - 1)
    )
    return values * (bound / xp.maximum(abs(values), bound))

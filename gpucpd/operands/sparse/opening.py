"""From a list of entries, or a Dask array of such lists, to an operand of norm 1."""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpucpd.backend.sparse import listed
from gpucpd.backend.transfer import HOST, Host, Place, to_host, upload
from gpucpd.model.sparse import SparseTensor
from gpucpd.operands.blocks import Block, Piece
from gpucpd.operands.conversion import working_dtype
from gpucpd.operands.fingerprint import checksum_of_entries, checksum_of_gaps
from gpucpd.operands.opened import Survey
from gpucpd.operands.operand import Operand
from gpucpd.operands.source import ELEMENTWISE
from gpucpd.operands.sparse.fibres import Fibres
from gpucpd.operands.sparse.observed import Observed
from gpucpd.operands.sparse.operand import Sparse
from gpucpd.operands.sparse.sources import Scattered, SparseSource, as_listed, local_source

# Up to this size, or with an entry for every few cells, dense products are far quicker than sparse
# ones, and the cells take no more memory than sorting the entries would.
_FEW_CELLS, _CELLS_PER_ENTRY = 2**15, 5

# At this scale no sum of magnitudes overflows.
_SHRINK = 2.0**-64


class Chunks(NamedTuple):
    """A Dask array whose chunks are sparse."""

    array: Any
    is_partial: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = self.array.dtype
        return dtype


def is_better_dense(tensor: SparseTensor) -> bool:
    return tensor.cells <= max(_FEW_CELLS, _CELLS_PER_ENTRY * len(tensor.values))


def compacted(tensor: SparseTensor, modes: Collection[int]) -> tuple[SparseTensor, dict[int, Host]]:
    """Without the empty slices of these modes; and the slices that stay, where some do not."""
    shape, indices, kept = list(tensor.shape), list(tensor.indices), {}
    for n in modes:
        if shape[n] > 4 * len(tensor.values):
            kept[n], indices[n] = np.unique(indices[n], return_inverse=True)
        else:
            is_used = np.zeros(shape[n], bool)
            is_used[indices[n]] = True
            if is_used.all():
                continue
            kept[n] = np.flatnonzero(is_used)
            indices[n] = (np.cumsum(is_used, dtype=np.min_scalar_type(-shape[n] - 1)) - 1)[
                indices[n]
            ]
        kept[n] = kept[n] if len(kept[n]) else np.zeros(1, int)
        shape[n] = len(kept[n])
    return replace(tensor, shape=tuple(shape), indices=tuple(indices)), kept


def survey_entries(data: SparseTensor | Chunks, place: Place, room: int) -> Survey:
    source, dtype = _source(data, place, room), working_dtype(data.dtype)
    norm = _norm(source, dtype)
    source = source.revalued(partial(_divided, norm or 1.0), dtype)
    energy = upload(np.full((1, 1), norm > 0, np.finfo(dtype).dtype), source.like)
    operand, cells = Sparse.of(source, energy), math.prod(data.shape)
    if not data.is_partial or source.count == cells:
        return Survey(operand, np.array([norm]), 0, [])
    counts = [source.total(partial(_counts, n))[None] for n in range(len(data.shape))]
    shares = [count * (count.shape[1] / cells) for count in counts]
    return Survey(Observed(operand, shares), np.array([norm]), cells - source.count, counts)


def listed_cells(operand: Operand, norm: float) -> SparseTensor:
    """The observed cells of one dense tensor in this process; if it has no gaps, the non-zeros."""
    found: list[tuple[list[Host], Host]] = []

    def collect(block: Block) -> list[Piece]:
        observed = to_host(block.observed if operand.has_gaps else block.values)[0]
        at = np.unravel_index(flat := np.flatnonzero(observed), observed.shape)
        origin = [span.start for span in block.tile[1:]] or [0] * len(at)
        found.append(
            ([i + o for i, o in zip(at, origin, strict=True)], to_host(block.values).ravel()[flat])
        )
        return []

    operand.source.run(collect, ELEMENTWISE / 8)
    stored = [np.concatenate(axis) for axis in zip(*(at for at, _ in found), strict=True)]
    indices = tuple(stored[operand.layout.index(n)] for n in range(len(stored)))
    values = np.concatenate([values for _, values in found])
    # The source may hold the cells at another scale than the caller's.
    values = values * (norm / float(to_host(operand.norm)[0]))
    return SparseTensor(operand.shape, indices, values, operand.has_gaps)


def fingerprint_entries(data: SparseTensor | Chunks) -> Host:
    """What `fingerprint` gives for the same tensor with all its cells."""
    source = _source(data, HOST, 0)
    listed_part = source.total(partial(_checksum, data.is_partial))
    if not data.is_partial:
        return np.asarray(listed_part)
    return np.asarray(listed_part + checksum_of_gaps(data.shape, source.like.dtype))


def _checksum(is_partial: bool, part: Fibres) -> Host:
    return checksum_of_entries(as_listed(part), is_partial)


def _source(data: SparseTensor | Chunks, place: Place, room: int) -> SparseSource:
    dtype = working_dtype(data.dtype)
    if isinstance(data, Chunks):
        return Scattered.of(
            data.array, partial(_read_chunk, data.is_partial), np.zeros(0, dtype), room
        )
    return local_source(
        data.shape, data.indices, data.values.astype(dtype, copy=False), place, room
    )


def _read_chunk(is_partial: bool, chunk: Any) -> SparseTensor:
    if (entries := listed(chunk)) is None:
        raise TypeError("the Dask array says that its chunks are sparse, and one is not")
    return without_nan(SparseTensor(*entries[:3], is_partial))


def without_nan(tensor: SparseTensor) -> SparseTensor:
    """Where unlisted cells are missing, a listed NaN is one more of them."""
    if not tensor.is_partial or (known := ~np.isnan(tensor.values)).all():
        return tensor
    indices = tuple(index[known] for index in tensor.indices)
    return replace(tensor, indices=indices, values=tensor.values[known])


def _norm(source: SparseSource, dtype: np.dtype[Any]) -> float:
    unknown, infinite, total, shrunk = source.total(_magnitudes)
    if infinite:
        raise ValueError(f"the tensor has {infinite:.0f} infinite cells; correct them")
    if unknown:
        raise ValueError(
            f"the sparse tensor has {unknown:.0f} NaN among its entries, and is too large to have "
            "both zeros and gaps; drop them, and with mask='stored' all unlisted cells are missing"
        )
    scale = (total if math.isfinite(total) else shrunk) or 1.0
    norm = scale * math.sqrt(source.total(partial(_energy, scale)))
    if not norm < float(np.finfo(dtype).max):
        raise ValueError(f"the tensor's norm overflows {dtype}; divide it by a constant")
    return float(norm)


def _magnitudes(part: Fibres) -> Host:
    sizes = np.abs(part.entries.values)
    if math.isfinite(total := sizes.sum(dtype=float)):
        return np.array([0, 0, total, total * _SHRINK])
    return np.array([np.isnan(sizes).sum(), np.isinf(sizes).sum(), total, (sizes * _SHRINK).sum()])


def _energy(scale: float, part: Fibres) -> float:
    scaled = part.entries.values / np.float64(scale)
    return float(np.sum((scaled * scaled.conj()).real))


def _divided(norm: float, part: Fibres) -> Host:
    return part.entries.values / np.float64(norm)


def _counts(mode: int, part: Fibres) -> Host:
    _, _, columns, starts, at = part.entries
    if mode == part.leaf:
        return np.bincount(columns, minlength=part.shape[mode])
    return np.bincount(at[mode], np.diff(starts), part.shape[mode]).astype(np.int64)

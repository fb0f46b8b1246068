"""The first pass over a tensor: its norm, and through that any gaps, infinities or extreme scale.

An ordinary tensor costs this one pass. Only a norm that is not a safe number brings more.
"""

import math
from typing import Any

import numpy as np

from gpucpd.backend.arrays import namespace, real
from gpucpd.backend.transfer import Host, to_host, upload
from gpucpd.model.sparse import SparseTensor
from gpucpd.operands import kernels
from gpucpd.operands.blocks import Block, Piece
from gpucpd.operands.conversion import Conversion
from gpucpd.operands.masked import Masked
from gpucpd.operands.opened import Survey
from gpucpd.operands.operand import Operand
from gpucpd.operands.source import ELEMENTWISE, NO_TEMPORARIES, Source
from gpucpd.operands.sparse.opening import Chunks, listed_cells, survey_entries
from gpucpd.operands.storage import Storage

# At this scale no sum of magnitudes overflows.
_SHRINK = 2.0**-64

# A large tensor with one cell known in so many is fitted sooner as a list of those. Making the
# list takes the memory of some cells for each.
_LEAST_CELLS_PER_KNOWN, _LEAST_LISTED_CELLS, _CELLS_PER_LISTED = 20, 2**18, 12


def survey(storage: Storage, lists_zeros: bool = False) -> Survey:
    """Open a tensor as an operand of norm 1. With `lists_zeros`, a sparse one if it nearly is."""
    if isinstance(storage.data, SparseTensor | Chunks):
        return survey_entries(storage.data, storage.place, storage.workspace)
    opened = _survey_cells(storage)
    operand, known = opened.operand, opened.operand.cells - opened.missing
    is_plain = operand.members == 1 and storage.weights is None and not storage.chunked
    if not is_plain or operand.cells < _LEAST_LISTED_CELLS:
        return opened
    if lists_zeros and not opened.missing:
        known = int(to_host(operand.source.run(_count_nonzero, ELEMENTWISE / 8)[0])[0])
    is_few = _LEAST_CELLS_PER_KNOWN * known <= operand.cells
    has_room = _CELLS_PER_LISTED * known <= storage.workspace
    if not (is_few and has_room and known):
        return opened
    entries = listed_cells(operand, float(opened.norm[0]))
    found = survey_entries(entries, storage.place, storage.workspace)
    found.operand.source.bytes_read = operand.source.bytes_read
    return found._replace(listed=entries)


def _survey_cells(storage: Storage) -> Survey:
    weighted = storage.weights is not None
    conversion = Conversion(storage.dtype, weighted or storage.mask is not None, weighted=weighted)
    source, energy = _open(storage, conversion)
    if weighted and (bad := int(to_host(source.run(_bad_weights, ELEMENTWISE)[0]).sum())):
        raise ValueError(
            f"cell_weights must be finite and not negative, and for {bad} of the cells it is not"
        )
    if np.isnan(energy).any() and not conversion.gaps:
        conversion = conversion._replace(gaps=True)
        del source  # it may hold a copy of the tensor, and so may the next
        source, energy = _open(storage, conversion)
    if not _is_safe(energy).all() and (scale := _safe_scale(source, energy)) is not None:
        conversion = conversion._replace(scale=scale)
        del source
        source, energy = _open(storage, conversion)

    norm = np.sqrt(energy).astype(float) / (1 if conversion.scale is None else conversion.scale)
    if not (norm < np.finfo(energy.dtype).max).all():
        raise ValueError(f"the tensor's norm overflows {energy.dtype}; divide it by a constant")
    operand = Operand(
        source,
        storage.arrangement.layout,
        upload(np.sqrt(np.where(energy > 0, energy, 1)), source.like),
        upload((energy > 0).astype(energy.dtype)[:, None], source.like),
    )
    if not conversion.gaps:
        return Survey(operand, norm, 0, [])

    stored = [to_host(count) for count in source.run(_count_observed, ELEMENTWISE / 2)]
    counts = [stored[operand.layout.index(mode)] for mode in range(len(stored))]
    if not (missing := math.prod(source.shape) - int(counts[0].sum())):
        return Survey(operand, norm, 0, [])
    shares = [count * count.shape[1] / operand.cells for count in counts]
    return Survey(Masked(operand, shares), norm, missing, counts)


def _open(storage: Storage, conversion: Conversion) -> tuple[Source, Host]:
    source = storage.source(conversion)
    return source, to_host(source.run(kernels.energy, NO_TEMPORARIES)[0])


def _is_safe(energy: Host) -> Host:
    """Whether the squares of cells, and of residuals down to rounding, are ordinary numbers."""
    limits = np.finfo(energy.dtype)
    return np.asarray((limits.tiny / limits.eps**3 < energy) & (energy < limits.max * limits.eps))


def _safe_scale(source: Source, energy: Host) -> Host | None:
    """Powers of two that bring unsafe members near 1; None if they are merely zero."""
    infinite, total, shrunk = map(to_host, source.run(_magnitudes, ELEMENTWISE))
    if infinite.any():
        raise ValueError(
            f"the tensor has {infinite.sum()} infinite cells; correct them, or set them to NaN "
            "so that cpd treats them as missing"
        )
    exponent = np.where(np.isfinite(total), np.frexp(total)[1], np.frexp(shrunk)[1] + 64)
    limits: np.finfo[Any] = np.finfo(energy.dtype)
    exponent = np.where(_is_safe(energy), 0, np.clip(-exponent, limits.minexp, limits.maxexp - 1))
    return np.ldexp(np.ones_like(energy), exponent) if exponent.any() else None


def _magnitudes(block: Block) -> list[Piece]:
    """The number of infinite cells, and Σ|x| at two scales, of which one cannot overflow."""
    xp = namespace(block.values)
    cells = xp.reshape(block.values, (block.values.shape[0], -1))
    return [
        Piece(xp.count_nonzero(~xp.isfinite(cells), axis=1)),
        Piece(real(xp.sum(xp.abs(cells), axis=1))),
        Piece(real(xp.sum(xp.abs(cells * _SHRINK), axis=1))),
    ]


def _bad_weights(block: Block) -> list[Piece]:
    xp = namespace(block.values)
    weights = xp.reshape(block.weights, (block.values.shape[0], -1))
    return [Piece(xp.count_nonzero(~xp.isfinite(weights) | (weights < 0), axis=1))]


def _count_nonzero(block: Block) -> list[Piece]:
    xp = namespace(block.values)
    return [Piece(xp.count_nonzero(xp.reshape(block.values, (1, -1)), axis=1))]


def _count_observed(block: Block) -> list[Piece]:
    xp, order = namespace(block.values), block.values.ndim - 1
    counts, pieces = xp.astype(block.observed, xp.int32), []
    for mode in range(order):
        if later := tuple(range(2, counts.ndim)):
            by_slice = xp.sum(counts, axis=later, dtype=xp.int64)
        else:
            by_slice = xp.astype(counts, xp.int64)
        pieces.append(Piece(by_slice, (mode,)))
        counts = xp.sum(counts, axis=1, dtype=xp.int32)
    return pieces

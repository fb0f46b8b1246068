"""A checksum of a tensor that is the same however it is stored, cut into blocks or scheduled.

It is the contraction of the cells' bits with an odd number for each index of each mode. Sums
modulo 2⁶⁴ are exact in any order, and a change to one 32-bit word always shows. Checkpoints
store it, so it cannot change.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.sparse import SparseTensor
from gpucpd.operands.blocks import Block, Piece
from gpucpd.operands.operand import Operand
from gpucpd.operands.source import ELEMENTWISE

# The bits of a NaN, which no observed cell can have.
_MISSING = 0xFFFFFFFF


def fingerprint(operand: Operand) -> Host:
    """One `uint64` for each member, in one pass."""
    return to_host(operand.source.run(partial(_checksum, operand.layout), ELEMENTWISE)[0])


def fingerprint_of_weights(operand: Operand) -> Host:
    return to_host(operand.source.run(partial(_weights_checksum, operand.layout), ELEMENTWISE)[0])


def checksum_of_entries(tensor: SparseTensor, in_gaps: bool) -> Host:
    """What entries add to the checksum of a tensor of zeros, or of one that is all gaps."""
    words = _words(tensor.values) - np.uint64(_MISSING * in_gaps)
    terms = words @ _multipliers(len(tensor.shape), np.arange(words.shape[-1]))
    for mode, index in enumerate(tensor.indices):
        terms *= _multipliers(mode, index)
    return np.asarray(terms.sum(keepdims=True))


def checksum_of_gaps(shape: Sequence[int], dtype: np.dtype[Any]) -> Host:
    """That of a tensor in which every cell is missing."""
    sizes = (*shape, dtype.itemsize // 4)
    sums = [_multipliers(mode, np.arange(size)).sum() for mode, size in enumerate(sizes)]
    return np.asarray(np.array([_MISSING, *sums], np.uint64).prod(keepdims=True))


def _words(values: Host) -> Host:
    little_endian = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return little_endian[..., None].view("<u4").astype(np.uint64)


def _checksum(layout: Sequence[int], block: Block) -> list[Piece]:
    values = to_host(block.values)
    spans = block.tile[1:] or [slice(0, size) for size in values.shape[1:]]
    words = _words(values)
    if block.observed is not None:
        words[~to_host(block.observed)] = _MISSING
    sums = words @ _multipliers(len(layout), np.arange(words.shape[-1]))
    for mode, span in reversed(list(zip(layout, spans, strict=True))):
        sums = sums @ _multipliers(mode, np.arange(span.start, span.stop))
    return [Piece(sums)]


def _weights_checksum(layout: Sequence[int], block: Block) -> list[Piece]:
    return _checksum(layout, Block(block.weights, None, block.tile))


def _multipliers(mode: int, index: Host) -> Host:
    """Odd numbers without pattern, from the output function of SplitMix64."""
    z = index.astype(np.uint64) + ((mode + 1) << 48)
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return np.asarray(z ^ (z >> 31) | 1)

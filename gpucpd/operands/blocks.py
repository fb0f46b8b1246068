"""Cutting a stack of tensors into blocks, and adding up what is computed on them.

Axis 0 indexes the members of the stack. The other axes are the modes in storage order.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from gpucpd.backend.arrays import Array, contiguous, zeros

Tile: TypeAlias = tuple[slice, ...]


class Block(NamedTuple):
    """A C-contiguous box of cells, with zeros in those that are missing."""

    values: Array
    observed: Array | None = None
    tile: Tile = ()
    """Where it lies in the whole; () if it is the whole."""
    weights: Array | None = None
    """Real, and zero in the missing cells. Only a loss looks at them."""

    def split(self, cells: int, whole: Collection[int] = ()) -> Iterator["Block"]:
        """Blocks of at most `cells` cells: views, unless they must span the modes in `whole`."""
        shape = self.values.shape
        origin = [span.start for span in self.tile] or [0] * len(shape)
        for tile in tiles(shape, cells, whole):
            observed, weights = (a if a is None else a[tile] for a in (self.observed, self.weights))
            yield Block(contiguous(self.values[tile]), observed, shifted(tile, origin), weights)

    def rows(self, matrices: Sequence[Array | None]) -> list[Array]:
        """What concerns this block of one `(members, ..., I_n)` array, or None, for each mode."""
        if not self.tile:
            return list(matrices)
        members, *spans = self.tile
        return [
            None if matrix is None else matrix[members, ..., span]
            for matrix, span in zip(matrices, spans, strict=True)
        ]


class Piece(NamedTuple):
    """One block's term of a sum."""

    array: Array
    follows: tuple[int | None, ...] = ()
    """For each of the last axes of `array`, the mode that indexes it, if one does."""

    def axes(self) -> list[int | None]:
        """For each axis of `array`, the axis of the stack that indexes it, if one does."""
        inner = [None] * (self.array.ndim - 1 - len(self.follows))
        return [0, *inner, *(None if mode is None else mode + 1 for mode in self.follows)]

    def within(self, tile: Tile) -> Tile:
        """Its place in the sum, given its block's place in the stack."""
        return tuple(slice(None) if axis is None else tile[axis] for axis in self.axes())


Kernel: TypeAlias = Callable[[Block], list[Piece]]
Term: TypeAlias = tuple[Tile, list[Piece]]


def add_up(
    terms: Iterable[Term], shape: Sequence[int], totals: list[Array] | None = None
) -> list[Array]:
    """Sum the pieces that a kernel gave for each tile of a stack, into `totals` if given."""
    totals = totals or []
    for tile, pieces in terms:
        totals = totals or [zeros(_whole_shape(piece, shape), piece.array) for piece in pieces]
        for total, piece in zip(totals, pieces, strict=True):
            total[piece.within(tile)] += piece.array
    return totals


def _whole_shape(piece: Piece, shape: Sequence[int]) -> tuple[int, ...]:
    sizes = zip(piece.array.shape, piece.axes(), strict=True)
    return tuple(size if axis is None else shape[axis] for size, axis in sizes)


def tiles(
    shape: Sequence[int], cells: int, whole: Collection[int] = (), chunks: Sequence[int] = ()
) -> Iterator[Tile]:
    """Cover a stack, in storage order, with boxes of at most `cells` cells.

    A box spans the modes in `whole` and is made of entire storage chunks, even if that makes it
    larger. Without either, it is one stretch of memory.
    """
    extent = least_extent(shape, whole, chunks)
    for axis in reversed(range(len(shape))):
        room = max(cells // math.prod(extent), 1)
        needed = math.ceil(shape[axis] / extent[axis])
        evenly = math.ceil(needed / math.ceil(needed / room))
        extent[axis] = min(extent[axis] * evenly, shape[axis])
        if extent[axis] < shape[axis]:
            break
    spans = [
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, extent, strict=True)
    ]
    return itertools.product(*spans)


def least_extent(shape: Sequence[int], whole: Collection[int], chunks: Sequence[int]) -> list[int]:
    """The sides of the smallest box that `tiles` may use."""
    return [
        size if axis - 1 in whole else min(size, chunks[axis] if chunks else 1)
        for axis, size in enumerate(shape)
    ]


def shifted(tile: Tile, origin: Sequence[int]) -> Tile:
    return tuple(slice(at + s.start, at + s.stop) for s, at in zip(tile, origin, strict=True))

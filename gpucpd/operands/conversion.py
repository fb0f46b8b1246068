"""Turning cells as the caller stores them into blocks that kernels can use."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpucpd.backend.arrays import (
    Array,
    contiguous,
    is_array,
    is_dask,
    namespace,
    on_host,
    real,
    storage_order,
)
from gpucpd.backend.transfer import Host, Place, numpy_dtype, to_host, upload
from gpucpd.operands.blocks import Block, Tile, shifted, tiles


def working_dtype(stored: np.dtype[Any]) -> np.dtype[Any]:
    """Single precision stays single and half becomes single; all else is worked in double."""
    if stored.kind == "c":
        return np.dtype(np.complex64 if stored.itemsize <= 8 else np.complex128)
    return np.dtype(np.float32 if stored.kind == "f" and stored.itemsize <= 4 else np.float64)


def unmasked(cells: Array) -> Array:
    """With NaN in the masked cells of `numpy.ma`, which NetCDF variables and Dask may hand out."""
    if not np.ma.isMaskedArray(cells):
        return cells
    return np.ma.filled(cells.astype(working_dtype(cells.dtype)), np.nan)


class Arrangement(NamedTuple):
    """How the caller's axes map to those of a stack in storage order."""

    axes: tuple[int, ...]
    """The caller's axis for each axis of the stack, apart from one added for a single tensor."""
    batched: bool

    @classmethod
    def of(cls, data: Any, batched: bool) -> "Arrangement":
        order = storage_order(data)
        return cls((0, *(axis for axis in order if axis)) if batched else order, batched)

    @property
    def layout(self) -> tuple[int, ...]:
        """The mode on each axis of the stack after the members'."""
        return tuple(axis - 1 for axis in self.axes[1:]) if self.batched else self.axes

    def sizes(self, sizes: Sequence[int]) -> tuple[int, ...]:
        """A shape, or the shape of a chunk, as the stack has it."""
        return (() if self.batched else (1,)) + tuple(int(sizes[axis]) for axis in self.axes)

    def to_index(self, tile: Tile) -> Tile:
        """A tile of the stack as an index into the caller's array."""
        spans = tile if self.batched else tile[1:]
        return tuple(spans[self.axes.index(axis)] for axis in range(len(self.axes)))

    def view(self, cells: Array) -> Array:
        """Cells of the caller's array as a stack."""
        cells = cells if is_array(cells) and not on_host(cells) else np.asarray(cells)
        arranged = namespace(cells).permute_dims(cells, self.axes)
        return arranged if self.batched else arranged[None, ...]


class Conversion(NamedTuple):
    """What must be done to each block."""

    dtype: np.dtype[Any]
    gaps: bool = False
    """Whether cells may be missing."""
    scale: Host | None = None
    """A power of two for each member that keeps its squares from overflow and underflow."""
    vetted: bool = False
    """Whether the mask is known to hold only 0 and 1. Looking makes a GPU wait."""
    weighted: bool = False
    """Whether the last array beside the cells holds their weights. A weight of 0 makes a gap."""

    def changes(self, cells: Array) -> bool:
        return self.gaps or self.scale is not None or numpy_dtype(cells) != self.dtype

    def blocks(
        self, arrays: Sequence[Array], origin: Sequence[int], cells: int, whole: Collection[int]
    ) -> Iterator[Block]:
        """A box of cells, and of any mask and weights, converted `cells` cells at a time."""
        for tile in tiles(arrays[0].shape, cells, whole):
            yield self._block(shifted(tile, origin), *(array[tile] for array in arrays))

    def _block(self, tile: Tile, cells: Array, *beside: Array) -> Block:
        xp, place = namespace(cells), Place.of(cells)
        values = contiguous(xp.astype(cells, place.dtype(self.dtype), copy=False))
        observed = weights = None
        if self.gaps:
            observed = ~xp.isnan(values)
            if len(beside) > self.weighted:
                observed &= _boolean(place.put(beside[0]), self.vetted)
            if self.weighted:
                weights = xp.astype(place.put(beside[-1]), real(values).dtype, copy=False)
                observed &= weights != 0
                weights = xp.where(observed, weights, 0.0)
            values = xp.where(observed, values, 0.0)
        if self.scale is not None:
            scale = self.scale[tile[0]].reshape((-1,) + (1,) * (values.ndim - 1))
            values = values * upload(scale, values)
        return Block(values, observed, tile, weights)


def resident_mask(mask: Any, place: Place, cells: int) -> Array:
    """A mask as booleans at `place`, brought there `cells` cells at a time."""
    resident = place.xp.empty(tuple(mask.shape), dtype=place.xp.bool, device=place.device)
    for tile in tiles(mask.shape, cells):
        part = mask[tile]
        part = part if is_array(part) else np.asarray(part)
        resident[tile] = place.put(_boolean(to_host(part) if is_dask(part) else part, False))
    return resident


def _boolean(mask: Array, vetted: bool) -> Array:
    xp = namespace(mask)
    if mask.dtype == xp.bool:
        return mask
    observed = mask == 1
    if not (vetted or to_host(xp.all(observed | (mask == 0)))):
        raise ValueError("the mask must hold only True and False, or 1 and 0, not weights")
    return observed

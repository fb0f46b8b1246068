"""A stack that is read, converted and perhaps uploaded one block at a time.

It serves files, host tensors that do not fit the GPU, and arrays too large to convert at once.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from gpucpd.backend import cuda
from gpucpd.backend.arrays import Array, is_array, on_host
from gpucpd.backend.transfer import Place, numpy_dtype, to_host
from gpucpd.operands.blocks import Block, Kernel, Tile, add_up, least_extent, tiles
from gpucpd.operands.conversion import Arrangement, Conversion
from gpucpd.operands.dense import Dense, block_cells
from gpucpd.operands.mapped import Mapping
from gpucpd.operands.operand import Source

# Larger blocks gain nothing, and delay the overlap of reading with computing.
_LARGEST_READ = 2**26

# One block is in use, one is being read, and each may have a converted copy.
BLOCKS_PER_WORKSPACE = 4


def chunk_shape(data: Any, arrangement: Arrangement) -> tuple[int, ...]:
    """The units in which `data` is stored, or () if any box can be read at no extra cost."""
    chunks = getattr(data, "chunks", None)
    return arrangement.sizes(chunks) if isinstance(chunks, tuple | list) else ()


class Streamed(Source):
    """`data`, and `mask` if there is one, are anything that a tuple of slices indexes."""

    sequential = True

    def __init__(
        self,
        data: Any,
        mask: Any,
        arrangement: Arrangement,
        conversion: Conversion,
        place: Place,
        workspace: int,
    ) -> None:
        self.arrays = [data] if mask is None else [data, mask]
        self.mappings = [Mapping.behind(array) for array in self.arrays]
        self.arrangement, self.conversion, self.place = arrangement, conversion, place
        self.shape, self.chunks = arrangement.sizes(data.shape), chunk_shape(data, arrangement)
        self.like = place.put(np.zeros(0, conversion.dtype))
        self.workspace = workspace
        self.stored = self.mappings[0] is not None or not is_array(data)
        self.uploads = place.is_gpu and (self.stored or on_host(data))
        self.read_cells = max(
            min(workspace // BLOCKS_PER_WORKSPACE, _LARGEST_READ // conversion.dtype.itemsize), 1
        )

    def run(self, kernel: Kernel, growth: float, whole: Collection[int] = ()) -> list[Array]:
        cells = block_cells(self.workspace, growth, self.like)
        parts = (part for block in self._blocks(whole) for part in block.split(cells, whole))
        return add_up(((part.tile, kernel(part)) for part in parts), self.shape)

    def can_span(self, modes: Collection[int]) -> bool:
        least = math.prod(least_extent(self.shape, modes, self.chunks))
        return least <= self.workspace // BLOCKS_PER_WORKSPACE

    def hold(self, workspace: int) -> Dense:
        """Read and convert everything once, and keep it."""
        xp, device = self.place
        values = xp.empty(self.shape, dtype=self.like.dtype, device=device)
        observed = (
            xp.empty(self.shape, dtype=xp.bool, device=device) if self.conversion.gaps else None
        )
        for block in self._blocks(()):
            values[block.tile] = block.values
            if observed is not None:
                observed[block.tile] = block.observed
        held = Dense(values, observed, workspace)
        held.bytes_read = self.bytes_read
        return held

    def _blocks(self, whole: Collection[int]) -> Iterator[Block]:
        plan = list(tiles(self.shape, self.read_cells, whole, self.chunks))
        raw = self._released(_ahead(self._read, plan) if self.stored else map(self._read, plan))
        if self.uploads:
            raw = cuda.feed([_uploadable(array) for array in arrays] for arrays in raw)
        for arrays, tile in zip(raw, plan, strict=True):
            yield self.conversion.block(tile, *arrays)

    def _read(self, tile: Tile) -> list[Array]:
        index = self.arrangement.index(tile)
        try:
            views = [self.arrangement.view(array[index]) for array in self.arrays]
            views = [m.fetch(v) if m else v for m, v in zip(self.mappings, views, strict=True)]
        except Exception as error:
            if not self.stored or isinstance(error, MemoryError):
                raise
            # Each storage library has its own exceptions for a damaged chunk.
            cells = ", ".join(f"{span.start}:{span.stop}" for span in index)
            raise OSError(f"cannot read cells [{cells}] of the tensor: {error}") from error
        if self.stored:
            self.bytes_read += views[0].nbytes
        return views

    def _released(self, reads: Iterable[list[Array]]) -> Iterator[list[Array]]:
        for views in reads:
            yield views
            for mapping, view in zip(self.mappings, views, strict=True):
                if mapping:
                    mapping.release(view)


def _uploadable(array: Array) -> Array:
    """On the host, in a type that a GPU has: narrow types travel as they are."""
    dtype = numpy_dtype(array).newbyteorder("=")
    if dtype.char in "gG":
        dtype = np.dtype(complex if dtype.kind == "c" else float)
    return to_host(array).astype(dtype, copy=False)


def _ahead(read: Callable[[Tile], list[Array]], plan: list[Tile]) -> Iterator[list[Array]]:
    """`map(read, plan)`, with each read made while the one before is in use."""
    with ThreadPoolExecutor(max_workers=1) as reader:
        pending = reader.submit(read, plan[0])
        for tile in plan[1:]:
            ready = pending.result()
            pending = reader.submit(read, tile)
            yield ready
        yield pending.result()

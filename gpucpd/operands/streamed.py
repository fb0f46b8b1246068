"""A stack that is read, converted and perhaps uploaded one block at a time.

It serves files, host tensors that do not fit the GPU, and arrays too large to convert at once.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from gpucpd.backend import cuda
from gpucpd.backend.arrays import Array, is_array, is_dask, real, storage_order
from gpucpd.backend.transfer import Place, to_host
from gpucpd.operands.blocks import Block, Kernel, Term, Tile, add_up, least_extent, tiles
from gpucpd.operands.conversion import Arrangement, Conversion, unmasked
from gpucpd.operands.dense import Dense, block_cells
from gpucpd.operands.mapped import Mapping
from gpucpd.operands.source import ELEMENTWISE, Source

# Larger blocks gain nothing, and delay the overlap of reading with computing.
_LARGEST_READ = 2**26

# One block is in use, one is being read, and decoding or converting takes two more.
BLOCKS_IN_FLIGHT = 4

# Without a Gram matrix, Lanczos takes more passes than this for each vector.
_MOST_REREADS = 64


def chunk_shape(data: Any, arrangement: Arrangement) -> tuple[int, ...]:
    """The least box of the stack that can be read without waste."""
    if isinstance(chunks := getattr(data, "chunks", None), tuple | list):
        return arrangement.sizes(list(map(min, chunks, data.shape)))
    # The members of a stack in Fortran order are interleaved, so they are read together.
    interleaved = arrangement.batched and storage_order(data)[0] != 0
    return (int(data.shape[0]) if interleaved else 1,) + (1,) * len(arrangement.layout)


class Streamed(Source):
    """`data`, and any mask and weights `beside` it, are anything that a tuple of slices indexes."""

    sequential = True

    def __init__(
        self,
        data: Any,
        beside: Sequence[Any],
        arrangement: Arrangement,
        conversion: Conversion,
        place: Place,
        workspace: int,
    ) -> None:
        self.arrays = [data, *beside]
        self.mappings = [Mapping.behind(array) for array in self.arrays]
        self.arrangement, self.conversion, self.place = arrangement, conversion, place
        self.shape, self.chunks = arrangement.sizes(data.shape), chunk_shape(data, arrangement)
        self.like = place.put(np.zeros(0, conversion.dtype))
        self.workspace = workspace
        self.stored = self.mappings[0] is not None or not is_array(data)
        self.uploads = place.is_gpu and (self.stored or Place.of(data) != place)
        self.block_cells = max(workspace // BLOCKS_IN_FLIGHT, 1)
        self.read_cells = max(
            min(self.block_cells, _LARGEST_READ // conversion.dtype.itemsize),
            math.prod(self.chunks),
        )

    def run(self, kernel: Kernel, growth: float, whole: Collection[int] = ()) -> list[Array]:
        blocks = self._blocks(block_cells(self.workspace, growth, self.like), whole)
        # A `map`, unlike a loop, lets go of each block before it asks for the next.
        totals = add_up(map(partial(_term, kernel), blocks), self.shape)
        self.conversion = self.conversion._replace(vetted=True)
        return totals

    def can_span(self, modes: Collection[int]) -> bool:
        least = math.prod(least_extent(self.shape, modes, self.chunks))
        return least <= _MOST_REREADS * max(self.read_cells, self.block_cells)

    def hold(self, workspace: int) -> Dense:
        """Read and convert everything once, and keep it."""
        xp, device = self.place

        def room(dtype: Any, is_needed: bool = True) -> Array | None:
            return xp.empty(self.shape, dtype=dtype, device=device) if is_needed else None

        values, observed = room(self.like.dtype), room(xp.bool, self.conversion.gaps)
        weights = room(real(self.like).dtype, self.conversion.weighted)
        for block in self._blocks(block_cells(self.workspace, ELEMENTWISE, self.like)):
            parts = block.values, block.observed, block.weights
            for whole, part in zip((values, observed, weights), parts, strict=True):
                if whole is not None:
                    whole[block.tile] = part
        held = Dense(values, observed, workspace, weights)
        held.bytes_read = self.bytes_read
        return held

    def _blocks(self, cells: int, whole: Collection[int] = ()) -> Iterator[Block]:
        """Converted blocks of at most `cells` cells, cut from reads that may be larger."""
        plan = partial(tiles, self.shape, self.read_cells, whole, self._grain(whole))
        reads = _ahead(self._read, plan()) if self.stored else map(self._read, plan())
        if self.uploads:
            reads = cuda.feed(self._for_upload(reads))
        convert = partial(self._converted, min(cells, self.block_cells), whole)
        return itertools.chain.from_iterable(map(convert, reads, plan()))

    def _grain(self, whole: Collection[int]) -> list[int]:
        """The chunks, or parts of them if a row of chunks along `whole` would not fit."""
        grain, room = list(self.chunks), max(self.read_cells, self.block_cells)
        for axis in range(len(grain)):
            excess = math.ceil(math.prod(least_extent(self.shape, whole, grain)) / room)
            grain[axis] = max(grain[axis] // excess, 1)
        return grain

    def _read(self, tile: Tile) -> list[Array]:
        index = self.arrangement.to_index(tile)
        try:
            arrays = [array[index] for array in self.arrays]
            arrays[0] = unmasked(arrays[0])
            views = [self.arrangement.view(to_host(a) if is_dask(a) else a) for a in arrays]
            views = [m.fetch(v) if m else v for m, v in zip(self.mappings, views, strict=True)]
        except Exception as error:
            if isinstance(error, MemoryError) or not (self.stored or isinstance(error, OSError)):
                raise
            # Each storage library has its own exceptions for a damaged chunk.
            cells = ", ".join(f"{span.start}:{span.stop}" for span in index)
            raise OSError(f"cannot read cells [{cells}] of the tensor: {error}") from error
        if self.stored:
            self.bytes_read += views[0].nbytes
        return views

    def _converted(
        self, cells: int, whole: Collection[int], arrays: list[Array], tile: Tile
    ) -> Iterator[Block]:
        yield from self.conversion.blocks(arrays, [span.start for span in tile], cells, whole)
        if not self.uploads:
            self._release(arrays)

    def _for_upload(self, reads: Iterator[list[Array]]) -> Iterator[list[Array]]:
        for views in reads:
            yield [_uploadable(view) for view in views]
            self._release(views)

    def _release(self, views: list[Array]) -> None:
        for mapping, view in zip(self.mappings, views, strict=True):
            if mapping:
                mapping.release(view)


def _term(kernel: Kernel, block: Block) -> Term:
    return block.tile, kernel(block)


def _uploadable(array: Array) -> Array:
    """On the host, in a type that a GPU has: narrow types travel as they are."""
    host = to_host(array)
    dtype = host.dtype.newbyteorder("=")
    if dtype.char in "gG":
        dtype = np.dtype(complex if dtype.kind == "c" else float)
    return host.astype(dtype, copy=False)


def _ahead(read: Callable[[Tile], list[Array]], plan: Iterator[Tile]) -> Iterator[list[Array]]:
    """`map(read, plan)`, with each read made while the one before is in use."""
    with ThreadPoolExecutor(max_workers=1) as reader:
        pending = reader.submit(read, next(plan))
        for tile in plan:
            ready = pending.result()
            pending = reader.submit(read, tile)
            yield ready
        yield pending.result()

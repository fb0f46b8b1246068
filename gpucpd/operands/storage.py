"""Choosing the source for what the caller passed, within the memory allowed."""

import math
from typing import Any

from gpucpd.backend.arrays import is_array, is_contiguous, is_dask, namespace
from gpucpd.backend.devices import free_memory
from gpucpd.backend.memory import format_bytes, usable_memory
from gpucpd.backend.transfer import HOST, Place, numpy_dtype
from gpucpd.operands.conversion import Arrangement, Conversion, resident_mask, working_dtype
from gpucpd.operands.dense import LARGEST_BLOCK, Dense, default_workspace
from gpucpd.operands.distributed import Chunked, Distributed
from gpucpd.operands.source import Source
from gpucpd.operands.streamed import BLOCKS_IN_FLIGHT, Streamed, chunk_shape

DEFAULT_MEMORY_LIMIT = 10**9
"""On the host. A GPU gives half of what it has free."""

# The limit is shared equally by the blocks in flight (or a converted copy of a small tensor),
# one partial result, the temporaries of one kernel, and the solver's own arrays. A solver that
# needs more than its share may take up to half, and chunks of a file are paid for first.
_SHARES = 4

# In bytes. With less, Python's own objects would be most of what a fit holds.
_LEAST_SHARE = 100_000


class Storage:
    """The caller's tensor and mask, and the memory in which to work on them.

    `solver_cells` is the size of the arrays that the solver cannot do without. `weights` has the
    tensor's order, and broadcasts to it.
    """

    def __init__(
        self,
        data: Any,
        mask: Any,
        batched: bool,
        place: Place,
        memory_limit: int | None,
        solver_cells: int,
        weights: Any = None,
    ) -> None:
        self.data, self.mask, self.weights, self.place = data, mask, weights, place
        self.arrangement = Arrangement.of(data, batched)
        self.dtype = working_dtype(numpy_dtype(data))
        if not place.has(self.dtype):
            raise TypeError(
                f"cells of type {numpy_dtype(data)} are fitted in {self.dtype}, which the device "
                f"{place.device} does not have; convert the tensor to float32"
            )
        self.cells = math.prod(data.shape)
        self.uploads = place.is_gpu and not (is_array(data) and Place.of(data) == place)
        self.limited = memory_limit is not None
        solver = solver_cells * self.dtype.itemsize
        least, limit = self._limits(memory_limit, solver)
        # Beside a tensor that is on a GPU already, a mask is paid for first if there is room.
        on_gpu = place.is_gpu and not self.uploads
        self.keeps_mask = on_gpu and mask is not None and self.cells <= (limit - least) // 2
        self.keeps_mask = self.keeps_mask and not _is_boolean_at(mask, place)
        spare = limit - BLOCKS_IN_FLIGHT * self._chunk_bytes() - self.keeps_mask * self.cells
        self.share = min(spare // _SHARES, (spare - solver) // (_SHARES - 1))
        self.workspace = self.share // self.dtype.itemsize
        self.chunked = Chunked(data, self._beside, self.arrangement) if is_dask(data) else None

    @property
    def _beside(self) -> list[Any]:
        return [array for array in (self.mask, self.weights) if array is not None]

    def _limits(self, limit: int | None, solver: int) -> tuple[int, int]:
        """The least limit that would do, given the solver's bytes, and the limit in force."""
        if not self.place.is_gpu and solver > usable_memory():
            raise ValueError(
                f"this fit needs {format_bytes(solver)} of working memory and the machine "
                f"has {format_bytes(usable_memory())}; lower the rank or the number of starts"
            )
        chunks = BLOCKS_IN_FLIGHT * self._chunk_bytes()
        least = chunks + max(_SHARES * _LEAST_SHARE, solver + (_SHARES - 1) * _LEAST_SHARE)
        least = max(least, chunks + 2 * solver)
        if limit is None:
            limit = max(self._default_limit(), least + 2 * solver)
        if limit < least:
            raise ValueError(
                f"memory_limit of {format_bytes(limit)} is too small for this fit; "
                f"the least that would do is {format_bytes(least)}"
            )
        return least, limit

    def _default_limit(self) -> int:
        if not self.place.is_gpu:
            return min(DEFAULT_MEMORY_LIMIT, usable_memory() // 2)
        free = free_memory(self.place)
        # Blocks on their way to a GPU, which are one share, pass through the host's memory.
        return min(free, usable_memory()) // 2 if self.uploads else free // 2

    def _chunk_bytes(self) -> int:
        """The least that can be read at a time. Dask answers for its own chunks."""
        if is_dask(self.data):
            return 0
        cells = math.prod(chunk_shape(self.data, self.arrangement))
        arrays = self.data, *self._beside
        return cells * sum(numpy_dtype(array).itemsize for array in arrays) if cells > 1 else 0

    def source(self, conversion: Conversion) -> Source:
        """The tensor as it is if that will do, else a converted copy if small, else a stream."""
        if self.chunked:
            return Distributed(self.chunked, conversion, self.workspace)
        streamed = self._streamed(conversion)
        workspace = default_workspace(self.cells, streamed.like)
        if self.limited:
            workspace = min(workspace, self.workspace)
        elif (
            self.place.is_gpu
        ):  # each block costs launches, so they are as large as the card allows
            workspace = min(self.workspace, LARGEST_BLOCK)
        if not (streamed.stored or self.uploads or conversion.changes(self.data)):
            values = self.arrangement.view(self.data)
            if is_contiguous(values):
                return Dense(values, None, workspace)
        if self._can_hold(conversion):
            return streamed.hold(workspace)
        if self.keeps_mask and not _is_boolean_at(self.mask, self.place):
            self.mask = resident_mask(self.mask, self.place, streamed.read_cells)
            return self._streamed(conversion)
        return streamed

    def _streamed(self, conversion: Conversion) -> Streamed:
        beside = [self._broadcast(array) for array in self._beside]
        return Streamed(self.data, beside, self.arrangement, conversion, self.place, self.workspace)

    def _broadcast(self, array: Any) -> Any:
        if tuple(array.shape) == tuple(self.data.shape):
            return array
        small = (HOST if self.uploads else self.place).put(array)
        return namespace(small).broadcast_to(small, tuple(self.data.shape))

    def _can_hold(self, conversion: Conversion) -> bool:
        size = self.cells * (self.dtype.itemsize * (1 + conversion.weighted) + conversion.gaps)
        if self.place.is_gpu and not self.limited:
            return 2 * size <= free_memory(self.place)
        return size <= self.share


def _is_boolean_at(mask: Any, place: Place) -> bool:
    here = is_array(mask) and not is_dask(mask) and Place.of(mask) == place
    return here and numpy_dtype(mask).kind == "b"

"""Choosing the source for what the caller passed, within the memory allowed."""

import math
from typing import Any

from gpucpd.backend import cuda
from gpucpd.backend.arrays import is_array, is_contiguous, is_dask
from gpucpd.backend.memory import format_bytes, usable_memory
from gpucpd.backend.transfer import Place, numpy_dtype
from gpucpd.operands.conversion import Arrangement, Conversion, working_dtype
from gpucpd.operands.dense import Dense, default_workspace
from gpucpd.operands.distributed import Chunked, Distributed
from gpucpd.operands.source import Source
from gpucpd.operands.streamed import BLOCKS_IN_FLIGHT, Streamed, chunk_shape

DEFAULT_MEMORY_LIMIT = 10**9

# The limit is shared equally by the blocks in flight (or a converted copy of a small tensor),
# one partial result, the temporaries of one kernel, and the solver's own arrays. A solver that
# needs more than its share may take up to half, and chunks of a file are paid for first.
_SHARES = 4

# In bytes. With less, Python's own objects would be most of what a fit holds.
_LEAST_SHARE = 100_000


class Storage:
    """The caller's tensor and mask, and the memory in which to work on them.

    `solver_cells` is the size of the arrays that the solver cannot do without.
    """

    def __init__(
        self,
        data: Any,
        mask: Any,
        batched: bool,
        place: Place,
        memory_limit: int | None,
        solver_cells: int,
    ) -> None:
        self.data, self.mask, self.place = data, mask, place
        self.arrangement = Arrangement.of(data, batched)
        self.dtype = working_dtype(numpy_dtype(data))
        self.cells = math.prod(data.shape)
        self.uploads = place.is_gpu and not (is_array(data) and Place.of(data) == place)
        self.limited = memory_limit is not None
        self.share = self._share(memory_limit, solver_cells * self.dtype.itemsize)
        self.workspace = self.share // self.dtype.itemsize
        self.chunked = Chunked(data, mask, self.arrangement) if is_dask(data) else None

    def _share(self, limit: int | None, solver: int) -> int:
        """The bytes of one share of the limit, given those that the solver needs."""
        if not self.place.is_gpu and solver > usable_memory():
            raise ValueError(
                f"this fit needs {format_bytes(solver)} of working memory and the machine "
                f"has {format_bytes(usable_memory())}; lower the rank or the number of starts"
            )
        chunks = BLOCKS_IN_FLIGHT * self._chunk_bytes()
        least = chunks + max(_SHARES * _LEAST_SHARE, solver + (_SHARES - 1) * _LEAST_SHARE)
        least = max(least, chunks + 2 * solver)
        if limit is None:
            free = cuda.free_memory(self.place) if self.uploads else usable_memory()
            limit = min(DEFAULT_MEMORY_LIMIT, usable_memory() // 2, free // 2)
            limit = max(limit, least + 2 * solver)
        if limit < least:
            raise ValueError(
                f"memory_limit of {format_bytes(limit)} is too small for this fit; "
                f"the least that would do is {format_bytes(least)}"
            )
        return min((limit - chunks) // _SHARES, (limit - chunks - solver) // (_SHARES - 1))

    def _chunk_bytes(self) -> int:
        """The least that can be read at a time. Dask answers for its own chunks."""
        if is_dask(self.data):
            return 0
        cells = math.prod(chunk_shape(self.data, self.arrangement))
        arrays = (array for array in (self.data, self.mask) if array is not None)
        return cells * sum(numpy_dtype(array).itemsize for array in arrays) if cells > 1 else 0

    def source(self, conversion: Conversion) -> Source:
        """The tensor as it is if that will do, else a converted copy if small, else a stream."""
        if self.chunked:
            return Distributed(self.chunked, conversion, self.workspace)
        streamed = Streamed(
            self.data, self.mask, self.arrangement, conversion, self.place, self.workspace
        )
        workspace = default_workspace(self.cells, streamed.like)
        if self.limited:
            workspace = min(workspace, self.workspace)
        if not (streamed.stored or self.uploads or conversion.changes(self.data)):
            values = self.arrangement.view(self.data)
            if is_contiguous(values):
                return Dense(values, None, workspace)
        return streamed.hold(workspace) if self._can_hold(conversion) else streamed

    def _can_hold(self, conversion: Conversion) -> bool:
        size = self.cells * (self.dtype.itemsize + conversion.gaps)
        if self.uploads and not self.limited:
            return 2 * size <= cuda.free_memory(self.place)
        return size <= self.share

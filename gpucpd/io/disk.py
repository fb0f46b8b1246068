"""Arrays that stay in their file and are read in blocks."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpucpd.backend.memory import format_bytes, usable_memory
from gpucpd.io import limits
from gpucpd.io.source import Source, blamed_on

IN_MEMORY_BYTES = 64 * 2**20
# Chunked formats let a tiny file declare any size, which would then be streamed for ever.
_MAX_DECLARED_PER_STORED = 10_000

Block = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class DiskArray:
    """Indexing by slices reads a block. With `fortran_order`, the last axis is slowest on disk."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read_block: Callable[[Block], Any]
    chunks: tuple[int, ...] | None = None
    fortran_order: bool = False

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, block: slice | Block) -> NDArray[Any]:
        block = block if isinstance(block, tuple) else (block,)
        if len(block) > self.ndim or not all(isinstance(part, slice) for part in block):
            raise IndexError(f"an array on disk takes up to {self.ndim} slices as its index")
        block += (slice(None),) * (self.ndim - len(block))
        extents = [len(range(size)[part]) for part, size in zip(block, self.shape, strict=True)]
        needed = math.prod(extents) * self.dtype.itemsize
        with blamed_on(self.path):
            if needed > IN_MEMORY_BYTES and needed > usable_memory():
                raise ValueError(
                    f"{limits.format_shape(extents)} cells take {format_bytes(needed)}, "
                    "over the limit of this machine's memory; gpucpd.cpd reads them in blocks"
                )
            return np.asarray(self.read_block(block), self.dtype)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[()], dtype)


def native(dtype: DTypeLike) -> np.dtype[Any]:
    return np.dtype(dtype).newbyteorder("=")


def read_whole(array: DiskArray | NDArray[Any]) -> NDArray[Any]:
    """The array in memory, if it is within the dense limit."""
    if not isinstance(array, DiskArray):
        return array
    limits.check_dense(array.shape, array.dtype.itemsize)
    check_chunks(array.chunks, array.dtype.itemsize)
    return np.asarray(array.read_block((slice(None),) * array.ndim), array.dtype)


def read_if_small(array: DiskArray | NDArray[Any], source: Source) -> DiskArray | NDArray[Any]:
    limit = limits.dense_limit()
    if not isinstance(array, DiskArray) or array.nbytes <= min(IN_MEMORY_BYTES, limit):
        return read_whole(array)
    check_chunks(array.chunks, array.dtype.itemsize)
    if array.nbytes > limit and array.nbytes > _MAX_DECLARED_PER_STORED * source.stored_bytes:
        raise ValueError(
            f"it declares a {limits.format_shape(array.shape)} array of "
            f"{format_bytes(array.nbytes)} in {format_bytes(source.stored_bytes)}, "
            f"over the limit of {_MAX_DECLARED_PER_STORED} times the size on disk"
        )
    return array


def check_chunks(chunks: tuple[int, ...] | None, itemsize: int) -> None:
    """A chunk is inflated whole, however little of it is read."""
    if chunks:
        limits.check_bytes(math.prod(chunks) * itemsize, "one chunk")

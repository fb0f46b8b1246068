"""A tensor as a list of its entries."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpucpd.backend.memory import format_bytes, usable_memory
from gpucpd.backend.transfer import Host


@dataclass(frozen=True, eq=False)
class SparseTensor:
    """For each mode an array of indices from 0, and the `values` there, in any order.

    Values with the same indices add up. All other cells are zeros, or missing if `is_partial`.
    """

    shape: tuple[int, ...]
    indices: tuple[Host, ...]
    values: Host
    is_partial: bool = False

    def __post_init__(self) -> None:
        for mode, (index, size) in enumerate(zip(self.indices, self.shape, strict=True)):
            if len(index) and not 0 <= index.min() <= index.max() < size:
                wrong = index[(index < 0) | (index >= size)][0]
                raise ValueError(f"index {wrong} is out of range for mode {mode}, of size {size}")

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Host:
        kind = self.dtype if self.dtype.kind in "fc" else np.dtype(float)
        if (size := self.cells * kind.itemsize) > usable_memory() // 2:
            raise ValueError(
                f"with all its cells the sparse tensor would take {format_bytes(size)}, "
                "over half of this machine's memory"
            )
        at, dense = np.ravel_multi_index(self.indices, self.shape), np.zeros(self.cells, kind)
        if self.is_partial:
            dense[:] = np.nan
            dense[at] = 0
        np.add.at(dense, at, self.values.astype(kind, copy=False))
        return np.asarray(dense.reshape(self.shape), dtype)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

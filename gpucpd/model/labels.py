"""Names and coordinates of a tensor's modes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


def as_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@dataclass(frozen=True, eq=False)
class Labels:
    """A name for each mode, and its coordinates (numbers, dates or text) where it has any."""

    dims: tuple[str, ...]
    coords: tuple[NDArray[Any] | None, ...]

    @classmethod
    def unnamed(cls, order: int) -> "Labels":
        return cls(tuple(f"mode{n}" for n in range(order)), (None,) * order)


@dataclass(frozen=True, eq=False)
class LabelledTensor:
    """A tensor read from a file. The entry functions and `numpy.asarray` both accept it.

    `data` is a NumPy array or a `SparseTensor`, or stays on disk as anything with `shape`, `dtype`
    and indexing by a tuple of slices. `notes` tell what the reader did that is worth knowing.
    """

    data: Any
    labels: Labels
    name: str = ""
    notes: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = np.dtype(self.data.dtype)
        return dtype

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.data[(slice(None),) * self.ndim], dtype=dtype, copy=copy)

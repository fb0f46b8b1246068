"""Tensors from lists of entries: sparse, unless they are small or mostly full."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.io.limits import check_bytes, check_dense, check_order, format_shape
from gpucpd.model.sparse import SparseTensor

_SMALL_CELLS = 2**16
_LONGEST_MODE = 2**53  # Indices are parsed as doubles, which count no further.


@dataclass(frozen=True)
class Entries:
    """A tensor as a list of cells: for each mode an array of 0-based `indices`, and `values`.

    Where `values` is a matrix, its columns form one more mode. `place` says where an entry is in
    the file.
    """

    shape: tuple[int, ...]
    indices: Sequence[NDArray[Any]]
    values: NDArray[Any]
    place: Callable[[int], str]

    def summed(self, notes: list[str]) -> "Entries":
        """With each cell listed once."""
        if (repeats := self._repeats()) is None:
            return self
        by_cell, is_first = repeats
        starts = np.flatnonzero(is_first)
        notes.append(
            f"entries that repeat a cell were added to it: {len(by_cell) - len(starts)} "
            f"of {len(by_cell)}"
        )
        values = self.values[by_cell].astype(np.result_type(self.values, float), copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = np.add.reduceat(values, starts)
        kept = by_cell[starts]
        indices = [index[kept] for index in self.indices]
        return Entries(self.shape, indices, sums, lambda row: self.place(int(kept[row])))

    def refuse_repeats(self, advice: Callable[[], str]) -> None:
        if (repeats := self._repeats()) is not None:
            by_cell, is_first = repeats
            at = int(np.where(is_first, len(by_cell), by_cell).argmin())
            raise ValueError(
                f"{self.place(int(by_cell[at]))} is a duplicate: its cell is listed twice, "
                f"first at {self.place(int(by_cell[at - 1]))}{advice()}"
            )

    def tensor(self, notes: list[str], *, is_partial: bool) -> NDArray[Any] | SparseTensor:
        """No cell may be listed twice. Those not listed are zeros, or missing if `is_partial`."""
        shape = (*self.shape, *self.values.shape[1:])
        dtype, cells = np.result_type(self.values, float), math.prod(shape)
        if unlisted := cells - self.values.size:
            meaning = "missing" if is_partial else "zeros"
            notes.append(f"unlisted cells are {meaning}: {unlisted} of {cells}")
        if cells > max(_SMALL_CELLS, 2 * self.values.size):
            return self._long()._sparse(dtype, is_partial)
        check_dense(shape, dtype.itemsize)
        dense = np.full(shape, np.nan if is_partial else 0, dtype)
        dense[tuple(self.indices)] = self.values
        return dense

    def _long(self) -> "Entries":
        if self.values.ndim == 1:
            return self
        rows, columns = self.values.shape
        check_bytes(4 * (len(self.shape) + 3) * self.values.size, "its entries")
        across = np.tile(np.arange(columns, dtype=_index_dtype(columns)), rows)
        indices = [*(np.repeat(index, columns) for index in self.indices), across]
        shape = (*self.shape, columns)
        return replace(self, shape=shape, indices=indices, values=self.values.ravel())

    def _sparse(self, dtype: np.dtype[Any], is_partial: bool) -> SparseTensor:
        # Among missing cells, a listed gap is just one more.
        has_gaps = is_partial and np.isnan(self.values).any()
        kept: Any = ~np.isnan(self.values) if has_gaps else slice(None)
        indices = tuple(
            np.ascontiguousarray(index[kept], _index_dtype(size))
            for index, size in zip(self.indices, self.shape, strict=True)
        )
        # A copy, so that the values neither keep a parser's buffer alive nor alias a DataFrame.
        return SparseTensor(self.shape, indices, np.array(self.values[kept], dtype), is_partial)

    def _repeats(self) -> tuple[NDArray[Any], NDArray[Any]] | None:
        """If a cell is listed twice: a stable order by cell, and which entries in it open one."""
        # Past 2**64 cells these numbers wrap around, so equal ones only raise a suspicion.
        cells = np.zeros(len(self.values), np.uint64)
        for index, size in zip(self.indices, self.shape, strict=True):
            cells *= np.uint64(size)
            np.add(cells, index, out=cells, dtype=np.uint64, casting="unsafe")
        if (cells[1:] > cells[:-1]).all() or np.diff(np.sort(cells)).all():
            return None
        keys = [cells] if math.prod(self.shape) <= 2**64 else self.indices
        by_cell = np.lexsort(tuple(keys)[::-1])
        is_first = np.zeros(len(cells), bool)
        is_first[0] = True
        for key in keys:
            is_first[1:] |= np.diff(key[by_cell]) != 0
        return None if is_first.all() else (by_cell, is_first)


def from_coordinates(
    listed: Entries, bases: Sequence[int], unlisted: str | None, notes: list[str]
) -> NDArray[Any] | SparseTensor:
    """The tensor of a coordinate file, whose indices are unchecked and count from `bases`."""
    check_order(len(listed.shape))
    indices = []
    is_inside = np.ones(len(listed.values), bool)
    for given, size, base in zip(listed.indices, listed.shape, bases, strict=True):
        if len(given) != len(listed.values):
            raise ValueError(f"it lists {len(given)} cells and {len(listed.values)} values")
        with np.errstate(invalid="ignore"):
            index = given.astype(_index_dtype(size))
        is_inside &= (index == given) & (index >= base) & (index < min(size, _LONGEST_MODE) + base)
        index -= base
        indices.append(index)
    if not is_inside.all():
        raise ValueError(
            f"{listed.place(int(is_inside.argmin()))}: an index is not a whole number "
            f"within the {format_shape(listed.shape)} tensor"
        )
    if max(listed.shape) > _LONGEST_MODE:
        raise ValueError(f"it claims a mode of size {max(listed.shape)}, over the limit of 2**53")
    entries = replace(listed, indices=indices).summed(notes)
    return entries.tensor(notes, is_partial=unlisted == "missing")


def _index_dtype(size: int) -> type[np.signedinteger[Any]]:
    return np.int32 if size < 2**31 else np.int64

"""Dense tensors from lists of entries and from factors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.io.limits import check_dense, format_shape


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

    def dense(self, unlisted: float = 0.0, advice: Callable[[], str] = str) -> NDArray[Any]:
        """`advice` ends the error for a cell that is listed twice."""
        dtype, across = np.result_type(self.values, float), self.values.shape[1:]
        check_dense((*self.shape, *across), dtype.itemsize)
        cells = np.ravel_multi_index(tuple(self.indices), self.shape)
        listed = np.zeros(self.shape, bool).reshape(-1)
        listed[cells] = True
        if np.count_nonzero(listed) < len(cells):
            by_cell = np.argsort(cells, kind="stable")
            second = int(by_cell[1:][np.diff(cells[by_cell]) == 0].min())
            first = int(np.argmax(cells == cells[second]))
            raise ValueError(
                f"{self.place(second)} is a duplicate: its cell is listed twice, "
                f"first at {self.place(first)}{advice()}"
            )
        dense = np.full((listed.size, *across), unlisted, dtype)
        dense[cells] = self.values
        return dense.reshape(*self.shape, *across)


def dense_from_entries(
    shape: tuple[int, ...], indices: NDArray[Any], values: NDArray[Any], place: Callable[[int], str]
) -> NDArray[Any]:
    """Scatter values to rows of 0-based indices, as a file gave them, among zeros."""
    check_dense(shape)
    inside = ((indices >= 0) & (indices < shape) & (indices == np.floor(indices))).all(axis=1)
    if not inside.all():
        raise ValueError(
            f"{place(int(inside.argmin()))}: an index is not a whole number "
            f"within the {format_shape(shape)} tensor"
        )
    return Entries(shape, list(indices.astype(np.intp).T), values, place).dense()


def dense_from_factors(weights: NDArray[Any], factors: Sequence[NDArray[Any]]) -> NDArray[Any]:
    shape = tuple(len(factor) for factor in factors)
    dtype = np.result_type(weights, *factors, float)
    check_dense(shape, dtype.itemsize)
    dense = np.zeros(shape, dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        for weight, *columns in zip(weights, *(factor.T for factor in factors), strict=True):
            term = dtype.type(weight)
            for column in columns:
                term = np.multiply.outer(term, column)
            dense += term
    return dense

"""Dense tensors from lists of entries and from factors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.io.limits import check_dense, format_shape


def dense_from_entries(
    shape: tuple[int, ...],
    indices: NDArray[Any],
    values: NDArray[Any],
    place: Callable[[int], str],
    *,
    unlisted: float = 0.0,
    advice: str = "",
) -> NDArray[Any]:
    """Scatter values to rows of 0-based indices. `place` says where an entry is in the file."""
    dtype = np.result_type(values, float)
    check_dense(shape, dtype.itemsize)
    inside = ((indices >= 0) & (indices < shape) & (indices == np.floor(indices))).all(axis=1)
    if not inside.all():
        raise ValueError(
            f"{place(int(inside.argmin()))}: an index is not a whole number "
            f"within the {format_shape(shape)} tensor"
        )
    cells = np.ravel_multi_index(tuple(indices.astype(np.intp).T), shape)
    by_cell = np.argsort(cells, kind="stable")
    repeats = by_cell[1:][np.diff(cells[by_cell]) == 0]
    if repeats.size:
        second = int(repeats.min())
        first = int(np.argmax(cells == cells[second]))
        raise ValueError(
            f"{place(second)} is a duplicate: its cell is listed twice, "
            f"first at {place(first)}{advice}"
        )
    dense = np.full(shape, unlisted, dtype)
    dense.reshape(-1)[cells] = values
    return dense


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

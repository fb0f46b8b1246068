"""Tensors in a MATLAB workspace, whichever version of file it came from.

A workspace maps names to values. Numbers are an array, in memory or on disk; text is a 1-D array
of strings; a cell array has dtype object; a struct or an object is a list of dictionaries, one an
element; a sparse matrix is a `SparseMatrix`; anything else is None.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.io.conventions.axes import labels_from_vectors, named_labels
from gpucpd.io.conventions.entries import Entries, from_coordinates
from gpucpd.io.conventions.expand import dense_from_factors
from gpucpd.io.disk import DiskArray, native, read_if_small, read_whole
from gpucpd.io.limits import MAX_ORDER, check_dense, format_shape
from gpucpd.io.source import NUMERIC_KINDS, Candidate, Source
from gpucpd.model.labels import LabelledTensor, Labels

_Struct = dict[str, Any]


@dataclass(frozen=True)
class SparseMatrix:
    """`entries` gives the rows and the columns, both from 0 and unchecked, and the values."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    entries: Callable[[], tuple[NDArray[Any], ...]]

    @classmethod
    def of(cls, matrix: Any) -> "SparseMatrix":
        """From SciPy's, whose own conversions would trust the indices of a damaged file."""

        def entries() -> tuple[NDArray[Any], ...]:
            if matrix.format == "coo":
                return matrix.row, matrix.col, matrix.data
            return by_columns(matrix.indptr, matrix.indices, matrix.data)

        return cls(tuple(map(int, matrix.shape)), matrix.dtype, entries)


def by_columns(
    starts: NDArray[Any], rows: NDArray[Any], values: NDArray[Any]
) -> tuple[NDArray[Any], ...]:
    """The rows, columns and values of a matrix whose columns begin at `starts`."""
    counts: NDArray[Any] = np.diff(starts.astype(np.int64))
    if starts[0] != 0 or (counts < 0).any() or starts[-1] > min(len(rows), len(values)):
        raise ValueError("it is damaged: the columns of a sparse matrix do not match its entries")
    columns = np.repeat(np.arange(len(counts)), counts)
    return rows[: len(columns)], columns, values[: len(columns)]


def cell_array(items: list[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    return np.fromiter(items, object, len(items)).reshape(shape, order="F")


def candidates(workspace: _Struct, source: Source, prefix: str = "") -> Iterator[Candidate]:
    for name, value in workspace.items():
        yield from _within(value, prefix + name, workspace, source)


def _within(value: Any, name: str, siblings: _Struct, source: Source) -> Iterator[Candidate]:
    if isinstance(value, list):
        for number, fields in enumerate(value, 1):
            yield from _in_struct(fields, name if len(value) == 1 else f"{name}({number})", source)
    elif _is_cell(value):
        for number, item in enumerate(value.ravel("F"), 1):
            yield from _within(item, f"{name}{{{number}}}", siblings, source)
    elif isinstance(value, SparseMatrix) and not _is_vector(value):
        yield _sparse_matrix(value, name, source)
    elif _is_numeric(value) and not _is_vector(value):
        yield _array(value, name, siblings, source)


def _in_struct(fields: _Struct, name: str, source: Source) -> Iterator[Candidate]:
    """The tensor that a PLS-Toolbox or Tensor Toolbox object stands for, else those in fields."""
    has_data = _is_numeric(fields.get("data"))
    if has_data and _is_cell(fields.get("includ", fields.get("include"))):
        yield _dataset(fields, name, source)
    elif has_data and fields.keys() == {"data", "size"}:
        yield _array(fields["data"], name, {}, source)
    elif {"subs", "vals", "size"} <= fields.keys():
        yield _sparse(fields, name, source)
    elif fields.keys() == {"lambda", "u"} and _is_cell(fields["u"]):
        yield _kruskal(fields, name)
    elif fields.keys() == {"core", "u"} and _is_cell(fields["u"]):
        yield _tucker(fields, name, source)
    else:
        yield from candidates(fields, source, f"{name}.")


def _array(array: Any, name: str, siblings: _Struct, source: Source) -> Candidate:
    """A plain array, folded if it is a matrix that a `DimX` beside it describes."""
    shape, notes = array.shape, []
    for key in (f"Dim{name.rpartition('.')[2]}", "DimX"):
        sizes = _sizes(siblings.get(key))
        leading_products = [math.prod(sizes[:count]) for count in range(1, len(sizes))]
        if (
            len(shape) == 2 < len(sizes)
            and math.prod(sizes) == math.prod(shape)
            and shape[0] in leading_products
        ):
            notes.append(f"folded {format_shape(shape)} to {format_shape(sizes)}, as {key} says")
            shape = sizes

    def read() -> LabelledTensor:
        if shape == array.shape:
            data = _widened(read_if_small(array, source))
        else:
            data = _widened(read_whole(array)).reshape(shape, order="F")
        vectors = {
            key: vector
            for key, value in siblings.items()
            if not key.startswith("Dim") and (vector := _axis(value, shape)) is not None
        }
        labels, label_notes = labels_from_vectors(shape, vectors)
        return LabelledTensor(data, labels, notes=(*notes, *label_notes))

    return Candidate(name, shape, _wide_dtype(array), read)


def _dataset(fields: _Struct, name: str, source: Source) -> Candidate:
    """A PLS-Toolbox dataset, cut down to the rows that its `includ` lists keep."""
    array = fields["data"]
    field = "includ" if "includ" in fields else "include"
    kept: list[Any] = []
    for mode, size in enumerate(array.shape):
        listed = _mode_entry(fields[field], mode)
        rows = read_whole(listed).ravel().astype(float) if _is_numeric(listed) else np.empty(0)
        if not ((rows >= 1) & (rows <= size) & (rows == np.floor(rows))).all():
            raise ValueError(f"{name}.{field}{{{mode + 1}}} lists an index outside 1 to {size}")
        kept.append(rows.astype(np.intp) - 1 if rows.size else range(size))
    shape = tuple(map(len, kept))

    def read() -> LabelledTensor:
        notes: tuple[str, ...] = ()
        if shape == array.shape:
            rows = [slice(None)] * len(shape)
            data = read_if_small(array, source)
        else:
            check_dense(shape)
            rows = kept
            data = read_whole(array)[np.ix_(*kept)]
            notes = (
                f"applied the {field} lists of {name}, which keep {format_shape(shape)} "
                f"of {format_shape(array.shape)}",
            )
        names, coords = [], []
        for mode, size in enumerate(array.shape):
            title, axis = _dataset_axis(fields, mode, size)
            names.append(title)
            coords.append(None if axis is None else axis[rows[mode]])
        return LabelledTensor(_widened(data), named_labels(names, coords), notes=notes)

    return Candidate(name, shape, _wide_dtype(array), read)


def _dataset_axis(fields: _Struct, mode: int, size: int) -> tuple[str, NDArray[Any] | None]:
    """The title of a dataset's mode, and its text labels or else its axis scale."""
    title = _text(_mode_entry(fields.get("title"), mode))
    for field in ("label", "axisscale"):
        axis = _axis(_mode_entry(fields.get(field), mode), (size,))
        if axis is not None:
            return title or _text(_mode_entry(fields[field], mode, column=1)), axis
    return title, None


def _sparse(fields: _Struct, name: str, source: Source) -> Candidate:
    shape = _sizes(fields["size"])

    def read() -> LabelledTensor:
        indices, values = (
            np.empty(0) if fields[key] is None else read_whole(fields[key])
            for key in ("subs", "vals")
        )
        listed = Entries(
            shape,
            list(indices.reshape(-1, len(shape)).T),
            values.ravel(),
            lambda row: f"row {row + 1} of {name}.subs",
        )
        return _listed(listed, 1, source)

    dtype = np.result_type(float, fields["vals"].dtype if _is_numeric(fields["vals"]) else float)
    return Candidate(name, shape, dtype, read, lists_entries=True)


def _sparse_matrix(matrix: SparseMatrix, name: str, source: Source) -> Candidate:
    """Beside a dense matrix it is most often a graph or an operator, so it yields."""

    def read() -> LabelledTensor:
        *indices, values = matrix.entries()
        listed = Entries(matrix.shape, indices, values, lambda at: f"entry {at + 1} of {name}")
        return _listed(listed, 0, source)

    dtype = np.result_type(float, matrix.dtype)
    return Candidate(name, matrix.shape, dtype, read, lists_entries=True, yields=True)


def _listed(entries: Entries, base: int, source: Source) -> LabelledTensor:
    notes: list[str] = []
    order = len(entries.shape)
    data = from_coordinates(entries, [base] * order, source.unlisted, notes)
    return LabelledTensor(data, Labels.unnamed(order), notes=tuple(notes))


def _kruskal(fields: _Struct, name: str) -> Candidate:
    factors = fields["u"].ravel("F")
    shape = tuple(factor.shape[0] for factor in factors)

    def read() -> LabelledTensor:
        weights = read_whole(fields["lambda"]).ravel()
        data = dense_from_factors(weights, [read_whole(factor) for factor in factors])
        note = f"expanded a CP model of rank {len(weights)} to a dense tensor"
        return LabelledTensor(data, Labels.unnamed(len(shape)), notes=(note,))

    return Candidate(name, shape, np.result_type(float, *(each.dtype for each in factors)), read)


def _tucker(fields: _Struct, name: str, source: Source) -> Candidate:
    factors = fields["u"].ravel("F")
    shape = tuple(factor.shape[0] for factor in factors)
    ranks = tuple(factor.shape[1] for factor in factors)

    def read() -> LabelledTensor:
        core = fields["core"]
        if not _is_numeric(core):
            check_dense(ranks)
            core = np.asarray(next(_within(core, f"{name}.core", {}, source)).read().data)
        data = _widened(read_whole(core)).reshape(ranks, order="F")
        for factor in factors:  # Each product moves the first mode to the end.
            check_dense((*data.shape[1:], factor.shape[0]), data.itemsize)
            data = np.tensordot(data, read_whole(factor), axes=(0, 1))
        note = f"expanded a Tucker model with a {format_shape(ranks)} core to a dense tensor"
        return LabelledTensor(data, Labels.unnamed(len(shape)), notes=(note,))

    return Candidate(name, shape, np.result_type(float, *(each.dtype for each in factors)), read)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray | DiskArray) and value.dtype.kind in NUMERIC_KINDS


def _is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _is_text(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "U"


def _is_vector(value: Any) -> bool:
    return sum(size != 1 for size in value.shape) <= 1


def _text(value: Any) -> str:
    return " ".join(value.ravel()).strip() if _is_text(value) else ""


def _mode_entry(cells: Any, mode: int, column: int = 0) -> Any:
    """From a dataset's cell array, which has a row a mode and a page a set, the first set."""
    if not _is_cell(cells) or mode >= len(cells):
        return None
    row = cells[mode].ravel("F")
    return row[column] if column < len(row) else None


def _sizes(value: Any) -> tuple[int, ...]:
    """The value as a shape, or () if it is not one."""
    if not _is_numeric(value) or value.dtype.kind == "c" or math.prod(value.shape) > MAX_ORDER:
        return ()
    sizes = read_whole(value).ravel().astype(float).tolist()
    return tuple(map(int, sizes)) if all(n >= 1 and n.is_integer() for n in sizes) else ()


def _axis(value: Any, lengths: tuple[int, ...]) -> NDArray[Any] | None:
    """The value as a vector of numbers or strings, if it is one of a wanted length."""
    if not (_is_numeric(value) or _is_text(value) or _is_cell(value)):
        return None
    if not _is_vector(value) or math.prod(value.shape) not in lengths:
        return None
    vector = read_whole(value).ravel()
    if _is_cell(vector):
        return np.array([_text(each) for each in vector]) if all(map(_is_text, vector)) else None
    return np.char.strip(vector) if _is_text(vector) else np.asarray(_widened(vector))


def _wide_dtype(array: Any) -> np.dtype[Any]:
    """MATLAB stores whole-number doubles in the narrowest integer type that holds them."""
    return native(array.dtype) if array.dtype.kind in "fc" else np.dtype(float)


def _widened(array: Any) -> Any:
    dtype = _wide_dtype(array)
    if isinstance(array, DiskArray):
        return replace(array, dtype=dtype)
    check_dense(array.shape, dtype.itemsize)
    return np.asarray(array, dtype)

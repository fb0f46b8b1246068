"""Long tables: a column of labels for each mode, and one or more columns of values."""

import math
import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from gpucpd.io.conventions.axes import named_labels
from gpucpd.io.conventions.expand import dense_from_entries
from gpucpd.io.limits import MAX_ORDER, check_order
from gpucpd.io.parsing import cells
from gpucpd.io.parsing.cells import Column
from gpucpd.io.parsing.grid import read_columns
from gpucpd.io.source import Candidate, Source
from gpucpd.model.labels import LabelledTensor

_VALUE_NAME = re.compile(r"values?", re.IGNORECASE)
_ROW_NUMBER_NAME = re.compile(r"|id|index|no\.?|row|unnamed: 0|\.\.\.1", re.IGNORECASE)


def candidates(source: Source) -> Iterator[Candidate]:
    columns, delimiter = read_columns(source.text, source.notes)
    columns = _named(columns, source.notes)
    modes, measured = _roles(columns, source)

    def mark(column: Column) -> str:
        return cells.decimal_mark(column, columns, delimiter, source.notes)

    coords, indices = zip(*(cells.coordinates(mode, mark(mode)) for mode in modes), strict=True)
    labels = named_labels([mode.name for mode in modes], coords)
    shape = tuple(map(len, coords))

    def read(column: Column) -> LabelledTensor:
        data = dense_from_entries(
            shape,
            np.column_stack(indices),
            column.numbers(mark(column))[column.codes],
            lambda row: f"line {column.lines[row]}",
            unlisted=np.nan,
            advice=f" (modes: {', '.join(labels.dims)}; values: {column.name}); average or "
            "remove repeats, or add a column that tells them apart",
        )
        unlisted = data.size - len(column.lines)
        notes = (f"the {unlisted} unlisted cells are missing",) if unlisted else ()
        return LabelledTensor(data, labels, notes=notes)

    for column in measured:
        yield Candidate(column.name, shape, np.dtype(float), partial(read, column))


def _named(columns: list[Column], notes: list[str]) -> list[Column]:
    """The columns under distinct names, without a first one that only numbers the rows."""
    first, has_header = columns[0], any(column.name for column in columns)
    if not has_header:
        notes.append("the table has no header, so its columns are named by number")
    elif _ROW_NUMBER_NAME.fullmatch(first.name) and len(first.cells) == len(first.codes) > 1:
        notes.append("skipped the first column, which numbers the rows")
        columns = columns[1:]
    taken = set()
    for number, column in enumerate(columns, 1):
        if not column.name or column.name in taken:
            column.name = f"{column.name or 'column'}{number}"
        taken.add(column.name)
    return columns


def _roles(columns: list[Column], source: Source) -> tuple[list[Column], list[Column]]:
    """The columns that are modes, and those that hold values."""
    numeric = [column for column in columns if column.is_numeric]
    if not numeric:
        raise ValueError("none of its columns holds numbers")
    declared = [
        column
        for column in columns
        if column.name == source.variable or _VALUE_NAME.fullmatch(column.name)
    ]
    # A label recurs with each label of the other modes; a measurement seldom does.
    varied = [column for column in numeric if 2 * len(column.present) > column.rows_present]
    measured = declared + [column for column in varied if column not in declared]
    if not declared and numeric[-1] is columns[-1] and numeric[-1] not in measured:
        # Counts and ratings recur too. They come last, where a mode would be needed.
        others = [column for column in columns[:-1] if column not in measured]
        if not measured or _cells_named(others) == len(numeric[-1].codes):
            measured.append(numeric[-1])
    measured = measured or numeric[-1:]

    def modes() -> list[Column]:
        return [column for column in columns if column not in measured]

    # In a table with many gaps, labels recur less: they show by being needed to tell rows apart.
    rows = len(columns[0].codes)
    for column in measured[:-1] if not declared else measured[len(declared) :]:
        recurs = len(column.cells) <= 0.9 * rows and column.rows_present == rows
        if recurs and (len(modes()) < 2 or _cells_named(modes()) <= 0.75 * rows):
            measured.remove(column)

    kept = modes()
    for column in reversed(modes() if len(kept) <= 2 * MAX_ORDER else []):
        if _is_redundant(column, kept):
            kept.remove(column)
            source.notes.append(f"column {column.name!r} is not a mode: the others name each cell")
    check_order(len(kept))
    if len(kept) < 2:
        raise ValueError(
            "a long table needs a column of recurring labels for each of two or more modes, "
            f"and this one has {len(kept)}; reshape a wide table to one value a row"
        )
    return kept, [column for column in columns if column in measured]


def _is_redundant(column: Column, modes: list[Column]) -> bool:
    """Whether the other modes fill a grid by themselves, as beside a unit or a sample's group."""
    others = [mode for mode in modes if mode is not column]
    if len(column.cells) == 1:
        return len(others) >= 3
    rows = len(column.codes)
    grid = math.prod(len(mode.cells) for mode in others)
    return len(others) >= 2 and rows <= grid < 2 * rows and _cells_named(others) == rows


def _cells_named(modes: list[Column]) -> int:
    """How many distinct cells the rows name by these modes."""
    if not modes:
        return 0
    cell = np.zeros_like(modes[0].codes)
    for mode in modes:
        _, cell = np.unique(cell * len(mode.cells) + mode.codes, return_inverse=True)
    return int(cell.max()) + 1

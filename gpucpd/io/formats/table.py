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
    measured = _measured(columns, source.variable)
    modes = _modes(_without(columns, measured), source.notes)

    def mark(column: Column) -> str:
        return cells.decimal_mark(column, columns, delimiter, source.notes)

    axes = [cells.coordinates(mode, mark(mode), source.notes) for mode in modes]
    coords, indices = zip(*axes, strict=True)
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
        notes = (f"unlisted cells are missing: {unlisted} of {data.size}",) if unlisted else ()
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


def _measured(columns: list[Column], variable: str | None) -> list[Column]:
    """The columns that hold values."""
    numeric = [column for column in columns if column.is_numeric]
    if not numeric:
        raise ValueError("none of its columns holds numbers")
    certain = [
        column
        for column in columns
        if column.name == variable or _VALUE_NAME.fullmatch(column.name)
    ]
    # A label recurs with each label of the other modes; a measurement seldom does.
    varied = [column for column in numeric if 2 * len(column.present) > column.rows_present]
    if not certain:
        certain = varied[-1:] if _ends_in_a_mode(columns, varied) else numeric[-1:]
    measured = [column for column in columns if column in certain or column in varied]

    # Where most cells are unlisted, labels recur less. They show by telling rows apart.
    rows = len(columns[0].codes)
    for column in measured[:MAX_ORDER]:
        modes = _without(columns, measured)
        recurs = len(column.cells) <= 0.9 * rows and column.rows_present == rows
        if recurs and column not in certain and (len(modes) < 2 or not _tell_apart(modes, 0.75)):
            measured.remove(column)
    return measured


def _ends_in_a_mode(columns: list[Column], varied: list[Column]) -> bool:
    """Whether the last numbers, which recur, are labels rather than counts or ratings."""
    last = next(column for column in reversed(columns) if column.is_numeric)
    modes = _without(columns, varied)
    if not varied or last in varied or _tell_apart(_without(modes, [last])):
        return False
    has_fractions = not all(cell.isdecimal() for cell in varied[-1].present)
    return has_fractions or (_fill_half_their_grid(modes) and _tell_apart(modes, 0.75))


def _modes(columns: list[Column], notes: list[str]) -> list[Column]:
    """Of the columns that hold no values, those that are needed to name a cell."""
    modes = columns
    for column in reversed(columns if len(columns) <= 2 * MAX_ORDER else []):
        others = _without(modes, [column])
        if len(column.cells) == 1:
            is_redundant = len(others) >= 3
        else:
            is_redundant = (
                len(others) >= 2 and _fill_half_their_grid(others) and _tell_apart(others)
            )
        if is_redundant:
            modes = others
            notes.append(f"column {column.name!r} is not a mode: the others name each cell")
    check_order(len(modes))
    if len(modes) < 2:
        raise ValueError(
            "a long table needs a column of recurring labels for each of two or more modes, "
            f"and this one has {len(modes)}; reshape a wide table to one value a row"
        )
    return modes


def _without(columns: list[Column], unwanted: list[Column]) -> list[Column]:
    return [column for column in columns if column not in unwanted]


def _fill_half_their_grid(modes: list[Column]) -> bool:
    return math.prod(len(mode.cells) for mode in modes) <= 2 * len(modes[0].codes)


def _tell_apart(modes: list[Column], share: float = 1.0) -> bool:
    """Whether the rows name at least this share of their number in distinct cells."""
    if not modes:
        return False
    cell = np.zeros_like(modes[0].codes)
    for mode in modes:
        _, cell = np.unique(cell * len(mode.cells) + mode.codes, return_inverse=True)
    return bool(cell.max() + 1 >= share * len(cell))

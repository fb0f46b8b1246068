"""One labelled matrix among the rows of a file, below whatever an instrument wrote above it."""

from collections import Counter
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucpd.io.limits import check_bytes
from gpucpd.io.tables.cells import is_missing, is_number, is_total
from gpucpd.io.tables.columns import Table, TextColumn
from gpucpd.io.tables.coordinates import axis_of
from gpucpd.io.tables.layout import is_monotonic
from gpucpd.io.tables.rows import Row, find_delimiter, listed_lines, split_rows, without_hint

_BYTES_PER_CELL = 200
_SAMPLE_CELLS = 20
_NO_MATRIX = "it holds no matrix with a row of labels above it and a column of labels to its left"


class Matrix(NamedTuple):
    """The labels of its rows and of its columns are in the file's order."""

    values: NDArray[np.float64]
    labels: tuple[NDArray[Any], NDArray[Any]]


def read_matrix(text: str, notes: list[str], sheet_delimiter: str | None = None) -> Matrix:
    text = without_hint(text)
    if not (delimiter := sheet_delimiter or find_delimiter(text)):
        raise ValueError(_NO_MATRIX)
    check_bytes(_BYTES_PER_CELL * (text.count(delimiter) + text.count("\n")), "parsing it")
    rows = list(split_rows(text, delimiter))
    header, body = _locate(_without_margin(rows), notes)
    used = {row.line for row in (header, *body)}
    if skipped := [row.line for row in rows if row.line not in used]:
        notes.append(f"skipped {listed_lines(skipped)}: text around the matrix, or a total")

    headings = header.cells[1 : header.extent]
    width = len(headings) + 1
    for row in body:
        if len(row.cells) < width or row.extent > width:
            raise ValueError(
                f"line {row.line} has {row.extent} fields where its labels, on line "
                f"{header.line}, call for {width}"
            )
    if is_total(headings[-1]):
        notes.append(f"left out the column {headings.pop()!r}")
    count = len(headings)
    down = TextColumn.of("row labels", [row.cells[0] for row in body], lambda at: _place(body[at]))
    across = TextColumn.of("column labels", headings, lambda _: _place(header))
    fields = [cell for row in body for cell in row.cells[1 : count + 1]]
    cells = TextColumn.of("values", fields, lambda at: _place(body[at // count]))
    table = Table([down, across, cells], 0, cells.place, notes)
    if not sheet_delimiter:
        table.delimiter = delimiter
    values = table.numbers(cells).reshape(len(body), count)
    return Matrix(values, (_labels(down, table), _labels(across, table)))


def _place(row: Row) -> str:
    return f"line {row.line}"


def _labels(column: TextColumn, table: Table) -> NDArray[Any]:
    labels, positions = axis_of(column, table)
    if len(labels) < len(positions):
        twice = np.flatnonzero(positions == np.bincount(positions).argmax())[1]
        raise ValueError(f"{column.place(twice)}: the label {labels[positions[twice]]} recurs")
    in_file = np.asarray(labels[positions])
    if labels.dtype.kind == "f" and not is_monotonic(list(map(str, in_file))):
        raise ValueError(f"{column.place(0)}: its labels are fractions in no order, like values")
    return in_file


def _holds_numbers(row: Row) -> bool:
    sample = [cell for cell in row.cells[1:] if not is_missing(cell)][:_SAMPLE_CELLS]
    return bool(sample) and 2 * sum(map(is_number, sample)) >= len(sample)


def _without_margin(rows: list[Row]) -> list[Row]:
    """The rows without the blank columns to the left of the numbers."""
    indents = Counter(
        next(at for at, cell in enumerate(row.cells) if cell) for row in rows if _holds_numbers(row)
    )
    if not indents:
        raise ValueError(_NO_MATRIX)
    margin = max(indents, key=lambda indent: (indents[indent], -indent))
    return [Row(row.line, row.cells[margin:]) for row in rows if any(row.cells[margin:])]


def _locate(rows: list[Row], notes: list[str]) -> tuple[Row, list[Row]]:
    """The row of labels, with a cell for the corner, and the rows of the matrix."""
    numeric = [row for row in rows if _holds_numbers(row)]
    extents = Counter(row.extent for row in numeric)
    width = max(extents, key=lambda extent: extent * extents[extent], default=0)
    wide = [row for row in numeric if row.extent >= width]
    if not wide:
        raise ValueError(_NO_MATRIX)
    has_numeric_labels = 2 * sum(is_number(row.cells[0]) for row in wide) > len(wide)

    def belongs(row: Row) -> bool:
        if has_numeric_labels:
            return is_number(row.cells[0])
        return wide[0].line <= row.line and row.filled > 1 and not is_total(row.cells[0])

    inside = [list(run) for is_inside, run in groupby(rows, belongs) if is_inside]
    inside = [run for run in inside if any(2 * row.extent > width for row in run)]
    if not inside:
        raise ValueError(_NO_MATRIX)
    body = [row for run in inside for row in run]
    if not has_numeric_labels:
        while len(body) > 1 and len(body[-1].cells) < width and not _holds_numbers(body[-1]):
            body.pop()
    header = _header([row for row in rows if row.line < body[0].line], body, width, notes)
    body = [row for row in body if row.line > header.line and row.cells != header.cells]
    if not body:
        raise ValueError(_NO_MATRIX)
    lines = {row.line for row in body}
    for row in wide:
        is_stray = row.line > header.line and row.line not in lines and row.cells != header.cells
        if is_stray and row.line > body[0].line and not is_total(row.cells[0]):
            raise ValueError(f"line {row.line}: {row.cells[0]!r} is not a label like the others")
    return header, body


def _header(above: list[Row], body: list[Row], width: int, notes: list[str]) -> Row:
    first = body[0]
    rest = max((row.extent for row in body[1:]), default=0)
    if len(first.cells) == rest - 1 and is_monotonic(first.cells):
        return Row(first.line, ["", *first.cells])  # Nothing was written in the corner.
    if not first.cells[0]:
        return first
    # A row of units repeats itself. Of the others, one that is an axis beats an instrument's line.
    spanning = [row for row in reversed(above) if _may_label(row, width)]
    axes = [row for row in spanning if is_monotonic(row.cells[1 : row.extent])]
    is_axis = is_monotonic(first.cells[1 : first.extent])
    for row in axes or spanning:
        if len(row.cells) == rest - 1:
            if axes or not is_axis:
                return Row(row.line, ["", *row.cells])
        elif row.extent >= width:
            return row
    if is_axis and not is_number(first.cells[0]):
        return first
    is_telling = min(len(body), width) > 3 or first.cells[0] == "0"
    if is_axis and is_telling and is_monotonic([row.cells[0] for row in body[1:]]):
        notes.append(f"line {first.line} and the first column were taken for labels")
        return first
    raise ValueError(_NO_MATRIX)


def _may_label(row: Row, width: int) -> bool:
    labels = row.cells[1 : row.extent]
    is_units = len(set(labels)) == 1 < len(labels)
    return row.extent >= width - 1 and all(labels) and not is_units

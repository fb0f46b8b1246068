"""A column of labels as the coordinates of a mode: numbers, dates or text, in their order."""

import re
import unicodedata
from datetime import UTC, datetime
from itertools import filterfalse
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucpd.io.limits import check_dense
from gpucpd.io.tables.cells import is_code, is_missing, is_number
from gpucpd.io.tables.columns import Column, Table, TextColumn, index_dtype

_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|NAME\?|NULL!|NUM!|REF!|VALUE!|##+)")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_CALENDARS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y"),
)


class Axis(NamedTuple):
    """A mode's labels in order, and the position of each row's label among them."""

    labels: NDArray[Any]
    positions: NDArray[Any]


def axis_of(column: Column, table: Table) -> Axis:
    if not isinstance(column, TextColumn):
        values = table.numbers(column)
        if (gaps := np.isnan(values)).any():
            place = table.place(int(gaps.argmax()))
            raise ValueError(f"{place}: column {column.name!r} is empty, but needs a label")
        return Axis(_whole_if_possible(column.distinct), column.codes)
    for cell in column.cells:
        if not cell or _SPREADSHEET_ERROR.fullmatch(cell):
            raise ValueError(f"{column.where(cell)} is not a label, and every row needs one there")
    labels, index = _sorted_labels(column, table)
    return Axis(labels, index.astype(index_dtype(len(labels)))[column.codes])


def natural_order(text: str) -> tuple[list[Any], str]:
    """Sorts s2 before s10."""
    parts = re.split(r"(\d{1,30})", text)
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], text


def _sorted_labels(column: TextColumn, table: Table) -> tuple[NDArray[Any], NDArray[Any]]:
    values = _as_numbers(column, table)
    if values is None:
        values = _as_dates(column)
    if values is not None:
        return np.unique(values, return_inverse=True)
    if column.is_numeric and (word := next(filterfalse(is_number, column.cells), None)):
        table.notes.append(f"{column.where(word)} is not a number, so that mode's labels are text")
    texts = [" ".join(unicodedata.normalize("NFC", cell).split()) for cell in column.cells]
    ordered = sorted(set(texts), key=natural_order)
    check_dense((len(ordered), max(map(len, ordered))), itemsize=4)  # NumPy pads to the longest.
    index_of = {text: index for index, text in enumerate(ordered)}
    return np.array(ordered), np.array([index_of[text] for text in texts])


def _as_numbers(column: TextColumn, table: Table) -> NDArray[Any] | None:
    if not column.present or not all(map(is_number, column.present)):
        return None
    if absent := next(filter(is_missing, column.cells), None):
        raise ValueError(f"{column.where(absent)} is missing, but every row needs a label there")
    if any(map(is_code, column.cells)):
        return None
    return _whole_if_possible(column.parsed(table.decimal_mark(column)))


def _whole_if_possible(values: NDArray[Any]) -> NDArray[Any]:
    is_whole = (np.abs(values) < 2**53).all() and (values == np.floor(values)).all()
    return values.astype(np.int64) if is_whole else values


def _as_dates(column: TextColumn) -> NDArray[np.datetime64] | None:
    if not all(re.search(r"\d[-/., ].*\d\d", cell[:40]) for cell in column.cells):
        return None
    layouts = (None, *(calendar + clock for calendar in _CALENDARS for clock in _CLOCKS))
    readings = [dates for layout in layouts if (dates := _parse_dates(column.cells, layout))]
    if not readings:
        return None
    for other in readings[1:]:
        for cell, one, another in zip(column.cells, readings[0], other, strict=True):
            if one != another:
                raise ValueError(
                    f"{column.where(cell)} is an ambiguous date, {one:%d %B} or {another:%d %B}; "
                    "write dates as YYYY-MM-DD"
                )
    moments = np.array(readings[0], "datetime64[us]")
    days = moments.astype("datetime64[D]")
    return days if (days == moments).all() else moments


def _parse_dates(cells: list[str], layout: str | None) -> list[datetime]:
    """Every cell in one layout (None is ISO 8601), or nothing."""
    try:
        dates = [
            datetime.strptime(cell, layout) if layout else datetime.fromisoformat(cell)
            for cell in cells
        ]
        return [
            date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date for date in dates
        ]
    except (ValueError, OverflowError):
        return []

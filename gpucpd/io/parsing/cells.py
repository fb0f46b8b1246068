"""What the cells of a table's column mean: numbers in any local spelling, dates or text."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from functools import cached_property
from itertools import filterfalse
from typing import Any

import numpy as np
from numpy.typing import NDArray

_MISSING = frozenset(
    {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "none"}
    | {"missing", "#n/a", "#na", "#nv", "\\n"}
)


def _spelling(decimal: str, groups: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{groups}]\d{{2,3}}(?=[{groups}]))*[{groups}]\d{{3}}"
    digits = rf"(?:\d++|{grouped})(?:[{decimal}]\d*+)?|[{decimal}]\d++"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:e[-+−]?\d++)?|inf(?:inity)?)", re.IGNORECASE)


_SPACES = " '’\u00a0\u2009\u202f"
# Keyed by decimal mark; the other mark may group thousands.
_SPELLINGS = {".": _spelling(".", "," + _SPACES), ",": _spelling(",", "." + _SPACES)}
_TO_PYTHON = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|NAME\?|NULL!|NUM!|REF!|VALUE!|##+)")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_CALENDARS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y"),
)


def is_number(cell: str) -> bool:
    return bool(_SPELLINGS["."].fullmatch(cell) or _SPELLINGS[","].fullmatch(cell))


def trimmed(field: str) -> str:
    """A field without its padding, and in ASCII if it is a number in full-width digits."""
    cell = field.strip()
    if not cell.isascii() and is_number(narrow := cell.translate(_FULL_WIDTH)):
        return narrow
    return cell


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


class Column:
    """A column as its distinct `cells`, and for each row the `codes` that index them."""

    def __init__(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> None:
        code_of: dict[str, int] = {}
        self.codes = np.array([code_of.setdefault(cell, len(code_of)) for cell in cells])
        self.cells = list(code_of)
        self.name = name
        self.lines = lines

    @cached_property
    def present(self) -> list[str]:
        return [cell for cell in self.cells if not is_missing(cell)]

    @cached_property
    def rows_present(self) -> int:
        return int(np.array([not is_missing(cell) for cell in self.cells])[self.codes].sum())

    @cached_property
    def is_numeric(self) -> bool:
        """Mostly numbers: a stray word is then an error to report, not a sign of text."""
        sample = self.present[:1000]
        return bool(sample) and 2 * sum(map(is_number, sample)) >= len(sample)

    @cached_property
    def decimal_mark(self) -> str | None:
        """The mark shown by the first number that reads only one way."""
        for cell in self.present if self.is_numeric else ():
            marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
        return None

    def where(self, cell: str) -> str:
        line = self.lines[int(np.argmax(self.codes == self.cells.index(cell)))]
        return f"line {line}: {cell[:40]!r} in column {self.name!r}"

    def numbers(self, mark: str) -> NDArray[np.float64]:
        """The value of each distinct cell, given the decimal mark."""
        spelling, to_python = _SPELLINGS[mark], _TO_PYTHON[mark]
        values = np.full(len(self.cells), np.nan)
        for code, cell in enumerate(self.cells):
            if spelling.fullmatch(cell):
                values[code] = float(cell.translate(to_python))
            elif is_number(cell):
                raise ValueError(
                    f"{self.where(cell)} does not use the decimal mark {mark!r} of the other rows"
                )
            elif not is_missing(cell):
                raise ValueError(
                    f"{self.where(cell)} is not a number; leave a missing cell empty or write NA"
                )
        return values


def decimal_mark(column: Column, table: Iterable[Column], delimiter: str, notes: list[str]) -> str:
    """Whether 1,234 and 1.234 are near one or over a thousand in a column."""
    if column.decimal_mark:
        return column.decimal_mark
    doubtful = next((cell for cell in column.present if "," in cell or "." in cell), None)
    if doubtful is None or not is_number(doubtful):
        return "."
    shown = {other.decimal_mark for other in table if other.decimal_mark}
    if len(shown) == 1:
        return shown.pop()
    mark = "," if "," in doubtful else "."
    if delimiter == ";":
        notes.append(f"{column.where(doubtful)} was read with {mark!r} as its decimal mark")
    elif mark == ",":
        raise ValueError(
            f"{column.where(doubtful)} is ambiguous: the comma may mark decimals or thousands; "
            "save the numbers with a decimal point and no thousands separator"
        )
    return mark


def coordinates(
    column: Column, mark: str, notes: list[str]
) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """A mode's labels in order, and the index of each row's label."""
    for cell in column.cells:
        if not cell or _SPREADSHEET_ERROR.fullmatch(cell):
            raise ValueError(f"{column.where(cell)} is not a label, and every row needs one there")
    values = _as_numbers(column, mark)
    if values is None:
        values = _as_dates(column)
    if values is not None:
        labels, index = np.unique(values, return_inverse=True)
        return labels, index[column.codes]
    if column.is_numeric and (word := next(filterfalse(is_number, column.cells), None)):
        notes.append(f"{column.where(word)} is not a number, so that mode's labels are text")
    texts = [" ".join(unicodedata.normalize("NFC", cell).split()) for cell in column.cells]
    ordered = sorted(set(texts), key=_natural_order)
    index_of = {text: index for index, text in enumerate(ordered)}
    return np.array(ordered), np.array([index_of[text] for text in texts])[column.codes]


def _as_numbers(column: Column, mark: str) -> NDArray[Any] | None:
    if not column.present or not all(map(is_number, column.present)):
        return None
    if absent := next(filter(is_missing, column.cells), None):
        raise ValueError(f"{column.where(absent)} is missing, but every row needs a label there")
    # Codes such as 007, and serial numbers too long for a double, stay as they are written.
    if any(
        cell.isdecimal() and (len(cell) > 15 or cell[0] == "0" != cell) for cell in column.cells
    ):
        return None
    values = column.numbers(mark)
    is_whole = (np.abs(values) < 2**53).all() and (values == np.floor(values)).all()
    return values.astype(np.int64) if is_whole else values


def _as_dates(column: Column) -> NDArray[np.datetime64] | None:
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


def _natural_order(text: str) -> tuple[list[Any], str]:
    """Sorts s2 before s10."""
    parts = re.split(r"(\d{1,30})", text)
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], text

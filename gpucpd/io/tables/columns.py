"""A table as columns, whichever kind of file it came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.io.tables.cells import (
    SPELLINGS,
    TO_PYTHON,
    is_missing,
    is_number,
    plain_numbers,
    trimmed,
)

Place = Callable[[int], str]
"""Says where a row is in the file, such as "line 7"."""

_SAMPLE_CELLS = 1000


def index_dtype(count: int) -> np.dtype[Any]:
    """The narrowest type that indexes so many things. Large tables are bound by memory traffic."""
    return np.min_scalar_type(-count - 1)


class TextColumn:
    """A column as its distinct `cells`, and for each row the `codes` that index them."""

    def __init__(self, name: str, cells: list[str], codes: NDArray[Any], place: Place) -> None:
        self.name = name
        self.cells = cells
        self.codes = codes
        self.place = place

    @classmethod
    def of(cls, name: str, fields: Sequence[str], place: Place) -> "TextColumn":
        code_of: dict[str, int] = {}
        codes = [code_of.setdefault(trimmed(each), len(code_of)) for each in fields]
        return cls(name, list(code_of), np.array(codes, index_dtype(len(code_of))), place)

    def take(self, rows: NDArray[Any], place: Place) -> "TextColumn":
        """The column whose rows repeat these of ours, which must include each cell."""
        return TextColumn(self.name, self.cells, self.codes[rows], place)

    @property
    def levels(self) -> int:
        return len(self.cells)

    @cached_property
    def present(self) -> list[str]:
        return [cell for cell in self.cells if not is_missing(cell)]

    @cached_property
    def is_numeric(self) -> bool:
        """Mostly numbers: a stray word is then an error to report, not a sign of text."""
        sample = self.present[:_SAMPLE_CELLS]
        return bool(sample) and 2 * sum(map(is_number, sample)) >= len(sample)

    @cached_property
    def has_fractions(self) -> bool:
        return any(("." in cell or "," in cell) and cell[-2:] != ".0" for cell in self.present)

    @cached_property
    def shown_mark(self) -> str | None:
        """The decimal mark of the first number that reads only one way."""
        for cell in self.present if self.is_numeric else ():
            marks = [mark for mark, spelling in SPELLINGS.items() if spelling.fullmatch(cell)]
            if len(marks) == 1 and not cell.isdecimal():
                return marks[0]
        return None

    def where(self, cell: str) -> str:
        row = int(np.argmax(self.codes == self.cells.index(cell)))
        return f"{self.place(row)}: {cell[:40]!r} in column {self.name!r}"

    def parsed(self, mark: str) -> NDArray[np.float64]:
        """The value of each distinct cell, given the decimal mark."""
        if (values := plain_numbers(self.cells, mark)) is not None:
            return values
        values = np.full(len(self.cells), np.nan)
        for code, cell in enumerate(self.cells):
            if SPELLINGS[mark].fullmatch(cell):
                values[code] = float(cell.translate(TO_PYTHON[mark]))
            elif is_number(cell):
                raise ValueError(
                    f"{self.where(cell)} does not use the decimal mark {mark!r} of the other rows"
                )
            elif not is_missing(cell):
                raise ValueError(
                    f"{self.where(cell)} is not a number; leave a missing cell empty or write NA"
                )
        return values


@dataclass(eq=False)
class NumberColumn:
    """A column of numbers. `fault` tells of a cell that is none, should the column be needed."""

    name: str
    values: NDArray[Any]
    shown_mark: str | None = None
    fault: str | None = None
    is_numeric = True

    @cached_property
    def distinct(self) -> NDArray[Any]:
        return np.unique(self.values)

    @cached_property
    def codes(self) -> NDArray[Any]:
        return np.searchsorted(self.distinct, self.values).astype(index_dtype(self.levels))

    @cached_property
    def levels(self) -> int:
        return len(self.distinct)

    @cached_property
    def has_fractions(self) -> bool:
        return bool((np.floor(self.values.real) < self.values.real).any())


Column = TextColumn | NumberColumn


@dataclass
class Table:
    """`short_rows` ended before the last column. Only a table read from text has a `delimiter`."""

    columns: list[Column]
    rows: int
    place: Place
    notes: list[str]
    delimiter: str | None = None
    short_rows: list[int] = field(default_factory=list)

    def numbers(self, column: Column) -> NDArray[Any]:
        """The value in each row, and NaN where there is none."""
        if isinstance(column, TextColumn):
            return column.parsed(self.decimal_mark(column)).take(column.codes)
        if column.fault:
            raise ValueError(column.fault)
        return column.values

    def decimal_mark(self, column: TextColumn) -> str:
        """Whether 1,234 and 1.234 are near one or over a thousand in a column."""
        if column.shown_mark:
            return column.shown_mark
        doubtful = [cell for cell in column.present if "," in cell or "." in cell]
        if not doubtful or not is_number(doubtful[0]):
            return "."
        if len(shown := {other.shown_mark for other in self.columns if other.shown_mark}) == 1:
            return shown.pop()
        mark = "," if "," in doubtful[0] else "."
        may_group = self.delimiter is not None and _dwarfed_by_whole_numbers(column, doubtful)
        if self.delimiter == ";" and not (may_group and mark == ","):
            role = "between thousands" if may_group else "as its decimal mark"
            self.notes.append(f"{column.where(doubtful[0])} was read with {mark!r} {role}")
            return "," if may_group else mark
        if mark == "," or may_group:
            raise ValueError(
                f"{column.where(doubtful[0])} is ambiguous: {mark!r} may mark decimals or "
                "thousands; save the numbers with no thousands separator, and any fractions "
                "with a point and other than three decimals"
            )
        return mark


def _dwarfed_by_whole_numbers(column: TextColumn, doubtful: list[str]) -> bool:
    """Whether 1.588 stands among numbers like 826, which stop just where a separator begins."""
    whole = [float(cell) for cell in column.present if cell.isdecimal()]
    leading = [cell[:-4] for cell in doubtful]
    smallest = min((float(each) for each in leading if each.isdecimal()), default=np.inf)
    return 10 * smallest < max(whole, default=0) < 1000

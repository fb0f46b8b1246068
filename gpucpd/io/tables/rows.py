"""Delimited text as rows of cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from gpucpd.io.limits import check_bytes
from gpucpd.io.tables.cells import is_missing, is_number, trimmed

# In order of preference: a file with semicolons has decimal commas on every line too.
_DELIMITERS = "\t;|, "
SAMPLE_ROWS = 200
TO_COUNT = "to count its rows, name the modes and give unlisted='zero' or --unlisted zero"
_SAMPLE_CHARACTERS = 100_000
_BYTES_PER_FIELD = 100
_EXCEL_HINT = re.compile(r'"?sep=.?"?[,;\t]*(?=\n)', re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def extent(self) -> int:
        """The number of cells up to the last that holds anything."""
        return len(self.cells) - next(at for at, cell in enumerate(reversed(self.cells)) if cell)


def without_hint(text: str) -> str:
    """The text without the line `sep=;`, by which a file tells Excel its delimiter."""
    hint = _EXCEL_HINT.match(text)
    return text[hint.end() :] if hint else text


def find_delimiter(text: str) -> str | None:
    """The one that splits the first rows most evenly, if any splits them."""
    if not text or text.isspace():
        raise ValueError("it is empty")
    scores = {each: _regularity(text[:_SAMPLE_CHARACTERS], each) for each in _DELIMITERS}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else None


def find_header_of_events(text: str, modes: Sequence[str]) -> tuple[str, Row] | None:
    """The delimiter and the header of a table that has no numbers to be known by, but `modes`."""
    for delimiter in _DELIMITERS:
        rows = list(itertools.islice(split_rows(text[:_SAMPLE_CHARACTERS], delimiter), SAMPLE_ROWS))
        for at, row in enumerate(rows[:-1]):
            names = set(column_names(modes, row.cells))
            if len(names) >= 2 and names <= set(row.cells):
                numeric = sum(any(map(is_number, each.cells)) for each in rows[at + 1 :])
                is_events = row.filled == len(names) or 2 * numeric < len(rows) - at - 1
                return (delimiter, row) if is_events else None
    return None


def column_names(modes: Sequence[str], known: Collection[str]) -> list[str]:
    """Names may be joined by commas, unless a column is so headed."""
    return [
        name.strip() for word in modes for name in ([word] if word in known else word.split(","))
    ]


def split_rows(text: str, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """The rows that hold anything, each with the line on which it starts."""
    check_bytes(_BYTES_PER_FIELD * (text.count(delimiter) + text.count("\n")), "parsing its rows")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for fields in reader:
            cells = list(map(trimmed, fields))
            if any(cells):
                yield Row(line, cells)
            line = first_line + reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}; is a quotation mark left open?") from None


def listed_lines(lines: Sequence[int]) -> str:
    return f"line {', '.join(map(str, lines[:10]))}{' and more' if len(lines) > 10 else ''}"


def _regularity(text: str, delimiter: str) -> float:
    """How many of the first rows split into the same three or more fields, one a number."""
    sample = itertools.islice(split_rows(text, delimiter), SAMPLE_ROWS)
    widths = Counter(
        len(row.cells)
        for row in sample
        if len(row.cells) >= 3 and any(is_number(cell) or is_missing(cell) for cell in row.cells)
    )
    # Spaces also pad other delimiters, so they must win clearly.
    return max(widths.values(), default=0) * (0.5 if delimiter == " " else 1)

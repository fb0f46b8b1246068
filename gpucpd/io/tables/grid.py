"""Delimited text as a table, read in blocks of lines.

In a large file, pandas parses each block of regular lines. Every other block, such as the first,
the last and one with a comment in it, goes through `csv`, which gives the same cells more slowly.
"""

import bisect
import sys
from array import array
from collections import Counter
from collections.abc import Sequence

from gpucpd.io.limits import check_bytes
from gpucpd.io.tables import bulk
from gpucpd.io.tables.builder import ColumnBuilder
from gpucpd.io.tables.columns import Table, TextColumn
from gpucpd.io.tables.layout import Layout, find_layout
from gpucpd.io.tables.rows import (
    SAMPLE_ROWS,
    TO_COUNT,
    Row,
    find_delimiter,
    find_header_of_events,
    listed_lines,
    split_rows,
    without_hint,
)

# The blocks at either end, where titles and footers are, are short.
_END_CHARACTERS, _BLOCK_CHARACTERS = 2**14, 2**21
_MAX_COLUMNS = 20_000
_MAX_LINES_IN_A_CELL = 1000
_BYTES_PER_ROW = 32  # Of working arrays, beside the columns.


def read_table(
    text: str, notes: list[str], delimiter: str | None = None, events: Sequence[str] | None = None
) -> Table:
    """The columns that hold anything. `events` names the modes, if there need be no values."""
    text, layout = without_hint(text), None
    if events and (found := find_header_of_events(text, events)):
        delimiter, header = found
        layout = Layout(header, header.line + 1, probe=0, full=header.filled)
    if not (delimiter := delimiter or find_delimiter(text)):
        raise ValueError(
            "it has no rows of data: it is not Tensor Toolbox or FROSTT text, and a table has on "
            "each row its labels and one or more numbers, in three or more columns; "
            f"{TO_COUNT}"
        )
    head: list[Row] = []
    start, line = 0, 1
    while start < len(text) and len(head) < SAMPLE_ROWS:
        block = _block(text, start, _END_CHARACTERS)
        head += split_rows(block, delimiter, line)
        start, line = start + len(block), line + block.count("\n")
    reader = _Reader(head, layout, delimiter, sys.getsizeof(text))

    pending, is_large = head, len(text) > bulk.LARGE_CHARACTERS
    while is_large and (left := len(text) - start) > 4 * _END_CHARACTERS:
        reader.add_rows(pending)
        block = _block(text, start, min(_BLOCK_CHARACTERS, left - 2 * _END_CHARACTERS))
        lines = range(line, line + block.count("\n"))
        is_regular = start + len(block) < len(text) and reader.add_if_regular(block, lines)
        pending = [] if is_regular else list(split_rows(block, delimiter, line))
        start, line = start + len(block), lines.stop
    pending = [*pending, *split_rows(text[start:], delimiter, line)]
    reader.add_last_rows(pending, is_terminated=text.endswith("\n"))
    return reader.table(notes)


def _block(text: str, start: int, size: int) -> str:
    """At least `size` characters, up to the end of a row, which is not inside quotation marks."""
    end = text.find("\n", start + size) + 1 or len(text)
    quotes = text.count('"', start, end) if text.find('"', start, end) >= 0 else 0
    for _ in range(_MAX_LINES_IN_A_CELL):
        if quotes % 2 == 0:
            break
        before, end = end, text.find("\n", end) + 1 or len(text)
        quotes += text.count('"', before, end)
    return text[start:end]


class _Lines:
    """The line on which each row starts, kept block by block."""

    def __init__(self) -> None:
        self.rows = 0
        self._starts: list[int] = []
        self._blocks: list[Sequence[int]] = []

    def add(self, lines: Sequence[int]) -> None:
        self._starts.append(self.rows)
        self._blocks.append(lines)
        self.rows += len(lines)

    def place(self, row: int) -> str:
        block = bisect.bisect(self._starts, row) - 1
        return f"line {self._blocks[block][row - self._starts[block]]}"


class _Reader:
    def __init__(
        self, head: list[Row], layout: Layout | None, delimiter: str, text_bytes: int
    ) -> None:
        widest = max(head, key=lambda row: len(row.cells))
        if len(widest.cells) > _MAX_COLUMNS:
            raise ValueError(f"line {widest.line} has more columns than the limit, {_MAX_COLUMNS}")
        self._delimiter = delimiter
        self._text_bytes = text_bytes
        self._layout = layout or find_layout(head)
        body = [row for row in head if not self._layout.is_aside(row)]
        if not body:
            raise ValueError("it has no rows of data")
        names = self._names(body[: len(body) - self._layout.footers(body)])
        self._width = len(names)
        self._lead = next(at for at, cell in enumerate(body[0].cells) if cell)
        self._lines = _Lines()
        self._builders = [ColumnBuilder(name, self._lines.place) for name in names]
        self._skipped: list[int] = []
        self._short: list[int] = []

    def _names(self, body: list[Row]) -> list[str]:
        """A heading for each column, empty where it has none."""
        header = self._layout.header.cells if self._layout.header else []
        if self._delimiter == " " and header[:1] == ["#"]:
            header = header[1:]
        width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
        if len(header) == width - 1 and any(row.cells[-1] for row in body):
            if len({row.cells[0] for row in body}) < len(body):
                raise ValueError(
                    f"line {body[0].line} onward has {width} fields under a header of "
                    f"{len(header)}; if numbers have decimal commas, quote them or separate "
                    "columns with semicolons"
                )
            header = ["", *header]  # R writes no heading above its row names.
        return [name.lstrip("# ") for name in header] + [""] * (width - len(header))

    def add_if_regular(self, block: str, lines: range) -> bool:
        for builder in self._builders:
            builder.review()
        headings = self._layout.header.cells if self._layout.header else []
        is_regular = bulk.add_if_regular(
            block, len(lines), self._delimiter, self._builders, self._lead, headings
        )
        if is_regular:
            self._lines.add(lines)
        self._check_memory()
        return is_regular

    def _check_memory(self) -> None:
        rows = self._lines.rows
        columns = sum(builder.nbytes for builder in self._builders)
        check_bytes(self._text_bytes + columns + _BYTES_PER_ROW * rows, f"its first {rows} rows")

    def add_rows(self, rows: list[Row]) -> None:
        body: list[Row] = []
        for row in rows:
            if self._layout.is_aside(row):
                if row != self._layout.header:
                    self._skipped.append(row.line)
                continue
            if any(row.cells[self._width :]):
                raise self._uneven(row)
            if len(row.cells) < self._width:
                self._short.append(self._lines.rows + len(body))
            body.append(row)
        if body:
            check_bytes(16 * len(body) * self._width, "padding the table's short rows")
            padded = ((row.cells + [""] * self._width)[: self._width] for row in body)
            self._lines.add(array("q", (row.line for row in body)))
            for builder, fields in zip(self._builders, zip(*padded, strict=True), strict=True):
                builder.add(fields)
            self._check_memory()

    def add_last_rows(self, rows: list[Row], *, is_terminated: bool) -> None:
        data = [row for row in rows if not self._layout.is_aside(row)]
        footers = [row.line for row in data[len(data) - self._layout.footers(data) :]]
        is_cut_off = data and data[-1] is rows[-1] and len(data[-1].cells) < self._width
        if is_cut_off and not (is_terminated or footers):
            raise self._uneven(rows[-1])
        self.add_rows([row for row in rows if not footers or row.line < footers[0]])
        self._skipped += footers

    def _uneven(self, row: Row) -> ValueError:
        return ValueError(
            f"line {row.line} has {len(row.cells)} fields where the table has {self._width}"
        )

    def table(self, notes: list[str]) -> Table:
        if self._skipped:
            skipped = listed_lines(self._skipped)
            notes.append(f"skipped {skipped}: a title, units, a comment, a total or a footer")
        columns = []
        for column in (builder.finish() for builder in self._builders):
            if not isinstance(column, TextColumn) or column.cells != [""]:
                columns.append(column)
            elif column.name:
                notes.append(f"column {column.name!r} is empty")
        lines = self._lines
        return Table(columns, lines.rows, lines.place, notes, self._delimiter, self._short)

"""Delimited text as a table, read in blocks of lines.

A block of regular lines is split in one call and never looked at row by row. Any other block, and
the first and last, go through `csv`, which gives the same cells more slowly.
"""

import bisect
import sys
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence

from gpucpd.io.limits import check_bytes
from gpucpd.io.tables.columns import ColumnBuilder, Table, TextColumn
from gpucpd.io.tables.layout import find_layout
from gpucpd.io.tables.rows import (
    SAMPLE_ROWS,
    Row,
    find_delimiter,
    listed_lines,
    split_rows,
    without_hint,
)

_BLOCK_CHARACTERS = 2**16
_MAX_COLUMNS = 20_000
_MAX_LINES_IN_A_CELL = 1000
# A distinct string is an object, in two dictionaries and two lists. A row takes working arrays.
_BYTES_PER_STRING, _BYTES_PER_ROW = 250, 32


def read_table(text: str, notes: list[str], delimiter: str | None = None) -> Table:
    """The columns that hold anything."""
    text = without_hint(text)
    if not (delimiter := delimiter or find_delimiter(text)):
        raise ValueError(
            "it has no rows of data: it is not Tensor Toolbox or FROSTT text, and a table has on "
            "each row its labels and one or more numbers, in three or more columns"
        )
    blocks = _blocks(text)
    head: list[Row] = []
    for line, block, is_last in blocks:
        head += split_rows(block, delimiter, line)
        if len(head) >= SAMPLE_ROWS or is_last:
            break
    reader = _Reader(head, delimiter, sys.getsizeof(text))
    pending = head
    for line, block, is_last in blocks:
        if not is_last and (columns := reader.split_at_once(block)):
            reader.add_rows(pending)
            reader.add_columns(columns, range(line, line + len(columns[0])))
            pending = []
        else:
            # The last rows are held back, since they may turn out to be footers.
            reader.add_rows(pending[:-SAMPLE_ROWS])
            pending = [*pending[-SAMPLE_ROWS:], *split_rows(block, delimiter, line)]
    reader.add_last_rows(pending, is_terminated=text.endswith("\n"))
    return reader.table(notes)


def _blocks(text: str) -> Iterator[tuple[int, str, bool]]:
    """Runs of whole rows, each with its first line's number and whether it is the last."""
    start, line = 0, 1
    while start < len(text):
        end = text.find("\n", start + _BLOCK_CHARACTERS) + 1 or len(text)
        quotes = text.count('"', start, end) if text.find('"', start, end) >= 0 else 0
        for _ in range(_MAX_LINES_IN_A_CELL):
            if quotes % 2 == 0:
                break
            before, end = end, text.find("\n", end) + 1 or len(text)
            quotes += text.count('"', before, end)
        if len(text) - end < _BLOCK_CHARACTERS // 4:
            end = len(text)
        block = text[start:end]
        yield line, block, end == len(text)
        start, line = end, line + block.count("\n")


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
    def __init__(self, head: list[Row], delimiter: str, text_bytes: int) -> None:
        widest = max(head, key=lambda row: len(row.cells))
        if len(widest.cells) > _MAX_COLUMNS:
            raise ValueError(f"line {widest.line} has more columns than the limit, {_MAX_COLUMNS}")
        self._delimiter = delimiter
        self._text_bytes = text_bytes
        self._layout = find_layout(head)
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
        self._next_check = 0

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

    def split_at_once(self, block: str) -> list[list[str]] | None:
        """The columns of a block, if each of its lines is a plain row of data."""
        delimiter, width = self._delimiter, self._width
        if "#" in block and (block.startswith("#") or "\n#" in block):
            return None
        if '"' in block:
            parts = block.split('"')
            quoted = "".join(parts[1::2])
            openings = block.count(f'{delimiter}"') + block.count('\n"') + block.startswith('"')
            if delimiter in quoted or "\n" in quoted or 2 * openings != len(parts) - 1:
                return None
            block = "".join(parts)
        if delimiter == " " and ("  " in block or "\n " in block or " \n" in block):
            return None
        # As a field of its own, the line feed shows whether every line has the same width.
        spread = block.replace("\n", f"{delimiter}\n{delimiter}")
        rows, fields = (len(spread) - len(block)) // 2, spread.split(delimiter)
        if len(fields) != rows * (width + 1) + 1 or fields[width :: width + 1] != ["\n"] * rows:
            return None
        columns = [fields[at : -1 : width + 1] for at in range(width)]
        header = self._layout.header
        not_data = {"", *(header.cells if header else ())}
        return columns if not_data.isdisjoint(map(str.strip, set(columns[self._lead]))) else None

    def add_columns(self, columns: Sequence[Sequence[str]], lines: Sequence[int]) -> None:
        self._lines.add(lines)
        for builder, fields in zip(self._builders, columns, strict=True):
            builder.add(fields)
        arrays, strings = map(sum, zip(*(each.held for each in self._builders), strict=True))
        used = arrays + _BYTES_PER_STRING * strings + _BYTES_PER_ROW * self._lines.rows
        if used > self._next_check:
            check_bytes(self._text_bytes + used, f"the table's first {self._lines.rows} rows")
            self._next_check = used + used // 32

    def add_rows(self, rows: list[Row]) -> None:
        body: list[Row] = []
        for row in rows:
            if self._layout.is_aside(row):
                if row is not self._layout.header:
                    self._skipped.append(row.line)
                continue
            if any(row.cells[self._width :]):
                raise self._uneven(row)
            if len(row.cells) < self._width:
                self._short.append(self._lines.rows + len(body))
            body.append(row)
        if body:
            if len(body) * self._width > _BLOCK_CHARACTERS:
                check_bytes(16 * len(body) * self._width, "padding the table's short rows")
            padded = ((row.cells + [""] * self._width)[: self._width] for row in body)
            lines = array("q", (row.line for row in body))
            self.add_columns(list(zip(*padded, strict=True)), lines)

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
        for column in (builder.column() for builder in self._builders):
            if not isinstance(column, TextColumn) or column.cells != [""]:
                columns.append(column)
            elif column.name:
                notes.append(f"column {column.name!r} is empty")
        lines = self._lines
        return Table(columns, lines.rows, lines.place, notes, self._delimiter, self._short)

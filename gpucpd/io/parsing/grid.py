"""Find the table in delimited text: its delimiter, header and rows, without what surrounds them."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from gpucpd.io.limits import check_bytes
from gpucpd.io.parsing.cells import Column, is_missing, is_number, trimmed

# In order of preference: a file with semicolons has decimal commas on every line too.
_DELIMITERS = "\t;|, "
_SAMPLE_ROWS = 200
_MAX_COLUMNS = 1000
_MEMORY_PER_CELL = 100
_EXCEL_HINT = re.compile(r'"?sep=.?"?[,;\t]*(?=\n)', re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


def read_columns(text: str, notes: list[str]) -> tuple[list[Column], str]:
    """The columns that hold anything, and the delimiter."""
    if hint := _EXCEL_HINT.match(text):
        text = text[hint.end() :]
    if not text.strip():
        raise ValueError("it is empty")
    delimiter = max(_DELIMITERS, key=lambda each: _regularity(text, each))
    if not _regularity(text, delimiter):
        raise ValueError(
            "it has no rows of data: it is not Tensor Toolbox or FROSTT text, and a long table "
            "has on each row a label for each of two or more modes, and a number"
        )
    check_bytes(_MEMORY_PER_CELL * (text.count(delimiter) + text.count("\n")), "parsing the table")
    rows = list(_rows(text, delimiter))
    widest = max(rows, key=lambda row: len(row.cells))
    if len(widest.cells) > _MAX_COLUMNS:
        raise ValueError(f"line {widest.line} has more columns than the limit of {_MAX_COLUMNS}")
    check_bytes(8 * len(rows) * len(widest.cells), "padding the table's short rows")
    header, rows = _trim(rows, notes)

    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    if len(header) == width - 1 and any(row.cells[-1] for row in rows):
        if len({row.cells[0] for row in rows}) < len(rows):
            raise ValueError(
                f"line {rows[0].line} onward has {width} fields under a header of {len(header)}; "
                "if numbers have decimal commas, quote them or separate columns with semicolons"
            )
        header = ["", *header]  # R writes no heading above its row names.
    width = max(width, len(header))
    for row in rows:
        is_cut_off = row is rows[-1] and len(row.cells) < width and not text.endswith("\n")
        if any(row.cells[width:]) or is_cut_off:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} fields where the table has {width}"
            )
        row.cells.extend([""] * (width - len(row.cells)))

    lines = [row.line for row in rows]
    columns = [
        Column(header[at] if at < len(header) else "", [row.cells[at] for row in rows], lines)
        for at in range(width)
    ]
    notes += [
        f"column {each.name!r} is empty" for each in columns if each.name and not any(each.cells)
    ]
    return [column for column in columns if column.cells != [""]], delimiter


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    """The rows that hold anything, each with the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for fields in reader:
            cells = list(map(trimmed, fields))
            if any(cells):
                yield _Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}; is a quotation mark left open?") from None


def _regularity(text: str, delimiter: str) -> float:
    """How many of the first rows split into the same three or more fields, one a number."""
    sample = itertools.islice(_rows(text[:100_000], delimiter), _SAMPLE_ROWS)
    widths = Counter(
        len(row.cells)
        for row in sample
        if len(row.cells) >= 3 and any(is_number(cell) or is_missing(cell) for cell in row.cells)
    )
    # Spaces also pad other delimiters, so they must win clearly.
    return max(widths.values(), default=0) * (0.5 if delimiter == " " else 1)


def _trim(rows: list[_Row], notes: list[str]) -> tuple[list[str], list[_Row]]:
    """Split off the header (empty if there is none), and drop titles, comments and footers."""
    probe, full, start = _first_numbers(rows)
    # A header may leave its first cell blank, above row names.
    headings = [at for at in range(start) if rows[at].filled >= max(full, 3)]
    headings += [at for at in reversed(range(start)) if rows[at].filled >= max(full - 1, 3)]
    header = rows[headings[0]].cells if headings else []

    # Next may come a row of units, or data whose value is missing or mistyped.
    first = headings[0] + 1 if headings else 0
    if first < start:
        labels = {pair for row in rows[start:] for pair in enumerate(row.cells) if pair[1]}
        while first < start and not _is_data(rows[first], labels, probe):
            first += 1
    end = len(rows)
    while end > start + 1 and _is_footer(rows[end - 1], probe):
        end -= 1

    body: list[_Row] = []
    skipped = [row for row in rows[:first] if row.cells is not header]
    for row in rows[first:end]:
        is_aside = row.cells == header or (row.cells[0].startswith("#") and row.filled < full - 1)
        (skipped if is_aside else body).append(row)
    if skipped := skipped + rows[end:]:
        listed = ", ".join(str(row.line) for row in skipped[:10])
        more = " and more" if len(skipped) > 10 else ""
        notes.append(f"skipped line {listed}{more}: a title, units, a comment or a footer")
    if not body:
        raise ValueError("it has no rows of data")
    return [name.lstrip("# ") for name in header], body


def _first_numbers(rows: list[_Row]) -> tuple[int, int, int]:
    """The last column of numbers, the filled cells of a usual row, and the first such row."""
    sample = rows[:_SAMPLE_ROWS]
    counts = Counter(at for row in sample for at, cell in enumerate(row.cells) if is_number(cell))
    if not counts:
        raise ValueError(f"none of its columns holds a number in the first {len(sample)} rows")
    most = max(counts.values())
    probe = max(at for at, count in counts.items() if 2 * count > most)
    filled = {
        at: row.filled
        for at, row in enumerate(sample)
        if probe < len(row.cells) and is_number(row.cells[probe])
    }
    full = Counter(reversed(filled.values())).most_common(1)[0][0]
    return probe, full, next(at for at, count in filled.items() if count >= full - 1)


def _is_data(row: _Row, labels: set[tuple[int, str]], probe: int) -> bool:
    """Whether a row shares a label with those below, or has its labels and lacks only values."""
    lacks_values = all(row.cells[:probe]) and all(map(is_missing, row.cells[probe:]))
    return row.filled >= 2 and (lacks_values or not labels.isdisjoint(enumerate(row.cells)))


def _is_footer(row: _Row, probe: int) -> bool:
    first = next(filter(None, row.cells))
    is_total = _TOTAL.fullmatch(first) is not None and "" in row.cells[:probe]
    return is_total or (row.filled == 1 and not is_number(first))

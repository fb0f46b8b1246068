"""Where a table lies among the rows of a file: below titles and units, and above footers."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpucpd.io.tables.cells import is_missing, is_number, is_total, plain_numbers
from gpucpd.io.tables.rows import SAMPLE_ROWS, Row


@dataclass(frozen=True)
class Layout:
    """`probe` is the last column of numbers, and `full` counts the filled cells of a usual row."""

    header: Row | None
    first_line: int
    probe: int
    full: int

    def is_aside(self, row: Row) -> bool:
        """Whether a row is a title, a comment, or the header again."""
        is_comment = row.cells[0].startswith("#") and row.filled < self.full - 1
        is_header = self.header is not None and row.cells == self.header.cells
        return row.line < self.first_line or is_comment or is_header

    def footers(self, rows: list[Row]) -> int:
        """How many of the last rows are totals or remarks."""
        names = Counter(next(filter(None, row.cells)) for row in rows)
        for count, row in enumerate(reversed(rows[1:])):
            name = next(filter(None, row.cells))
            sums_up = is_total(name) and (names[name] == 1 or "" in row.cells[: self.probe])
            if not (sums_up or (row.filled == 1 and not is_number(name))):
                return count
        return max(len(rows) - 1, 0)


def find_layout(rows: list[Row]) -> Layout:
    """From the first rows of a file."""
    probe, full, start = _first_numbers(rows)
    # A header may leave its first cell blank, above row names.
    headings = [at for at in range(start) if rows[at].filled >= max(full, 3)]
    headings += [at for at in reversed(range(start)) if rows[at].filled >= max(full - 1, 3)]
    if _heads_with_numbers(rows[start], rows[start + 1 :], is_alone=not headings):
        headings = [start]
        start += 1 + _first_numbers(rows[start + 1 :])[2]

    # Next may come a row of units, or data whose value is missing or mistyped.
    first = headings[0] + 1 if headings else 0
    if first < start:
        labels = {pair for row in rows[start:] for pair in enumerate(row.cells) if pair[1]}
        while first < start and not _is_data(rows[first], labels, probe):
            first += 1
    return Layout(rows[headings[0]] if headings else None, rows[first].line, probe, full)


def is_monotonic(cells: Sequence[str]) -> bool:
    """Whether the cells are numbers that only rise or only fall, as those of an axis do."""
    values = plain_numbers([cell.replace(",", ".") for cell in cells], ".")
    if values is None or not np.isfinite(values).all():
        return False
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _first_numbers(rows: list[Row]) -> tuple[int, int, int]:
    """The last column of numbers, the filled cells of a usual row, and the first such row."""
    sample = rows[:SAMPLE_ROWS]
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


def _heads_with_numbers(row: Row, below: list[Row], *, is_alone: bool) -> bool:
    """Whether a row is the header of a wide table, such as `sample,emission,240,250,260`."""
    cells = row.cells[: row.extent]
    if is_total(cells[-1]):
        cells = cells[:-1]
    names = next((at for at, cell in enumerate(cells) if is_number(cell)), len(cells))
    below = [other for other in below if other.cells != row.cells and other.filled > names]
    below = [other for other in below if not is_total(next(filter(None, other.cells)))]
    if not names or len(cells) - names < 2 or not below:
        return False
    under = [[other.cells[at] for other in below] for at in range(names)]
    if any(name and name in column for name, column in zip(cells, under, strict=False)):
        return False
    is_axis = is_monotonic(cells[names:])
    words_head_numbers = not is_missing(cells[names - 1]) and all(map(is_number, under[-1]))
    if not is_alone:
        return words_head_numbers and is_axis
    return words_head_numbers or (is_axis and any(map(any, under)) and all(under[-1]))


def _is_data(row: Row, labels: set[tuple[int, str]], probe: int) -> bool:
    """Whether a row shares a label with those below, or has its labels and lacks only values."""
    lacks_values = all(row.cells[:probe]) and all(map(is_missing, row.cells[probe:]))
    return row.filled >= 2 and (lacks_values or not labels.isdisjoint(enumerate(row.cells)))

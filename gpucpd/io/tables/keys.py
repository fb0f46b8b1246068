"""What sets of columns say about a table's rows: which tell them apart, and how densely."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.io.tables.columns import Column

# Where so many pairs of rows are expected to agree, none does once in a thousand tables.
_TELLING_PAIRS = 7


def grid_size(columns: Sequence[Column]) -> int:
    return math.prod(column.levels for column in columns)


def without(columns: Sequence[Column], unwanted: Sequence[Column]) -> list[Column]:
    dropped = set(unwanted)
    return [column for column in columns if column not in dropped]


def rows_per_cell(columns: Sequence[Column]) -> NDArray[Any]:
    """For each combination of labels that occurs, the number of its rows."""
    cells, size = _cells(columns)
    if size > 2 * len(cells):
        return np.unique(cells, return_counts=True)[1]
    counts = np.bincount(cells)
    return counts.compress(counts)


def combinations_in(columns: Sequence[Column]) -> int:
    """How many combinations of labels occur."""
    cells, size = _cells(columns)
    if size > 16 * len(cells):
        cells.sort()
        return 1 + int(np.count_nonzero(cells[1:] != cells[:-1]))
    occurs = np.zeros(size, bool)
    occurs[cells] = True
    return int(np.count_nonzero(occurs))


def is_key(columns: Sequence[Column], rows: int) -> bool:
    """Whether no two rows have the same labels."""
    return bool(columns) and grid_size(columns) >= rows and combinations_in(columns) == rows


def determine(columns: Sequence[Column], other: Column) -> bool:
    """Whether rows that agree in `columns` agree in `other`, and enough do for that to tell."""
    if not columns:
        return other.levels == 1
    groups, rows = combinations_in(columns), len(columns[0].codes)
    return other.levels <= groups <= 0.6 * rows and combinations_in([*columns, other]) == groups


def make_needless(columns: Sequence[Column], other: Column, rows: int) -> bool:
    """Whether `columns` are a key, where many rows would agree in them if `other` were a mode."""
    longest = max(columns, key=lambda column: column.levels)
    uses = np.bincount(longest.codes).astype(float)
    pairs = float(uses @ (uses - 1)) / 2 * (1 - 1 / other.levels)
    is_beyond_chance = pairs > _TELLING_PAIRS * (grid_size(columns) // longest.levels)
    return is_beyond_chance and is_key(columns, rows)


def dense_keys(columns: Iterable[Column], rows: int) -> Iterator[list[Column]]:
    """The keys whose rows fill at least half their grid, those that end furthest left first."""
    subsets: list[tuple[list[Column], int]] = [([], 1)]
    for column in columns:
        for subset, size in subsets[:]:
            if size * column.levels > 2 * rows:
                continue
            if is_key(grown := [*subset, column], rows):
                yield grown
            else:
                subsets.append((grown, size * column.levels))


def _cells(columns: Sequence[Column]) -> tuple[NDArray[np.int64], int]:
    """A number for each row's combination of labels, and a bound on those numbers."""
    cells, size = columns[0].codes.astype(np.int64), columns[0].levels
    for column in columns[1:]:
        if size * column.levels >= 2**62:
            occurring, cells = np.unique(cells, return_inverse=True)
            size = len(occurring)
        cells *= column.levels
        cells += column.codes
        size *= column.levels
    return cells, size

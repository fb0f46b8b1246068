"""A pandas DataFrame as a table."""

import sys
from typing import Any

import numpy as np

from gpucpd.io.tables.columns import Column, NumberColumn, Table, TextColumn


def is_frame(thing: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(thing, pandas.DataFrame | pandas.Series)


def frame_table(frame: Any, notes: list[str]) -> Table:
    """The named levels of the index, and then the columns."""
    if frame.ndim == 1:
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if frame.empty:
        raise ValueError("it has no rows of data")
    index = frame.index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    if index.nlevels == 1 and index.name is None and index.dtype.kind in "iu":
        levels = []
    named = [(each.name, each) for each in levels if each.name not in frame.columns]
    columns = [_column(name, cells) for name, cells in (*named, *frame.items())]
    return Table(columns, len(frame), _place, notes)


def _place(row: int) -> str:
    return f"row {row} (counting from 0)"


def _column(name: object, cells: Any) -> Column:
    if isinstance(name, tuple):  # `pivot` heads a column with the values' name, then the label.
        name = next((part for part in reversed(name) if part != ""), "")
    name = "" if name is None else str(name)
    kind = getattr(cells.dtype, "kind", "O")
    if kind in "fc" or (kind in "iu" and not (abs(cells.dropna()) >= 2**53).any()):
        values = cells.to_numpy(complex if kind == "c" else float, na_value=np.nan)
        return NumberColumn(name, values)
    codes, distinct = cells.factorize()
    texts = [str(int(each) if kind == "b" else each) for each in distinct]
    # A gap has the code -1, which is the last cell.
    return TextColumn.of(name, texts + [""] * bool((codes < 0).any()), _place).take(codes, _place)

"""Many regular lines at once, through the parser of pandas."""

import io
from collections.abc import Collection, Sequence
from typing import Any

from gpucpd.io.tables.builder import ColumnBuilder
from gpucpd.io.tables.cells import USUAL_GAPS

# pandas turns categories into numbers if it can, and would make 7 of the label 007. This word, in a
# row above the others, prevents that. No text holds it, since it is a control character.
_WORD = "\x01"
LARGE_CHARACTERS = 2**20  # Below this, importing pandas takes longer than it saves.


def exact_floats() -> dict[str, str]:
    """Options for pandas, whose default before 3.1 is a digit short of what `float` gives."""
    import pandas as pd

    is_exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    return {} if is_exact else {"float_precision": "round_trip"}


def add_if_regular(
    block: str,
    lines: int,
    delimiter: str,
    builders: Sequence[ColumnBuilder],
    lead: int,
    headings: Collection[str],
) -> bool:
    """Add a block to the columns if each of its lines is a whole row of data.

    Blank rows and repeated `headings` show in the column `lead`, which a row of data fills.
    """
    has_comments = "#" in block and (block.startswith("#") or "\n#" in block)
    frame = None if has_comments else _parsed(block, delimiter, builders)
    if frame is None or frame.shape != (1 + lines, len(builders)):
        return False
    columns = [cells.array[1:] for _, cells in frame.items()]
    if any(cells.dtype == "category" and cells.isna().any() for cells in columns):
        return False
    # pandas pads a short row, whose last cell is then a gap.
    if _has_any(columns[-1], ()) and block.count(delimiter) != lines * (len(builders) - 1):
        return False
    if _has_any(columns[lead], headings):
        return False
    for builder, cells in zip(builders, columns, strict=True):
        if builder.numbers:
            builder.add_values(cells.to_numpy())
        else:
            texts = cells.categories.tolist()
            texts[texts.index(_WORD)] = texts[cells.codes[0]]  # So that it becomes no label.
            builder.add_coded(texts, cells.codes)
    return True


def _parsed(block: str, delimiter: str, builders: Sequence[ColumnBuilder]) -> Any:
    import pandas as pd

    numeric = {at: builder.numbers for at, builder in enumerate(builders) if builder.numbers}
    marks = {column.shown_mark for column in numeric.values() if column.shown_mark} or {"."}
    if len(marks) > 1 or delimiter in marks:
        return None
    opening = delimiter.join("0" if builder.numbers else _WORD for builder in builders)
    try:
        return pd.read_csv(
            io.BytesIO(f"{opening}\n{block}".encode()),
            sep=delimiter,
            header=None,
            dtype={at: float if at in numeric else "category" for at in range(len(builders))},
            decimal=marks.pop(),
            keep_default_na=False,
            na_values=dict.fromkeys(numeric, USUAL_GAPS),
            skipinitialspace=" " in block,
            skip_blank_lines=False,
            low_memory=False,
            **exact_floats(),
        )
    except ValueError:
        return None


def _has_any(cells: Any, words: Collection[str]) -> bool:
    """Whether a column has a gap, or one of the words."""
    texts = cells.categories.tolist() if cells.dtype == "category" else []
    return bool(cells.isna().any()) or not {"", *words}.isdisjoint(map(str.strip, texts))

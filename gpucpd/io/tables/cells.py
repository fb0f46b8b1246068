"""What a cell of a table says: a number in any local spelling, a gap, or a total's name."""

import re
from collections.abc import Sequence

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
SPELLINGS = {".": _spelling(".", "," + _SPACES), ",": _spelling(",", "." + _SPACES)}
TO_PYTHON = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")
USUAL_GAPS = ("", "NA", "N/A", "#N/A", "nan", "NaN", "null", "NULL")
_AS_NAN = dict.fromkeys(USUAL_GAPS, "nan")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?", re.IGNORECASE)


def is_number(cell: str) -> bool:
    return bool(SPELLINGS["."].fullmatch(cell) or SPELLINGS[","].fullmatch(cell))


def trimmed(field: str) -> str:
    """A field without its padding, and in ASCII if it is a number in full-width digits."""
    cell = field.strip()
    if not cell.isascii() and is_number(narrow := cell.translate(_FULL_WIDTH)):
        return narrow
    return cell


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_total(cell: str) -> bool:
    return _TOTAL.fullmatch(cell) is not None


def is_code(cell: str) -> bool:
    """Codes such as 007, and serial numbers too long for a double, stay as they are written."""
    return cell.isdecimal() and (len(cell) > 15 or cell[0] == "0" != cell)


def plain_numbers(cells: Sequence[str], mark: str) -> NDArray[np.float64] | None:
    """The cells as numbers, at the speed of `float`, or None if any needs a closer look."""
    joined = "\0".join(cells)
    if "_" in joined or (mark == "," and "." in joined):
        return None
    if mark == ",":
        cells = joined.replace(",", ".").split("\0")
    for words in (cells, map(_AS_NAN.get, cells, cells)):
        try:
            return np.fromiter(map(float, words), float, len(cells))
        except ValueError:
            continue
    return None

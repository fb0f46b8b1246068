"""FROSTT text: on each line the indices of a cell, then its value."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from gpucpd.io.conventions.entries import Entries, from_coordinates
from gpucpd.io.limits import check_order
from gpucpd.io.source import Candidate, Source
from gpucpd.io.tokens import Tokens
from gpucpd.model.labels import LabelledTensor, Labels

_BLANK, _LINE_END = r"[^\S\n]", r"[^\S\n]*+(?:#[^\n]*+)?(?:\n|\Z)(?:\s|#[^\n]*+)*+"
_OPENING = re.compile(
    r"(?P<comments>(?:\s|#[^\n]*+)*+)"
    # The extended form opens with the order, perhaps the number of entries, and the sizes.
    rf"(?:(?P<order>\d\d?)(?:{_BLANK}++(?P<count>\d++))?{_LINE_END}"
    rf"(?P<sizes>\d++(?:{_BLANK}++\d++)++){_LINE_END})?"
    rf"(?P<indices>(?:\d++{_BLANK}++){{2,}})[^\s#,;]++{_BLANK}*+(?:[#\n]|\Z)"
)


class _Listing(NamedTuple):
    tokens: Tokens
    entries: NDArray[np.float64]
    used: list[NDArray[Any]]  # The distinct indices of each mode.


# Telling a tensor from a table takes all the entries, which are then kept for reading.
_LISTINGS: WeakKeyDictionary[Source, _Listing] = WeakKeyDictionary()


def recognises(source: Source) -> bool:
    opening = _OPENING.match(source.text)
    if opening is None:
        return False
    if opening["order"]:
        return len(opening["sizes"].split()) == int(opening["order"])
    if source.modes is not None or source.variable not in (None, "tensor"):
        return False
    return not _lists_labels(_listing(source, opening), opening["comments"])


def candidates(source: Source) -> Iterator[Candidate]:
    opening = _OPENING.match(source.text)
    assert opening is not None
    tokens, entries, used = _listing(source, opening)
    stated = tuple(map(int, (opening["sizes"] or "").split()))
    if opening["count"] and int(opening["count"]) != len(entries):
        raise ValueError(f"it announces {opening['count']} entries, and has {len(entries)}")

    def place(row: int) -> str:
        return tokens.place(0, row * entries.shape[1])

    if not all(np.isfinite(each).all() for each in used):
        unusable = ~np.isfinite(entries[:, :-1]).all(axis=1)
        raise ValueError(f"{place(int(unusable.argmax()))}: an index is not a whole number")
    bases = [0 if 0 in each else 1 for each in used]
    shape = stated or tuple(
        int(each[-1]) + 1 - base for each, base in zip(used, bases, strict=True)
    )

    def read() -> LabelledTensor:
        notes = []
        if modes := ", ".join(str(mode) for mode, base in enumerate(bases) if base == 0):
            notes.append(f"indices start at 0 in mode {modes} (modes count from 0)")
        listed = Entries(shape, list(entries.T[:-1]), entries[:, -1], place)
        data = from_coordinates(listed, bases, source.unlisted, notes)
        if not stated and any(map(_mostly_unused, used)):
            notes.append(
                "most indices of a mode are unused; if they are labels, name the columns with "
                "modes or --modes, as column1 and so on where there is no header"
            )
        return LabelledTensor(data, Labels.unnamed(len(shape)), notes=tuple(notes))

    yield Candidate("tensor", shape, np.dtype(float), read, lists_entries=True)


def _listing(source: Source, opening: re.Match[str]) -> _Listing:
    if source not in _LISTINGS:
        text, order = source.text, int(opening["order"] or len(opening["indices"].split()))
        check_order(order)
        if opening["order"]:
            start = opening.start("indices")
            text = "\n" * text.count("\n", 0, start) + text[start:]
        tokens = Tokens(text, comment="#")
        if (entries := tokens.plain_rows(order + 1)) is None:
            tokens.expect_lines_of(order + 1)
            entries = tokens.numbers().reshape(-1, order + 1)
        _LISTINGS[source] = _Listing(tokens, entries, list(map(_distinct, entries.T[:-1])))
    return _LISTINGS[source]


def _distinct(indices: NDArray[np.float64]) -> NDArray[Any]:
    """In order, and without a sort where marking them takes no more memory than they do."""
    if indices.min() >= 0 and (largest := indices.max()) < 8 * len(indices):
        whole = indices.astype(np.intp)
        if (whole == indices).all():
            occurs = np.zeros(int(largest) + 1, bool)
            occurs[whole] = True
            return np.flatnonzero(occurs)
    return np.unique(indices)


def _lists_labels(listing: _Listing, comments: str) -> bool:
    """Whether the numbers are labels such as wavelengths: far from 1, yet met in every pairing."""
    used, rows = listing.used, len(listing.entries)
    has_header = len(comments.strip().rpartition("\n")[2].lstrip("#").split()) == len(used) + 1
    is_grid = sum(len(each) > 1 for each in used) >= 2
    is_full = rows >= (0.5 if has_header else 0.75) * math.prod(map(len, used))
    return is_grid and is_full and any(map(_mostly_unused, used))


def _mostly_unused(indices: NDArray[Any]) -> bool:
    return bool(indices[-1] > 2 * len(indices))

"""FROSTT text: on each line the indices of a cell, then its value."""

import re
from collections.abc import Iterator

import numpy as np

from gpucpd.io.conventions.expand import dense_from_entries
from gpucpd.io.limits import check_order
from gpucpd.io.parsing.tokens import Tokens
from gpucpd.io.source import Candidate, Source
from gpucpd.model.labels import LabelledTensor, Labels

_FIRST_ENTRY = re.compile(
    r"(?:\s|#[^\n]*+)*+(?P<indices>(?:\d++[^\S\n]++){2,})[^\s#,;]++[^\S\n]*+(?:[#\n]|\Z)"
)


def recognises(source: Source) -> bool:
    return _FIRST_ENTRY.match(source.text) is not None


def candidates(source: Source) -> Iterator[Candidate]:
    tokens = Tokens(source.text, comment="#")
    width = len(tokens.first_line().split())
    check_order(width - 1)
    tokens.expect_lines_of(width)
    entries = tokens.numbers().reshape(-1, width)

    def place(row: int) -> str:
        return tokens.place(0, row * width)

    indices = entries[:, :-1]
    if (unusable := ~np.isfinite(indices).all(axis=1)).any():
        raise ValueError(f"{place(int(unusable.argmax()))}: an index is not a whole number")
    zero_based = (indices == 0).any(axis=0)
    indices = indices - np.where(zero_based, 0, 1)
    shape = tuple(int(largest) + 1 for largest in indices.max(axis=0))

    def read() -> LabelledTensor:
        data = dense_from_entries(shape, indices, entries[:, -1], place)
        notes = []
        if zero_based.any():
            modes = ", ".join(map(str, np.flatnonzero(zero_based)))
            notes.append(f"indices start at 0 in mode {modes} (modes count from 0)")
        if data.size > len(entries):
            notes.append(f"unlisted cells are zeros: {data.size - len(entries)} of {data.size}")
        return LabelledTensor(data, Labels.unnamed(len(shape)), notes=tuple(notes))

    yield Candidate("tensor", shape, np.dtype(float), read)

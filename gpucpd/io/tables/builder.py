"""Gathering a column block by block, without keeping a string for each row."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.io.tables.cells import is_code, plain_numbers
from gpucpd.io.tables.columns import Column, NumberColumn, Place, TextColumn, index_dtype

# With more distinct cells than these, a column of numbers is kept as numbers and not as text.
_MANY_FRACTIONS, _MANY_WHOLE_NUMBERS = 200, 20_000
# A distinct string is an object, in two dictionaries and two lists.
_BYTES_PER_STRING = 250


class ColumnBuilder:
    """It keeps codes for distinct strings, until `review` finds that it holds `numbers`."""

    def __init__(self, name: str, place: Place) -> None:
        self.numbers: NumberColumn | None = None
        self._name = name
        self._place = place
        self._rows = 0
        self._blocks: list[NDArray[Any]] = []
        self._code_of: dict[str, int] = defaultdict(itertools.count().__next__)
        self._next_review = _MANY_FRACTIONS

    @property
    def nbytes(self) -> int:
        return self._rows * (8 if self.numbers else 4) + _BYTES_PER_STRING * len(self._code_of)

    def add(self, fields: Sequence[str]) -> None:
        if not self.numbers:
            self._append(self._codes(fields))
        elif (values := plain_numbers(fields, self.numbers.shown_mark or ".")) is not None:
            self._append(values)
        else:
            text = TextColumn.of(self._name, fields, lambda row: self._place(self._rows + row))
            self._append(_values_or_fault(text, self.numbers))

    def add_coded(self, distinct: Sequence[str], codes: NDArray[Any]) -> None:
        self._append(self._codes(distinct).take(codes))

    def add_values(self, values: NDArray[Any]) -> None:
        self._append(values)

    def review(self) -> None:
        """Turn to keeping numbers, once it is plain that the cells are numbers and seldom recur."""
        if len(self._code_of) <= self._next_review:
            return
        self._next_review = 2 * len(self._code_of)
        text = self._text()
        if not text.is_numeric:
            return
        are_many = text.levels > min(_MANY_WHOLE_NUMBERS, 0.95 * self._rows)
        are_whole = are_many and not text.has_fractions and not any(map(is_code, text.cells))
        if are_whole or text.shown_mark:
            self.numbers = NumberColumn(self._name, np.empty(0), text.shown_mark)
            self._blocks = [_values_or_fault(text, self.numbers)]
            self._code_of.clear()

    def finish(self) -> Column:
        if self.numbers:
            self.numbers.values = np.concatenate(self._blocks)
        column = self.numbers or self._text()
        self._blocks.clear()
        return column

    def _append(self, block: NDArray[Any]) -> None:
        self._blocks.append(block)
        self._rows += len(block)

    def _codes(self, fields: Sequence[str]) -> NDArray[Any]:
        codes = np.fromiter(map(self._code_of.__getitem__, fields), np.int32, len(fields))
        return codes.astype(index_dtype(len(self._code_of)))

    def _text(self) -> TextColumn:
        distinct = TextColumn.of(self._name, list(self._code_of), self._place)
        return distinct.take(np.concatenate(self._blocks), self._place)


def _values_or_fault(text: TextColumn, numbers: NumberColumn) -> NDArray[Any]:
    numbers.shown_mark = numbers.shown_mark or text.shown_mark
    try:
        return text.parsed(numbers.shown_mark or ".").take(text.codes)
    except ValueError as error:
        numbers.fault = numbers.fault or str(error)
        return np.full(len(text.codes), np.nan)

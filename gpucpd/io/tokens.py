"""A cursor over the whitespace-separated words of a text."""

import io
import itertools
import re
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.io.tables.bulk import LARGE_CHARACTERS, exact_floats

_WORD = re.compile(r"\S+")
_BLOCK = re.compile(r".{1,1000000}\S*", re.DOTALL)
_LINES_CHARACTERS = 2**20
_PLAIN = b"0123456789+-.eE \t\n"
_TRUNCATED = "it is truncated: the text ends before"


class Tokens:
    def __init__(self, text: str, *, comment: str) -> None:
        self._text = re.sub(re.escape(comment) + ".*", "", text) if comment in text else text
        self.position = 0

    def place(self, start: int, words_on: int = 0) -> str:
        """The line of the word that comes `words_on` words after a position."""
        # Splitting passes over a large text many times faster than matching each word.
        while (block := _BLOCK.match(self._text, start)) and (
            words := len(block[0].split())
        ) <= words_on:
            start, words_on = block.end(), words_on - words
        word = next(itertools.islice(_WORD.finditer(self._text, start), words_on, None), None)
        line = self._text.count("\n", 0, word.start() if word else len(self._text)) + 1
        return f"line {line}"

    def word(self, what: str) -> str:
        word = _WORD.search(self._text, self.position)
        if word is None:
            raise ValueError(f"{_TRUNCATED} {what}")
        self.position = word.end()
        return word[0]

    def accept(self, *choices: str) -> str | None:
        """Take the next word if it is one of the choices."""
        word = _WORD.search(self._text, self.position)
        return self.word("") if word and word[0] in choices else None

    def count(self, what: str) -> int:
        start, word = self.position, self.word(what)
        if not word.isdecimal() or len(word) > 30:
            raise ValueError(f"{self.place(start)}: expected {what}, found {word[:40]!r}")
        return int(word)

    def numbers(self, count: int | None = None) -> NDArray[np.float64]:
        """The next `count` numbers, or all. Memory follows the text, not the count it claims."""
        wanted = len(self._text) if count is None else min(count, len(self._text))
        parts = [np.empty(0)]
        # Blocks keep the list of strings small beside the array.
        while wanted and (block := _BLOCK.match(self._text, self.position)):
            words = block[0].split(None, wanted)
            unread = words.pop() if len(words) > wanted else ""
            parts.append(self._converted(words))
            self.position = block.end() - len(unread)
            wanted -= len(words)
        values = np.concatenate(parts)
        if count is not None and len(values) < count:
            raise ValueError(f"{_TRUNCATED} number {len(values) + 1} of {count}")
        return values

    def plain_rows(self, width: int, count: int | None = None) -> NDArray[np.float64] | None:
        """All the rest, quickly, if it is large and is `count` lines of `width` plain numbers.

        Otherwise nothing is taken, and `numbers` will read it or name the line at fault.
        """
        text, start = self._text, self.position
        if len(text) - start < LARGE_CHARACTERS:
            return None
        most = min(text.count("\n", start) + 1, (len(text) - start + 1) // (2 * width))
        rows, filled = np.empty((most, width), order="F"), 0
        while start < len(text):
            end = text.find("\n", start + _LINES_CHARACTERS) + 1 or len(text)
            block, start = text[start:end].encode(), end
            if block.isspace():
                continue
            columns = _plain_columns(block)
            if len(columns) != width:
                return None
            for at, column in enumerate(columns):
                rows[filled : filled + len(column), at] = column
            filled += len(columns[0])
        if count not in (None, filled):
            return None
        self.position = len(text)
        return rows[:filled]

    def expect_lines_of(self, width: int) -> None:
        gap, word = r"[^\S\n]", r"\S++"
        other = rf"^(?!{gap}*+(?:{word}(?:{gap}++{word}){{{width - 1}}}{gap}*+)?$).*"
        if line := re.search(other, self._text, re.MULTILINE):
            raise ValueError(
                f"{self.place(line.start())} has {len(line[0].split())} fields "
                f"where the first entry has {width}"
            )

    def expect_end(self) -> None:
        if _WORD.search(self._text, self.position):
            raise ValueError(f"{self.place(self.position)}: more values than the header announces")

    def _converted(self, words: list[str]) -> NDArray[np.float64]:
        values: list[float] = []
        try:
            values.extend(map(float, words))
        except ValueError:
            place, word = self.place(self.position, len(values)), words[len(values)]
            raise ValueError(f"{place}: {word[:40]!r} is not a number") from None
        return np.array(values)


def _plain_columns(lines: bytes) -> list[NDArray[Any]]:
    """By the parser of pandas; none unless all lines are alike, and hold only numbers."""
    import pandas as pd

    if lines.translate(None, _PLAIN):
        return []
    # A single character parses twice as fast as any run of blanks.
    for separator in ("\t" if b"\t" in lines else " ", r"\s+"):
        with suppress(ValueError, OverflowError):
            frame = pd.read_csv(
                io.BytesIO(lines),
                sep=separator,
                header=None,
                na_filter=False,
                low_memory=False,
                **exact_floats(),
            )
            columns = [cells.to_numpy() for _, cells in frame.items()]
            if all(column.dtype.kind in "if" for column in columns):
                return columns
    return []

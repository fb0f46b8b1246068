"""Tensor Toolbox text, with GenTen's variations: `tensor`, `sptensor`, `ktensor` and `matrix`."""

import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.io.conventions.entries import Entries, from_coordinates
from gpucpd.io.conventions.expand import dense_from_factors
from gpucpd.io.limits import check_dense, check_order, format_shape
from gpucpd.io.source import Candidate, Source
from gpucpd.io.tokens import Tokens
from gpucpd.model.labels import LabelledTensor, Labels
from gpucpd.model.sparse import SparseTensor

_OPENING = re.compile(
    r"(?:\s|//[^\n]*+)*+(?:tensor|sptensor|ktensor|matrix|facmatrix)"
    r"(?:\s|//[^\n]*+|indices-start-at-\w+)*+(?:\d+(?:\s|//|\Z)|\Z)"
)
# MATLAB leaves a blank after the number of modes and after the sizes. pyttb and GenTen do not.
_MATLAB_MATRIX = re.compile(r"\s*matrix\n2 \n\d+ \d+ \n")
_STATED_BASES = {"indices-start-at-zero": 0, "indices-start-at-one": 1}


def recognises(source: Source) -> bool:
    return _OPENING.match(source.text) is not None


def candidates(source: Source) -> Iterator[Candidate]:
    tokens = Tokens(source.text, comment="//")
    keyword = tokens.word("a keyword")
    base = _STATED_BASES.get(tokens.accept(*_STATED_BASES) or "")
    shape = _shape(tokens)
    bodies: dict[str, Callable[[], NDArray[Any] | SparseTensor]] = {
        "tensor": lambda: tokens.numbers(math.prod(shape)).reshape(shape, order="F"),
        "sptensor": partial(_sparse, tokens, shape, base, source),
        "ktensor": partial(_kruskal, tokens, shape, source.notes),
        "matrix": partial(_matrix, tokens, shape, source),
        "facmatrix": lambda: tokens.numbers(math.prod(shape)).reshape(shape),
    }
    lists_entries = keyword == "sptensor"

    def read() -> LabelledTensor:
        if not lists_entries:
            check_dense(shape)
        data = bodies[keyword]()
        tokens.expect_end()
        return LabelledTensor(data, Labels.unnamed(len(shape)))

    yield Candidate(keyword, shape, np.dtype(float), read, lists_entries=lists_entries)


def _shape(tokens: Tokens) -> tuple[int, ...]:
    order = tokens.count("the number of modes")
    check_order(order)
    return tuple(tokens.count("the size of a mode") for _ in range(order))


def _matrix(tokens: Tokens, shape: tuple[int, ...], source: Source) -> NDArray[Any]:
    """MATLAB writes a matrix by columns, and pyttb by rows, both with a value on each line."""
    start = tokens.position
    values = tokens.numbers(math.prod(shape))
    if min(shape, default=0) < 2 or tokens.place(start) == tokens.place(start, 1):
        return values.reshape(shape)
    by_columns = _MATLAB_MATRIX.match(source.text) is not None
    ways = ("by rows, as pyttb writes one", "by columns, as MATLAB writes one")
    source.notes.append(
        f"the matrix was read {ways[by_columns]}, and not {ways[not by_columns]}; "
        "export it as a tensor to leave no doubt"
    )
    return values.reshape(shape, order="F" if by_columns else "C")


def _sparse(
    tokens: Tokens, shape: tuple[int, ...], base: int | None, source: Source
) -> NDArray[Any] | SparseTensor:
    count, width = tokens.count("the number of entries"), len(shape) + 1
    start = tokens.position
    if (entries := tokens.plain_rows(width, count)) is None:
        entries = tokens.numbers(count * width).reshape(count, width)
    indices = entries[:, :-1]
    if base is None:
        base = 0 if (indices == 0).any() else 1
        if base == 1 and count and not (indices == shape).any():
            source.notes.append(
                "no index is 0 or equals its mode's size, so indices were assumed to start at 1; "
                "write indices-start-at-zero after sptensor if they start at 0"
            )
    listed = Entries(
        shape, list(indices.T), entries[:, -1], lambda row: tokens.place(start, row * width)
    )
    return from_coordinates(listed, [base] * len(shape), source.unlisted, source.notes)


def _kruskal(tokens: Tokens, shape: tuple[int, ...], notes: list[str]) -> NDArray[Any]:
    rank = tokens.count("the rank")
    weights = tokens.numbers(rank)
    factors = []
    for size in shape:
        start = tokens.position
        if not tokens.accept("matrix", "facmatrix") or _shape(tokens) != (size, rank):
            expected = format_shape((size, rank))
            raise ValueError(f"{tokens.place(start)}: expected a {expected} matrix block")
        factors.append(tokens.numbers(size * rank).reshape(size, rank))
    notes.append(f"expanded a CP model of rank {rank} to a dense tensor")
    return dense_from_factors(weights, factors)

"""R's .rds and .rda files, through rdata, which parses them and runs nothing."""

import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from gpucpd.backend.extras import require
from gpucpd.io.compression import read_inflated
from gpucpd.io.conventions.axes import named_labels
from gpucpd.io.limits import check_dense, check_nesting
from gpucpd.io.source import Candidate, Source
from gpucpd.io.tables import tensors
from gpucpd.io.tables.cells import is_code, plain_numbers
from gpucpd.io.tables.frames import frame_table
from gpucpd.model.labels import LabelledTensor, Labels, as_text

_Convert = Callable[[Any], Any]
_NUMERIC = ("LGL", "INT", "REAL", "CPLX")
_OPENING = re.compile(rb"RD[XAB][23]\n|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d+\r?\n")


def recognises(source: Source) -> bool:
    return _OPENING.match(source.inflated_head) is not None


def candidates(source: Source) -> Iterator[Candidate]:
    """Its arrays, also those in lists. Failing any, or given `modes`, its data frames."""
    rdata = require("rdata", extra="r", purpose="reading an R file")
    parsed = _parsed(rdata, source)

    def convert(node: Any) -> Any:
        with warnings.catch_warnings(action="ignore"):  # Of classes, such as tibble, that it lacks.
            return rdata.conversion.convert(replace(parsed, object=node))

    found = dict(_members(parsed.object, "", convert))
    arrays = {name: node for name, node in found.items() if node.info.type.name in _NUMERIC}
    if arrays and source.modes is None:
        for name, node in arrays.items():
            shape = tuple(map(int, _attributes(node)["dim"].value))
            dtype = np.result_type(node.value.dtype, float)
            yield Candidate(name or "array", shape, dtype, partial(_read, node, shape, convert))
        return
    frames = {name: node for name, node in found.items() if name not in arrays}
    for name, node in frames.items():
        variable = source.variable and source.variable.removeprefix(f"{name}/")
        try:
            table = frame_table(convert(node).reset_index(drop=True), source.notes)
            for each in tensors.candidates(table, variable, source.modes, source.unlisted):
                yield replace(each, name=f"{name}/{each.name}") if len(frames) > 1 else each
        except ValueError as error:
            if len(frames) == 1:
                raise
            source.notes.append(f"skipped {name}: {error}")


def _parsed(rdata: ModuleType, source: Source) -> Any:
    def within_limit(expand: Any, state: Any) -> Any:
        check_dense((int(state.value[0]),))  # R stores 1:n as three numbers.
        return expand(state)

    expanders = {
        name: partial(within_limit, expand) if name.startswith(b"compact_") else expand
        for name, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    with warnings.catch_warnings(action="ignore"):  # That it does not know the file's extension.
        return rdata.parser.parse_data(
            bytes(read_inflated(source.path)), altrep_constructor_dict=expanders
        )


def _members(node: Any, name: str, convert: _Convert, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Arrays and data frames, under the names that R would reach them by.

    rdata converts a whole file or nothing, and fails on the partly named `dimnames` that `table`
    makes, so its tree is walked here.
    """
    check_nesting(depth)
    kind, attributes = node.info.type.name, _attributes(node)
    is_frame = kind == "VEC" and "row.names" in attributes
    if is_frame or (kind in _NUMERIC and "dim" in attributes):
        yield name, node
    elif kind == "LIST":
        for key, member in _pairs(node):
            yield from _members(member, f"{name}${key}" if name else key, convert, depth + 1)
    elif kind == "VEC":
        for at, (key, member) in enumerate(zip(_names(node, convert), node.value, strict=True), 1):
            path = f"{name}${key}".removeprefix("$") if key else f"{name}[[{at}]]"
            yield from _members(member, path, convert, depth + 1)


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """The tags and values of a pairlist, which holds attributes or a workspace's variables."""
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag and (node.tag.referenced_object or node.tag)
        value, node = node.value
        yield as_text(symbol.value.value) if symbol else "", value


def _attributes(node: Any) -> dict[str, Any]:
    return dict(_pairs(node.attributes))


def _names(node: Any, convert: _Convert) -> list[str]:
    names = _attributes(node).get("names")
    return [""] * len(node.value) if names is None else list(map(str, convert(names)))


def _read(node: Any, shape: tuple[int, ...], convert: _Convert) -> LabelledTensor:
    dtype = np.result_type(node.value.dtype, float)
    check_dense(shape, dtype.itemsize)
    data = np.ma.filled(node.value.astype(dtype), np.nan).reshape(shape, order="F")
    data[np.isnan(data)] = np.nan  # R's NA is a signalling NaN, on which arithmetic would warn.
    labels = Labels.unnamed(len(shape))
    if (dimnames := _attributes(node).get("dimnames")) is not None:
        coords = [
            _coordinates(convert(replace(each, attributes=None))) if each.value else None
            for each in dimnames.value
        ]
        labels = named_labels(_names(dimnames, convert), coords)
    return LabelledTensor(data, labels)


def _coordinates(names: Any) -> Any:
    """R keeps all `dimnames` as text, wavelengths too."""
    texts = [str(name) for name in names]
    numbers = plain_numbers(texts, ".")
    if numbers is None or not np.isfinite(numbers).all() or any(map(is_code, texts)):
        return np.array(texts)
    return numbers.astype(np.int64) if all(map(str.isdecimal, texts)) else numbers

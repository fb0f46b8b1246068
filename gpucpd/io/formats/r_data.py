"""R's .rds and .rda files, through rdata, which parses them and runs nothing."""

import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpucpd.backend.extras import require
from gpucpd.io.compression import read_inflated
from gpucpd.io.conventions.axes import named_labels
from gpucpd.io.limits import check_dense, check_nesting
from gpucpd.io.source import NUMERIC_KINDS, Candidate, Source
from gpucpd.io.tables import tensors
from gpucpd.io.tables.cells import is_code, plain_numbers
from gpucpd.io.tables.frames import frame_table, is_frame
from gpucpd.model.labels import LabelledTensor

_OPENING = re.compile(rb"(?P<workspace>RD[XAB][23]\n)|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d+\r?\n")


def recognises(source: Source) -> bool:
    return _OPENING.match(source.inflated_head) is not None


def candidates(source: Source) -> Iterator[Candidate]:
    """Its arrays, also those in lists. Failing any, or given `modes`, its data frames."""
    found = dict(_members(_contents(source), ""))
    arrays = {name: each for name, each in found.items() if not is_frame(each)}
    if arrays and source.modes is None:
        for name, array in arrays.items():
            dtype = np.result_type(array.dtype, float)
            yield Candidate(name or "array", array.shape, dtype, partial(_read, array, dtype))
        return
    frames = {name: each for name, each in found.items() if is_frame(each)}
    for name, frame in frames.items():
        variable = source.variable and source.variable.removeprefix(f"{name}/")
        try:
            table = frame_table(frame, source.notes)
            for each in tensors.candidates(table, variable, source.modes):
                yield replace(each, name=f"{name}/{each.name}") if len(frames) > 1 else each
        except ValueError as error:
            if len(frames) == 1:
                raise
            source.notes.append(f"skipped {name}: {error}")


def _contents(source: Source) -> Any:
    rdata = require("rdata", extra="r", purpose="reading an R file")

    def within_limit(expand: Any, state: Any) -> Any:
        check_dense((int(state.value[0]),))  # R stores 1:n as three numbers.
        return expand(state)

    expanders = {
        name: partial(within_limit, expand) if name.startswith(b"compact_") else expand
        for name, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    # rdata warns of each class that it has no special form for, and hands over the plain data.
    with warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(
            bytes(read_inflated(source.path)), altrep_constructor_dict=expanders
        )
        return rdata.conversion.convert(parsed)


def _members(value: Any, name: str, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Arrays and data frames, under the names that R would reach them by."""
    check_nesting(depth)
    if isinstance(value, Mapping):
        for key, member in value.items():
            yield from _members(member, f"{name}${key}" if name else str(key), depth + 1)
    elif isinstance(value, list):
        for number, member in enumerate(value, 1):
            yield from _members(member, f"{name}[[{number}]]", depth + 1)
    elif getattr(value, "ndim", 0) >= 2 and (is_frame(value) or value.dtype.kind in NUMERIC_KINDS):
        yield name, value


def _read(array: Any, dtype: np.dtype[Any]) -> LabelledTensor:
    """From a NumPy array, or the xarray one that rdata makes where there are `dimnames`."""
    check_dense(array.shape, dtype.itemsize)
    dims, coords = getattr(array, "dims", [""] * array.ndim), getattr(array, "coords", {})
    labels = named_labels(
        [re.sub(r"^dim_\d+$", "", str(dim)) for dim in dims],
        [_coordinates(coords[dim].values) if dim in coords else None for dim in dims],
    )
    values = np.ma.filled(array.astype(dtype), np.nan) if np.ma.isMA(array) else array
    # R's NA is a signalling NaN, on which NumPy's arithmetic would warn.
    data = np.array(values, dtype)
    data[np.isnan(data)] = np.nan
    return LabelledTensor(data, labels)


def _coordinates(names: Any) -> Any:
    """R keeps all `dimnames` as text, wavelengths too."""
    texts = [str(name) for name in names]
    numbers = plain_numbers(texts, ".")
    if numbers is None or not np.isfinite(numbers).all() or any(map(is_code, texts)):
        return np.array(texts)
    return numbers.astype(np.int64) if all(map(str.isdecimal, texts)) else numbers

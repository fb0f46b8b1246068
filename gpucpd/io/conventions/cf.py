"""The Climate and Forecast conventions, which NetCDF, HDF5 and Zarr files share."""

import posixpath
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.backend.extras import require
from gpucpd.io.conventions.axes import named_labels
from gpucpd.io.disk import Block, DiskArray, read_if_small, read_whole
from gpucpd.io.source import Candidate, Source
from gpucpd.model.labels import LabelledTensor, as_text

_MISSING = ("_FillValue", "missing_value")
PACKING = ("scale_factor", "add_offset")
RANGES = ("valid_range", "valid_min", "valid_max")
_ENCODING = (*_MISSING, *PACKING, "_Unsigned")
_LABEL_LISTS = ("coordinates", "bounds")
ATTRIBUTES = (*_ENCODING, *RANGES, *_LABEL_LISTS, "units", "calendar")

_TIME_UNITS = re.compile(
    r"(?P<unit>\w+?)s? since (?P<year>\d{1,4})-(?P<month>\d\d?)-(?P<day>\d\d?)"
    r"(?:[ T](?P<hour>\d\d?):(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?"
    r" ?(?:Z|UTC|\+00:?00)?"
)
_SECONDS = {"day": 86400.0, "hour": 3600, "minute": 60, "second": 1}
_SECONDS |= {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}


@dataclass(frozen=True)
class Variable:
    """A decoded array. `scales` gives the paths of its axes, where they are not its `dims`."""

    array: DiskArray
    dims: tuple[str, ...]
    attributes: Mapping[str, Any]
    stored: np.dtype[Any]
    scales: tuple[str, ...] | None = None


def candidates(variables: Mapping[str, Variable], source: Source) -> Iterator[Candidate]:
    """The variables that are not labels of others. They are keyed by path."""

    def read(name: str) -> LabelledTensor:
        variable = variables[name]
        data = read_if_small(variable.array, source)
        coords = [_axis(variables, name, mode) for mode in range(data.ndim)]
        notes = [
            f"applied the {key} {variable.attributes[key]}"
            for key in (*_MISSING, *RANGES, *PACKING)
            if numbers(variable.attributes, key).size
        ]
        is_whole = isinstance(data, np.ndarray) and variable.stored.kind in "iu"
        if is_whole and (unwritten := np.isnan(data).sum()):
            notes.append(f"{unwritten} cells hold a fill value or an invalid one, and are missing")
        return LabelledTensor(data, named_labels(variable.dims, coords), notes=tuple(notes))

    labels = {
        path
        for name, variable in variables.items()
        for key in _LABEL_LISTS
        for path in _listed(name, variable, key)
    }
    for name, variable in variables.items():
        if name not in labels or name == source.variable:
            yield Candidate(name, variable.array.shape, variable.array.dtype, partial(read, name))


def numbers(attributes: Mapping[str, Any], key: str) -> NDArray[Any]:
    """The numbers in an attribute, other than NaN."""
    values = np.ravel(attributes.get(key, []))
    return values[~np.isnan(values)] if values.dtype.kind in "iuf" else np.empty(0)


def decoded_dtype(stored: np.dtype[Any], attributes: Mapping[str, Any]) -> np.dtype[Any]:
    """One that can hold NaN, and the precision of the packing."""
    if stored.kind in "iu":
        return np.dtype(float)
    packing = [factor for key in PACKING if (factor := numbers(attributes, key)).size]
    return np.result_type(stored, *packing) if stored.kind in "fc" else stored


def is_unsigned(stored: np.dtype[Any], attributes: Mapping[str, Any]) -> bool:
    return stored.kind == "i" and as_text(attributes.get("_Unsigned")).lower() == "true"


def out_of_range(raw: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[np.bool_]:
    """The valid range bounds the stored values. As in netCDF4, it must suit their type."""
    bounds = numbers(attributes, "valid_range")
    lows, highs = (numbers(attributes, key) for key in ("valid_min", "valid_max"))
    if len(bounds) == 2:
        lows, highs = bounds[:1], bounds[1:]
    meant = f"u{raw.itemsize}" if is_unsigned(raw.dtype, attributes) else raw.dtype
    outside = np.zeros(raw.shape, bool)
    for limits, beyond in ((lows, np.less), (highs, np.greater)):
        with np.errstate(all="ignore"):
            limit = limits[:1].astype(raw.dtype)
        if limit.size and limit[0] == limits[0]:
            outside |= beyond(raw.view(meant), limit.view(meant)[0])
    return outside


def decoded_by_xarray(stored: DiskArray, attributes: Mapping[str, Any], extra: str) -> DiskArray:
    """The array with NaN in its missing cells, then scaled and offset."""
    encoding: dict[str, Any] = {}
    for key in (*_MISSING, *PACKING):
        if (values := numbers(attributes, key)).size:
            if key in _MISSING and stored.dtype.kind == "f":
                with np.errstate(over="ignore"):  # A double marker must match single precision.
                    values = values.astype(stored.dtype)
            encoding[key] = values if key == "missing_value" else values[0]
    if is_unsigned(stored.dtype, attributes):
        encoding["_Unsigned"] = "true"
    has_range = stored.dtype.kind != "c" and any(numbers(attributes, key).size for key in RANGES)
    if stored.dtype.kind not in "iufc" or not (encoding or has_range):
        return stored
    dtype = decoded_dtype(stored.dtype, attributes)

    def read_block(block: Block) -> NDArray[Any]:
        xarray = require("xarray", extra=extra, purpose="decoding fill values and packing")
        raw = np.asarray(stored.read_block(block), stored.dtype)
        dims = [f"mode{mode}" for mode in range(raw.ndim)]
        # xarray warns where there are several markers, and masks them all.
        with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
            decoded = xarray.decode_cf(xarray.Dataset({"block": (dims, raw, encoding)}))
            values = np.array(decoded["block"], dtype)
        if has_range:  # netCDF4 applies it, and xarray does not.
            values[out_of_range(raw, attributes)] = np.nan
        return values

    return replace(stored, dtype=dtype, read_block=read_block)


def _listed(name: str, variable: Variable, key: str) -> list[str]:
    group = posixpath.dirname(name)
    return [
        posixpath.join(group, each) for each in as_text(variable.attributes.get(key, "")).split()
    ]


def _axis(variables: Mapping[str, Variable], name: str, mode: int) -> NDArray[Any] | None:
    """A mode's coordinate variable, or else the first auxiliary one that runs along it."""
    variable = variables[name]
    dim, size = variable.dims[mode], variable.array.shape[mode]
    own = variable.scales[mode] if variable.scales else posixpath.join(posixpath.dirname(name), dim)
    for path in (own, *_listed(name, variable, "coordinates")):
        axis = variables.get(path)
        if axis is None or axis.array.shape[:1] != (size,):
            continue
        if path != own and axis.dims[0] != dim:
            continue
        if axis.array.ndim == 2 and axis.array.dtype == "S1":
            return np.array([as_text(b"".join(row)).strip() for row in read_whole(axis.array)])
        if axis.array.ndim == 1 and axis.array.dtype.kind != "V":
            return _coordinates(axis)
    return None


def _coordinates(axis: Variable) -> NDArray[Any]:
    if axis.array.dtype.kind in "OSU":
        return np.array([as_text(each) for each in read_whole(axis.array)])
    if axis.array.dtype.kind not in "iuf":
        return read_whole(axis.array)
    values = read_whole(axis.array)
    is_packed = not axis.attributes.keys().isdisjoint(PACKING)
    if axis.stored.kind in "iu" and not is_packed and (np.abs(values) < 2**63).all():
        values = values.astype(np.int64)
    dates = _dates(values, axis.attributes)
    return values if dates is None else dates


def _dates(values: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any] | None:
    """Times in units such as "days since 2020-01-01", if their calendar is also NumPy's."""
    units = _TIME_UNITS.fullmatch(as_text(attributes.get("units", "")).strip())
    if not units or units["unit"] not in _SECONDS:
        return None
    year, month, day = (int(units[part]) for part in ("year", "month", "day"))
    calendar = as_text(attributes.get("calendar", "standard")).lower()
    # The standard calendar is Julian until 1582.
    if calendar != "proleptic_gregorian" and not (
        calendar in ("standard", "gregorian") and year > 1582
    ):
        return None
    clock = sum(float(units[part] or 0) * _SECONDS[part] for part in ("hour", "minute", "second"))
    microseconds = (values.astype(float) * _SECONDS[units["unit"]] + clock) * 1e6
    if not (np.abs(microseconds) < 2**62).all():
        return None
    try:
        origin = np.datetime64(f"{year:04}-{month:02}-{day:02}", "us")
    except ValueError:
        return None
    return np.asarray(origin + np.rint(microseconds).astype("timedelta64[us]"))

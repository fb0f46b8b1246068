"""The Climate and Forecast conventions, which NetCDF, HDF5 and Zarr files share."""

import posixpath
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.io.conventions.axes import named_labels
from gpucpd.io.disk import Block, DiskArray, read_if_small, read_whole
from gpucpd.io.source import NUMERIC_KINDS, Candidate, Source
from gpucpd.model.labels import LabelledTensor, as_text

_MISSING = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")
_LABEL_LISTS = ("coordinates", "bounds")
ATTRIBUTES = (*_MISSING, *_PACKING, *_LABEL_LISTS, "_Unsigned", "units", "calendar")

# What NetCDF leaves in floating-point cells that were never written.
_DEFAULT_FILL = 9.969209968386869e36
_TIME_UNITS = re.compile(
    r"(?P<unit>\w+?)s? since (?P<year>\d{1,4})-(?P<month>\d\d?)-(?P<day>\d\d?)"
    r"(?:[ T](?P<hour>\d\d?):(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?"
    r" ?(?:Z|UTC|\+00:?00)?"
)
_SECONDS = {"day": 86400.0, "hour": 3600, "minute": 60, "second": 1}
_SECONDS |= {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}


@dataclass(frozen=True)
class Variable:
    """A stored array. `scales` gives the paths of its axes, where they are not its `dims`."""

    array: DiskArray
    dims: tuple[str, ...]
    attributes: Mapping[str, Any]
    scales: tuple[str, ...] | None = None


def candidates(
    variables: Mapping[str, Variable], source: Source, *, is_netcdf: bool = False
) -> Iterator[Candidate]:
    """The variables that are not labels of others. They are keyed by path."""

    def read(name: str, array: DiskArray) -> LabelledTensor:
        variable = variables[name]
        data = read_if_small(array, source)
        coords = [_axis(variables, name, mode) for mode in range(array.ndim)]
        notes = tuple(
            f"cells equal to the {key} {variable.attributes[key]} are missing"
            if key in _MISSING
            else f"applied the {key} {variable.attributes[key]}"
            for key in (*_MISSING, *_PACKING)
            if _numbers(variable, key).size
        )
        return LabelledTensor(data, named_labels(variable.dims, coords), notes=notes)

    labels = {
        path
        for name, variable in variables.items()
        for key in _LABEL_LISTS
        for path in _listed(name, variable, key)
    }
    for name, variable in variables.items():
        is_wanted = name not in labels or name == source.variable
        if is_wanted and variable.array.dtype.kind in NUMERIC_KINDS:
            array = _decoded(variable, is_netcdf)
            yield Candidate(name, array.shape, array.dtype, partial(read, name, array))


def _listed(name: str, variable: Variable, key: str) -> list[str]:
    group = posixpath.dirname(name)
    return [
        posixpath.join(group, each) for each in as_text(variable.attributes.get(key, "")).split()
    ]


def _numbers(variable: Variable, key: str) -> NDArray[Any]:
    """The numbers in an attribute, other than NaN."""
    values = np.ravel(variable.attributes.get(key, []))
    return values[~np.isnan(values)] if values.dtype.kind in "iuf" else np.empty(0)


def _decoded(variable: Variable, is_netcdf: bool = False) -> DiskArray:
    """The array with NaN in its missing cells, then scaled and offset."""
    stored = variable.array
    markers = [marker for key in _MISSING for marker in _numbers(variable, key)]
    if stored.dtype.kind == "f":
        if is_netcdf and "_FillValue" not in variable.attributes:
            markers.append(_DEFAULT_FILL)
        with np.errstate(over="ignore"):  # A double marker must match single-precision cells.
            markers = list(np.array(markers, stored.dtype))
    scale, offset = (_numbers(variable, key)[:1] for key in _PACKING)
    unsigned = stored.dtype.kind == "i" and as_text(variable.attributes.get("_Unsigned")) == "true"
    if not (markers or scale.size or offset.size or unsigned):
        return stored
    dtype = stored.dtype if stored.dtype.kind in "fc" else np.dtype(float)

    def read_block(block: Block) -> NDArray[Any]:
        raw = np.asarray(stored.read_block(block), stored.dtype)
        missing = np.isin(raw, markers)
        values = (raw.view(f"u{raw.itemsize}") if unsigned else raw).astype(dtype, copy=False)
        values[missing] = np.nan
        if scale.size:
            values *= scale
        if offset.size:
            values += offset
        return values

    return replace(stored, dtype=dtype, read_block=read_block)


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
    values = read_whole(_decoded(axis))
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

"""NetCDF, decoded by netCDF4. Without that package, SciPy reads NetCDF-3."""

import posixpath
import threading
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.backend.extras import require
from gpucpd.io.conventions import cf
from gpucpd.io.disk import Block, DiskArray, native
from gpucpd.io.formats import hdf5
from gpucpd.io.source import NUMERIC_KINDS, Candidate, Source

_64BIT_DATA = b"CDF\x05"
# The NetCDF C library is not thread-safe, and netCDF4 releases the GIL around it.
_LIBRARY_LOCK = threading.RLock()
# What NetCDF leaves in cells that were never written. SciPy takes it for data.
_DEFAULT_FILLS = {"b": -127, "h": -32767, "i": -2147483647} | dict.fromkeys("fd", 15.0 * 2**119)


def recognises_classic(source: Source) -> bool:
    return source.head.startswith((b"CDF\x01", b"CDF\x02", _64BIT_DATA))


def classic_candidates(source: Source) -> Iterator[Candidate]:
    # From a path, the library reads zeros past the end of a truncated file. SciPy notices, and
    # so does the library when it is given a mapping.
    if source.head.startswith(_64BIT_DATA):
        netcdf4 = _library("reading a 64-bit-data NetCDF file")
        return _decoded_by(netcdf4, source, memory=np.memmap(source.path, mode="r"))
    variables = _scipy_variables(source)
    try:
        netcdf4 = _library("reading NetCDF")
    except ImportError:
        return cf.candidates(variables, source)
    return _decoded_by(netcdf4, source)


def recognises(source: Source) -> bool:
    marks = (b"_NCProperties", b"_Netcdf4Dimid", hdf5.BARE_DIMENSION.encode())
    return hdf5.recognises(source) and any(mark in source.head for mark in marks)


def candidates(source: Source) -> Iterator[Candidate]:
    netcdf4 = _library("reading a NetCDF-4 file")
    if hdf5.names_other_files(source):  # The library would follow them.
        return hdf5.candidates(source)
    return _decoded_by(netcdf4, source, auto_complex=True)


def _library(purpose: str) -> ModuleType:
    return require("netCDF4", extra="netcdf", purpose=purpose)


def _locked(action: Callable[..., Any], *arguments: Any) -> Any:
    # The library warns, on every read, of each attribute whose type does not suit the variable.
    with _LIBRARY_LOCK, warnings.catch_warnings(action="ignore", category=UserWarning):
        return action(*arguments)


def _decoded_by(netcdf4: ModuleType, source: Source, **options: Any) -> Iterator[Candidate]:
    def variables(group: Any) -> Iterator[tuple[str, cf.Variable]]:
        for name, each in group.variables.items():
            yield _path(group, name), _variable(each, source)
        for child in group.groups.values():
            yield from variables(child)

    with _LIBRARY_LOCK:
        try:
            file = netcdf4.Dataset(source.path.absolute(), **options)
        except OSError as error:
            raise ValueError(f"it is damaged or truncated ({error.strerror})") from error
        source.handles.callback(_locked, file.close)
        file.set_auto_chartostring(False)
        return cf.candidates(dict(variables(file)), source)


def _path(group: Any, name: str) -> str:
    return str(posixpath.join(group.path, name).removeprefix("/"))


def _variable(variable: Any, source: Source) -> cf.Variable:
    is_ragged = type(variable.datatype).__name__ == "VLType"
    stored = np.dtype(object) if is_ragged else native(variable.dtype)
    attributes, chunks = _attributes(variable), variable.chunking()
    dtype = cf.decoded_dtype(stored, attributes)
    # The library ignores a double marker on single-precision cells, which can only mean this.
    with np.errstate(over="ignore"):
        markers = cf.numbers(attributes, "missing_value").astype(np.float32)
    has_loose_markers = stored == np.float32 and attributes.keys().isdisjoint(cf.PACKING)

    def read_block(block: Block) -> NDArray[Any]:
        values = _locked(variable.__getitem__, block)
        if stored.kind not in NUMERIC_KINDS:
            return np.asarray(np.ma.getdata(values))
        filled = np.ma.filled(values.astype(dtype, copy=False), np.nan)
        if has_loose_markers and markers.size:
            filled[np.isin(filled, markers)] = np.nan
        return np.asarray(filled)

    chunks = tuple(chunks) if isinstance(chunks, list) else None
    array = DiskArray(source.path, variable.shape, dtype, read_block, chunks)
    scales = tuple(_path(dim.group(), dim.name) for dim in variable.get_dims())
    return cf.Variable(array, variable.dimensions, attributes, stored, scales)


def _scipy_variables(source: Source) -> dict[str, cf.Variable]:
    from scipy.io import netcdf_file

    # Once we close the file, SciPy leaves the mapping to live as long as any array uses it.
    with source.path.open("rb") as file:
        try:
            netcdf = netcdf_file(file, mmap=True)
        except (ValueError, TypeError) as error:
            raise ValueError(f"it is damaged or truncated ({error})") from error

    def utf8(name: str) -> str:  # SciPy takes names for Latin-1.
        return name.encode("latin-1").decode(errors="replace")

    variables = {}
    for name, each in netcdf.variables.items():
        stored, attributes = native(each.data.dtype), _attributes(each)
        dtype = cf.decoded_dtype(stored, attributes)
        array = DiskArray(
            source.path, each.shape, dtype, partial(_scipy_block, each.data, attributes)
        )
        dims = tuple(map(utf8, each.dimensions))
        variables[utf8(name)] = cf.Variable(array, dims, attributes, stored)
    return variables


def _scipy_block(mapped: NDArray[Any], attributes: dict[str, Any], block: Block) -> NDArray[Any]:
    """What netCDF4 would give. SciPy's own decoding knows only the packing and a single marker."""
    raw = mapped[block].astype(native(mapped.dtype))
    if raw.dtype.kind not in NUMERIC_KINDS:
        return raw
    is_unsigned = cf.is_unsigned(raw.dtype, attributes)
    fill = attributes.get("_FillValue", [] if is_unsigned else _DEFAULT_FILLS[raw.dtype.char])
    markers = np.array([*np.ravel(fill), *cf.numbers(attributes, "missing_value")])
    with np.errstate(over="ignore"):
        is_missing = np.isin(raw, markers.astype(raw.dtype) if raw.dtype.kind == "f" else markers)
    is_missing |= cf.out_of_range(raw, attributes)
    if is_unsigned:
        raw = raw.view(f"u{raw.itemsize}")
    values = raw
    for key, apply in zip(cf.PACKING, (np.multiply, np.add), strict=True):
        for factor in cf.numbers(attributes, key)[:1]:
            with np.errstate(over="ignore"):  # A fill value may overflow.
                values = apply(values, factor)
    return np.where(is_missing, np.nan, values.astype(cf.decoded_dtype(raw.dtype, attributes)))


def _attributes(variable: Any) -> dict[str, Any]:
    return {key: getattr(variable, key) for key in cf.ATTRIBUTES if hasattr(variable, key)}

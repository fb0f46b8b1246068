"""NetCDF-3: classic and 64-bit-offset files through SciPy, 64-bit-data files through netCDF4."""

import threading
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.backend.extras import require
from gpucpd.io.conventions import cf
from gpucpd.io.disk import Block, DiskArray, native
from gpucpd.io.source import Candidate, Source

_64BIT_DATA = b"CDF\x05"
# The NetCDF C library is not thread-safe, and netCDF4 releases the GIL around it.
_LIBRARY_LOCK = threading.RLock()


def recognises(source: Source) -> bool:
    return source.head.startswith((b"CDF\x01", b"CDF\x02", _64BIT_DATA))


def candidates(source: Source) -> Iterator[Candidate]:
    open_variables = _open_64bit_data if source.head.startswith(_64BIT_DATA) else _open_classic
    return cf.candidates(open_variables(source), source, is_netcdf=True)


def _open_classic(source: Source) -> dict[str, cf.Variable]:
    from scipy.io import netcdf_file

    # Once we close the file, SciPy leaves the mapping to live as long as any array uses it.
    with source.path.open("rb") as file:
        try:
            netcdf = netcdf_file(file, mmap=True)
        except (ValueError, TypeError) as error:
            raise ValueError(f"it is damaged or truncated ({error})") from error

    def read_block(mapped: NDArray[Any], block: Block) -> NDArray[Any]:
        return mapped[block].astype(native(mapped.dtype))

    def utf8(name: str) -> str:  # SciPy takes names for Latin-1.
        return name.encode("latin-1").decode(errors="replace")

    return {
        utf8(name): cf.Variable(
            DiskArray(
                source.path, each.shape, native(each.data.dtype), partial(read_block, each.data)
            ),
            tuple(map(utf8, each.dimensions)),
            _attributes(each),
        )
        for name, each in netcdf.variables.items()
    }


def _open_64bit_data(source: Source) -> dict[str, cf.Variable]:
    netcdf4 = require("netCDF4", extra="netcdf", purpose="reading a 64-bit-data NetCDF file")

    def locked(action: Any, *arguments: Any) -> Any:
        with _LIBRARY_LOCK:
            return action(*arguments)

    with _LIBRARY_LOCK:
        # From a path, the library reads zeros past the end of a truncated file; here it fails.
        try:
            file = netcdf4.Dataset("mapped", memory=np.memmap(source.path, mode="r"))
        except OSError as error:
            raise ValueError(f"it is damaged or truncated ({error.strerror})") from error
        source.handles.callback(locked, file.close)
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        return {
            name: cf.Variable(
                DiskArray(
                    source.path, each.shape, native(each.dtype), partial(locked, each.__getitem__)
                ),
                each.dimensions,
                _attributes(each),
            )
            for name, each in file.variables.items()
        }


def _attributes(variable: Any) -> dict[str, Any]:
    return {key: getattr(variable, key) for key in cf.ATTRIBUTES if hasattr(variable, key)}

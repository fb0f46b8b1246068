"""The table of readers. To add a format, write a module with two functions and add its row."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from gpucpd.io.formats import frostt, hdf5, mat5, mat73, netcdf, npy, table, toolbox, zarr_store
from gpucpd.io.source import Candidate, Source


class Format(NamedTuple):
    name: str
    recognises: Callable[[Source], bool]
    candidates: Callable[[Source], Iterable[Candidate]]


# The first match wins: special cases come before their container, and binary before text.
FORMATS = (
    Format("Zarr", zarr_store.recognises, zarr_store.candidates),
    Format("NumPy .npy", npy.recognises, npy.candidates),
    Format("NumPy .npz", npy.recognises_archive, npy.archive_candidates),
    Format("MATLAB v7.3", mat73.recognises, mat73.candidates),
    Format("MATLAB v5 to v7", mat5.recognises, mat5.candidates),
    Format("NetCDF-3", netcdf.recognises, netcdf.candidates),
    Format("NetCDF-4", hdf5.recognises_netcdf, hdf5.candidates),
    Format("HDF5", hdf5.recognises, hdf5.candidates),
    Format("Tensor Toolbox text", toolbox.recognises, toolbox.candidates),
    Format("FROSTT text", frostt.recognises, frostt.candidates),
    Format("long table", lambda source: True, table.candidates),
)

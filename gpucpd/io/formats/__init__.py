"""The table of readers. To add a format, write a module with two functions and add its row."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from gpucpd.io.formats import (
    frostt,
    hdf5,
    images,
    mat4,
    mat5,
    mat73,
    netcdf,
    npy,
    r_data,
    refusals,
    safetensors_file,
    samples,
    table,
    toolbox,
    workbook,
    zarr_store,
)
from gpucpd.io.source import Candidate, Source


class Format(NamedTuple):
    name: str
    recognises: Callable[[Source], bool]
    candidates: Callable[[Source], Iterable[Candidate]]
    has_columns: bool = False


# The first match wins: special cases come before their container.
_CONTAINERS = (
    Format("Zarr", zarr_store.recognises, zarr_store.candidates),
    Format("a matrix for each sample", samples.recognises, samples.candidates),
    Format("NumPy .npy", npy.recognises, npy.candidates),
    Format("NumPy .npz", npy.recognises_archive, npy.archive_candidates),
    Format("Excel workbook", workbook.recognises, workbook.candidates, has_columns=True),
    Format("MATLAB v7.3", mat73.recognises, mat73.candidates),
    Format("MATLAB v5 to v7", mat5.recognises, mat5.candidates),
    Format("MATLAB v4", mat4.recognises, mat4.candidates),
    Format("NetCDF-3", netcdf.recognises_classic, netcdf.classic_candidates),
    Format("NetCDF-4", netcdf.recognises, netcdf.candidates),
    Format("HDF5", hdf5.recognises, hdf5.candidates),
    Format("Parquet", table.recognises_parquet, table.parquet_candidates, has_columns=True),
    Format("TIFF", images.recognises_tiff, images.tiff_candidates),
    Format("safetensors", safetensors_file.recognises, safetensors_file.candidates),
    Format("NIfTI", images.recognises_nifti, images.nifti_candidates),
    Format("R data", r_data.recognises, r_data.candidates, has_columns=True),
)
_TEXTS = (
    Format("Tensor Toolbox text", toolbox.recognises, toolbox.candidates),
    Format("FROSTT text", frostt.recognises, frostt.candidates),
    Format("long table", lambda source: True, table.candidates, has_columns=True),
)


def format_of(source: Source) -> Format:
    for container in _CONTAINERS:
        if container.recognises(source):
            return container
    refusals.refuse_if_known(source)
    if source.members:
        raise ValueError("it is a zip archive with no .npy array in it; unpack it first")
    return next(text for text in _TEXTS if text.recognises(source))

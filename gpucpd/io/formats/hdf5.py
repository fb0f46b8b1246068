"""HDF5, with dimension scales as labels."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.backend.extras import require
from gpucpd.io.conventions import cf
from gpucpd.io.disk import Block, DiskArray, native
from gpucpd.io.source import Candidate, Source
from gpucpd.model.labels import as_text

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def recognises(source: Source) -> bool:
    # A user block of 512 bytes, or any double of that, may come first.
    offsets = (0, *(512 << doublings for doublings in range(7)))
    return any(source.head.startswith(_SIGNATURE, offset) for offset in offsets)


def candidates(source: Source) -> Iterator[Candidate]:
    h5py, file = open_file(source, "reading an HDF5 file")
    names: list[str] = []
    file.visit(names.append)  # Follows hard links only, so it never leaves the file.
    variables = {
        name: _variable(node, source)
        for name in names
        if isinstance(node := file[name], h5py.Dataset)
        and node.shape
        and not as_text(node.attrs.get("NAME", "")).startswith(BARE_DIMENSION)
        and is_self_contained(node, source)
    }
    return cf.candidates(variables, source)


def open_file(source: Source, purpose: str) -> tuple[ModuleType, Any]:
    h5py = require("h5py", extra="hdf5", purpose=purpose)
    return h5py, source.handles.enter_context(h5py.File(source.path, "r"))


def names_other_files(source: Source) -> bool:
    h5py = require("h5py", extra="netcdf", purpose="reading a NetCDF-4 file")
    with h5py.File(source.path, "r") as file:
        links: dict[str, Any] = {}
        file.visititems_links(links.__setitem__)
        if not all(isinstance(link, h5py.HardLink) for link in links.values()):
            return True
        datasets = (node for name in links if isinstance(node := file[name], h5py.Dataset))
        return any(dataset.external or dataset.is_virtual for dataset in datasets)


def is_self_contained(dataset: Any, source: Source) -> bool:
    """Whether the data is in this file. External storage can name any file on the machine."""
    if dataset.external or dataset.is_virtual:
        source.notes.append(f"skipped {dataset.name}: data kept in other files is not followed")
        return False
    return True


def as_disk_array(dataset: Any, source: Source) -> DiskArray:
    if dataset.dtype.names != ("real", "imag"):
        dtype, read_block = native(dataset.dtype), dataset.__getitem__
    else:
        dtype = np.result_type(dataset.dtype["real"], np.complex64)

        def read_block(block: Block) -> NDArray[Any]:
            pairs = dataset[block]
            values = pairs["real"].astype(dtype)
            values.imag = pairs["imag"]
            return np.asarray(values)

    return DiskArray(source.path, dataset.shape, dtype, read_block, dataset.chunks)


def _variable(dataset: Any, source: Source) -> cf.Variable:
    dims, scales = [], []
    for axis in dataset.dims:
        scale = (axis[0].name or "").removeprefix("/") if len(axis) else ""
        scales.append(scale)
        dims.append(axis.label or scale.rpartition("/")[2])
    attributes = {key: dataset.attrs[key] for key in cf.ATTRIBUTES if key in dataset.attrs}
    stored = as_disk_array(dataset, source)
    array = cf.decoded_by_xarray(stored, attributes, extra="hdf5")
    return cf.Variable(array, tuple(dims), attributes, stored.dtype, tuple(scales))

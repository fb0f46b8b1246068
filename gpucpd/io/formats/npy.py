"""NumPy's .npy files, which are mapped, and .npz archives of them."""

import math
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from gpucpd.backend.memory import format_bytes
from gpucpd.io import disk
from gpucpd.io.conventions.axes import labels_from_vectors
from gpucpd.io.disk import native
from gpucpd.io.limits import check_dense, check_order, format_shape
from gpucpd.io.source import Candidate, Source
from gpucpd.model.labels import LabelledTensor, Labels

_Header = tuple[tuple[int, ...], np.dtype[Any]]
_MAX_HEADER_BYTES = 10_000


def recognises(source: Source) -> bool:
    return source.head.startswith(npy_format.MAGIC_PREFIX)


def candidates(source: Source) -> Iterator[Candidate]:
    with source.path.open("rb") as file:
        shape, dtype = _read_header(file, source.stored_bytes)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded")

    def read() -> LabelledTensor:
        data = np.load(source.path, mmap_mode="r", allow_pickle=False)
        if not dtype.isnative and data.nbytes <= disk.IN_MEMORY_BYTES:  # else it is streamed
            data = np.array(data, dtype=native(dtype))
        return LabelledTensor(data, Labels.unnamed(len(shape)))

    yield Candidate("array", shape, native(dtype), read)


def recognises_archive(source: Source) -> bool:
    return any(name.endswith(".npy") for name in source.members)


def archive_candidates(source: Source) -> Iterator[Candidate]:
    archive = source.handles.enter_context(zipfile.ZipFile(source.path))
    headers: dict[str, _Header] = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            with archive.open(member) as file:
                headers[member.filename.removesuffix(".npy")] = _read_header(file, member.file_size)

    def read_member(name: str) -> NDArray[Any]:
        shape, dtype = headers[name]
        check_dense(shape, dtype.itemsize)
        with archive.open(f"{name}.npy") as file:
            return np.asarray(npy_format.read_array(file, allow_pickle=False), native(dtype))

    def read(name: str) -> LabelledTensor:
        data = read_member(name)
        vectors = {
            other: read_member(other)
            for other, (shape, dtype) in headers.items()
            if len(shape) == 1 and shape[0] in data.shape and not dtype.hasobject
        }
        labels, notes = labels_from_vectors(data.shape, vectors)
        return LabelledTensor(data, labels, notes=notes)

    for name, (shape, dtype) in headers.items():
        if dtype.hasobject:
            source.notes.append(f"skipped {name}: pickled Python objects are never loaded")
        yield Candidate(name, shape, native(dtype), partial(read, name))


def _read_header(file: IO[bytes], file_size: int) -> _Header:
    """The shape and type, once the file is known to be long enough for them."""
    if npy_format.read_magic(file) == (1, 0):
        shape, _, dtype = npy_format.read_array_header_1_0(file)
    else:
        # NumPy reads the whole header before it checks the length.
        if int.from_bytes(file.read(4), "little") > _MAX_HEADER_BYTES:
            raise ValueError(f"its header is over the limit of {_MAX_HEADER_BYTES} bytes")
        file.seek(npy_format.MAGIC_LEN)
        shape, _, dtype = npy_format.read_array_header_2_0(file)
    check_order(len(shape))
    needed, present = math.prod(shape) * dtype.itemsize, file_size - file.tell()
    if needed > present and not dtype.hasobject:
        raise ValueError(
            f"it is truncated: a {format_shape(shape)} array takes {format_bytes(needed)}, "
            f"and {format_bytes(present)} are there"
        )
    return shape, dtype

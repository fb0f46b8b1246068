"""The container of results and checkpoints: a versioned `.npz` file, written atomically."""

import math
import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gpucpd.backend.memory import format_bytes, usable_memory
from gpucpd.backend.transfer import Host
from gpucpd.model.atomic import replacing

FORMAT_VERSION = 1

# Deflate shrinks data about a thousandfold at most, so a larger claim is false.
_MOST_INFLATION = 1100

T = TypeVar("T")


def write(path: str | os.PathLike[str], arrays: Mapping[str, Host]) -> None:
    """Write beside `path`, flush to the disk, then rename: a crash leaves the old file whole."""
    # With the version last, a file whose directory has lost its end cannot pass for complete.
    contents: dict[str, Any] = {**arrays, "format_version": np.array(FORMAT_VERSION)}
    try:
        with replacing(Path(os.path.realpath(path))) as file, zipfile.ZipFile(file, "w") as npz:
            for name, array in contents.items():
                with npz.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    except OSError as error:
        cause = error.strerror or error
        reason = f"cannot write {os.fspath(path)}: {cause}; any earlier file is unchanged"
        raise (OSError(error.errno, reason) if error.errno else OSError(reason)) from error


def read(path: str | os.PathLike[str], interpret: Callable[[dict[str, Host]], T]) -> T:
    """Apply `interpret` to a file's arrays. Whatever is wrong with them becomes a ValueError."""
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as container:
                _check_directory(container, os.fstat(file.fileno()).st_size)
                if (version := _version(container)) == FORMAT_VERSION:
                    names = [name.removesuffix(".npy") for name in container.namelist()]
                    return interpret({name: _array(container, name) for name in names})
        except Exception as error:  # zipfile and NumPy raise a dozen kinds on damaged bytes
            cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
            raise ValueError(
                f"{file.name} is not a gpucpd result, or is damaged: "
                f"{cause or type(error).__name__}"
            ) from error
    raise ValueError(
        f"{os.fspath(path)} has format version {version}, and this gpucpd reads version "
        f"{FORMAT_VERSION}; upgrade gpucpd"
    )


def _check_directory(container: zipfile.ZipFile, stored: int) -> None:
    members = container.infolist()
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise ValueError("it is compressed by a method other than deflate")
    if not all(member.filename.endswith(".npy") for member in members):
        raise ValueError("it holds something other than arrays")
    claimed = sum(member.file_size for member in members)
    if claimed > min(_MOST_INFLATION * stored, usable_memory()):
        raise ValueError(f"it claims {format_bytes(claimed)}, more than the file or memory holds")


def _version(container: zipfile.ZipFile) -> int:
    if "format_version.npy" not in container.namelist():
        raise KeyError("format_version")
    version = _array(container, "format_version")
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise ValueError("its format_version is not a positive integer")
    return int(version)


def _array(container: zipfile.ZipFile, name: str) -> Host:
    """A member in this machine's byte order. Its size is checked before memory is set aside."""
    entry = container.getinfo(f"{name}.npy")
    with container.open(entry) as member:
        major, _ = np.lib.format.read_magic(member)
        shape, _, dtype = getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")(member)
        if dtype.hasobject:
            raise ValueError(f"{name} holds pickled objects, which are never loaded")
        if (claimed := math.prod(shape) * max(dtype.itemsize, 1)) > entry.file_size:
            raise ValueError(f"{name} claims {format_bytes(claimed)}, more than the file holds")
        member.seek(0)
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # reaching the end also verifies the checksum
            raise ValueError(f"{name} holds more data than it declares")
    return np.asarray(array, dtype.newbyteorder("="))

"""The container of results and checkpoints: a versioned `.npz` file, written atomically."""

import math
import os
import secrets
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from gpucpd.backend.transfer import Host

FORMAT_VERSION = 1

T = TypeVar("T")


def write(path: str | os.PathLike[str], arrays: Mapping[str, Host]) -> None:
    """Write beside `path`, flush to the disk, then rename: a crash leaves the old file whole."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    contents: dict[str, Any] = {"format_version": np.array(FORMAT_VERSION), **arrays}
    try:
        with partial.open("xb") as file:
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        reason = f"cannot write {os.fspath(path)}: {error.strerror or error}"
        raise OSError(error.errno, f"{reason}; any earlier file is unchanged") from error
    finally:
        if partial.exists():
            partial.unlink()


def read(path: str | os.PathLike[str], interpret: Callable[[dict[str, Host]], T]) -> T:
    """Apply `interpret` to a file's arrays. Whatever is wrong with them becomes a ValueError."""
    with Path(path).open("rb") as file:
        try:
            arrays = _arrays(file)
            version = int(arrays["format_version"].item())
            if version == FORMAT_VERSION:
                return interpret(arrays)
        except Exception as error:  # zipfile and NumPy raise a dozen kinds on damaged bytes
            cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
            raise ValueError(
                f"{file.name} is not a gpucpd result, or is damaged: {cause}"
            ) from error
    raise ValueError(
        f"{os.fspath(path)} has format version {version}, and this gpucpd reads version "
        f"{FORMAT_VERSION}; upgrade gpucpd"
    )


def _arrays(file: IO[bytes]) -> dict[str, Host]:
    # Deflate shrinks data about a thousandfold at most, so a larger claim is a lie.
    most = 1100 * os.fstat(file.fileno()).st_size
    arrays = {}
    with zipfile.ZipFile(file) as container:
        for name in container.namelist():
            with container.open(name) as member:
                major, _ = np.lib.format.read_magic(member)
                header = getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")
                shape, _, dtype = header(member)
                if math.prod(shape) * max(dtype.itemsize, 1) > most:
                    raise ValueError(f"{name} claims more data than the file holds")
                member.seek(0)
                arrays[name.removesuffix(".npy")] = np.lib.format.read_array(
                    member, allow_pickle=False
                )
                if member.read(1):  # reaching the end also verifies the checksum
                    raise ValueError(f"{name} holds more data than it declares")
    return arrays

"""Replacing a file so that a crash, or another writer, can never leave a part of one."""

import os
import shutil
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


@contextmanager
def replacing(target: Path) -> Iterator[IO[bytes]]:
    """A file that becomes `target` once it is complete."""
    if target.exists() and not target.is_file():
        raise OSError("it is not a regular file")
    # One name for each target, so that the next write takes over what a killed one left.
    checksum = zlib.crc32(os.fsencode(target.name))
    partial = target.with_name(f".{target.name[:50]}.{checksum:08x}.partial")
    with _claimed(partial) as file:
        try:
            with suppress(OSError):
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # it cannot rename an open file
                file.close()
            partial.replace(target)
        except BaseException:
            with suppress(OSError):
                partial.unlink()
            raise


@contextmanager
def _claimed(path: Path) -> Iterator[IO[bytes]]:
    """`path`, emptied and open for writing. Writers take turns where the file system has locks."""
    flags = os.O_WRONLY | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)
    while True:
        with os.fdopen(os.open(path, flags, 0o666), "wb") as file:
            if _lock(file, path):
                file.truncate()
                yield file
                return


def _lock(file: IO[bytes], path: Path) -> bool:
    """Wait for the file's lock. False if its holder has meanwhile moved it away from `path`."""
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False

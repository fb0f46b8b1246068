"""What a reader is given, and what it hands back."""

import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gpucpd.io.compression import open_inflated, opener_for
from gpucpd.io.text import read_text
from gpucpd.model.labels import LabelledTensor

NUMERIC_KINDS = "biufc"
_HEAD_BYTES = 2**16


def is_pattern(path: Path) -> bool:
    return any(wildcard in str(path) for wildcard in "*?[") and not path.exists()


class Source:
    """A file, a folder or a pattern being read.

    `head` is its first bytes. `variable`, `modes` and `unlisted` are what was asked for, if
    anything. A reader puts what it opens in `handles`, and what the user should know about the
    whole file in `notes`.
    """

    def __init__(
        self,
        path: Path,
        variable: str | None = None,
        modes: Sequence[str] | None = None,
        unlisted: str | None = None,
    ) -> None:
        self.path = path
        self.variable = variable
        self.modes = modes
        self.unlisted = unlisted
        self.handles = ExitStack()
        self.notes: list[str] = []
        self.head = b""
        if not (path.is_dir() or is_pattern(path)):
            if path.exists() and not path.is_file():
                raise ValueError("it is a pipe or a device; save its contents to a file first")
            with path.open("rb") as file:
                self.head = file.read(_HEAD_BYTES)

    @property
    def event_modes(self) -> Sequence[str] | None:
        """The modes, if a table that has nothing else is to have its rows counted."""
        return self.modes if self.unlisted == "zero" else None

    @cached_property
    def inflated_head(self) -> bytes:
        if not opener_for(self.head):
            return self.head
        with open_inflated(self.path) as stream:
            return bytes(stream.read(_HEAD_BYTES))

    @cached_property
    def members(self) -> list[str]:
        """The names in it, if it is a zip archive."""
        if not self.head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return []
        with zipfile.ZipFile(self.path) as archive:
            return archive.namelist()

    @cached_property
    def text(self) -> str:
        """The contents, inflated and decoded, with lines that end in a line feed."""
        return read_text(self.path, self.notes)

    @cached_property
    def stored_bytes(self) -> int:
        files = self.path.rglob("*") if self.path.is_dir() else [self.path]
        return sum(file.stat().st_size for file in files if file.is_file())


@dataclass(frozen=True)
class Candidate:
    """A numeric array that a file holds, described without making it dense.

    `advice` says how to choose, where there is more to it than `variable`. A tensor that
    `lists_entries` may leave cells unlisted. One that `yields` is evident only if no other is.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[], LabelledTensor]
    advice: str = ""
    lists_entries: bool = False
    yields: bool = False


@contextmanager
def blamed_on(path: Path | str) -> Iterator[None]:
    """Report bad content as a ValueError that names the file; let system faults through."""
    try:
        yield
    except Exception as error:
        # Container libraries report damage with any exception, and OSError without an errno.
        system_fault = isinstance(error, OSError) and (error.errno or 0) > 0
        if system_fault or isinstance(error, ImportError | MemoryError | Warning):
            raise
        cause = str(error)
        if type(error) is not ValueError:
            cause = f"it is damaged or truncated ({type(error).__name__}: {cause})"
        raise ValueError(f"cannot read {path}: {cause}") from error

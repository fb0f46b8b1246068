"""The bytes of a file, plain or compressed with gzip, bzip2 or xz."""

import bz2
import gzip
import lzma
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpucpd.backend.memory import format_bytes
from gpucpd.io.limits import check_bytes

# Parsing holds the bytes, a string or a copy of them, and the numbers at once.
_MEMORY_PER_BYTE = 4
# Numbers in text shrink 3 to 50 times; a bomb shrinks 1000 times.
_MAX_INFLATION = 200
_FREE_INFLATION_BYTES = 2**25
_OPENERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}


def opener_for(head: bytes) -> Callable[..., Any] | None:
    """What inflates a file that starts so, if it is compressed."""
    return next((opener for start, opener in _OPENERS.items() if re.match(start, head)), None)


def open_inflated(path: Path) -> Any:
    with path.open("rb") as file:
        return (opener_for(file.read(16)) or open)(path, "rb")


def read_inflated(path: Path) -> bytes | bytearray:
    with path.open("rb") as file:
        if not (opener := opener_for(file.peek(16))):
            stored = path.stat().st_size
            check_bytes(_MEMORY_PER_BYTE * stored, f"parsing its {format_bytes(stored)}")
            return path.read_bytes()  # After a peek, `file` would copy it all a second time.
        inflated = bytearray()
        with opener(file) as stream:
            while block := stream.read(2**22):
                inflated += block
                check_bytes(_MEMORY_PER_BYTE * len(inflated), "parsing it, once inflated,")
                if len(inflated) > _FREE_INFLATION_BYTES + _MAX_INFLATION * file.tell():
                    raise ValueError(
                        f"it inflates past the limit of {_MAX_INFLATION} times its size; "
                        "if you trust it, decompress it first"
                    )
        return inflated

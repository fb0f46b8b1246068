"""How much a file may ask for. Readers check a claim here before they allocate for it."""

import math
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

MAX_ORDER = 32
MAX_NESTING = 32
_DEFAULT_DENSE_LIMIT = 4 * 2**30
_LIMIT_VARIABLE = "GPUCPD_DENSE_LIMIT"


def format_shape(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def format_bytes(count: int) -> str:
    for power, unit in enumerate(("bytes", "KiB", "MiB", "GiB", "TiB", "PiB")):
        if count < 1024 ** (power + 1):
            return f"{count / 1024**power:.4g} {unit}"
    return "over 1000 PiB"


def usable_memory() -> int:
    """Physical memory, or less where a container or `ulimit -v` caps this process."""
    caps = [sys.maxsize]
    if sys.platform != "win32":
        import resource

        caps.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        caps.append(resource.getrlimit(resource.RLIMIT_AS)[0])
        for control in ("memory.max", "memory/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                caps.append(int(Path("/sys/fs/cgroup", control).read_text()))
    return min(cap for cap in caps if cap > 0)


def dense_limit() -> int:
    """The most bytes that a reader may make dense in memory."""
    setting = os.environ.get(_LIMIT_VARIABLE)
    if not setting:
        return min(_DEFAULT_DENSE_LIMIT, usable_memory() // 2)
    try:
        return int(float(setting))
    except (ValueError, OverflowError):
        raise ValueError(
            f"{_LIMIT_VARIABLE} must be a number of bytes such as 16e9, not {setting!r}"
        ) from None


def check_bytes(count: int, what: str) -> None:
    limit = dense_limit()
    if count > limit:
        raise ValueError(
            f"{what} would take {format_bytes(count)} of memory, over the limit of "
            f"{format_bytes(limit)}; set {_LIMIT_VARIABLE} to a number of bytes to raise it"
        )


def check_order(order: int) -> None:
    if order > MAX_ORDER:
        raise ValueError(f"it claims {order} modes, over the limit of {MAX_ORDER}")


def check_dense(shape: Sequence[int], itemsize: int = 8) -> None:
    check_order(len(shape))
    check_bytes(math.prod(shape) * itemsize, f"a dense {format_shape(shape)} array")


def check_nesting(depth: int) -> None:
    if depth > MAX_NESTING:
        raise ValueError(f"its contents are nested more than {MAX_NESTING} deep")

"""Sizes in bytes: reading them, writing them, and how many this machine has."""

import math
import numbers
import os
import re
import sys
from contextlib import suppress
from fractions import Fraction
from functools import cache
from pathlib import Path

_UNITS = {"": 1} | {
    prefix + infix: base**power
    for power, prefix in enumerate("kmgtp", start=1)
    for infix, base in (("", 1000), ("i", 1024))
}
_SIZE = re.compile(
    r"\s*(\d+\.?\d*(?:e\d{1,2})?|\.\d+)\s*([kmgtp]i?)?(?:b|bytes)?\s*", re.IGNORECASE
)


def parse_bytes(size: object) -> int:
    """A `memory_limit` as a number of bytes. "2GB" is 2·10⁹ and "2GiB" is 2·2³⁰."""
    expected = f"memory_limit must be a positive number of bytes or text like '2GB', not {size!r}"
    if isinstance(size, str):
        if len(size) > 100 or not (match := _SIZE.fullmatch(size)):
            raise ValueError(expected)
        size = Fraction(match[1]) * _UNITS[(match[2] or "").lower()]  # a float would lose a byte
    if isinstance(size, bool) or not isinstance(size, numbers.Real):
        raise TypeError(expected)
    if not 1 <= float(size) < math.inf:
        raise ValueError(expected)
    return int(float(size))


def format_bytes(size: int) -> str:
    """`size` rounded up to three digits, as text that `parse_bytes` reads."""
    if size > 999 * 1000**5:
        return "over 999PB"
    step = 10 ** max(len(str(size)) - 3, 0)
    size = -(-size // step) * step
    power = (len(str(size)) - 1) // 3
    return f"{size / 1000**power:g}{(' bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def usable_memory() -> int:
    """Physical memory, or less where a container or `ulimit -v` caps this process."""
    caps = [sys.maxsize]
    if sys.platform != "win32":
        import resource

        caps.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        caps.append(resource.getrlimit(resource.RLIMIT_AS)[0])
        caps += _container_caps()
    return min(cap for cap in caps if cap > 0)


@cache
def _container_caps() -> list[int]:
    """Read once: the files cost a small fit a twentieth of its time."""
    caps = []
    for control in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            caps.append(int(Path("/sys/fs/cgroup", control).read_text()))
    return caps

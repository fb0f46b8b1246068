"""Sizes in bytes: reading them, writing them, and how many this machine has."""

import math
import numbers
import os
import re

_UNITS = {"": 1} | {
    prefix + infix: base**power
    for power, prefix in enumerate("kmgt", start=1)
    for infix, base in (("", 1000), ("i", 1024))
}
_SIZE = re.compile(r"\s*(\d+\.?\d*(?:e\d{1,2})?|\.\d+)\s*([kmgt]i?)?b?\s*", re.IGNORECASE)


def parse_bytes(size: object) -> int:
    """A `memory_limit` as a number of bytes. "2GB" is 2·10⁹ and "2GiB" is 2·2³⁰."""
    expected = f"memory_limit must be a positive number of bytes or text like '2GB', not {size!r}"
    if isinstance(size, str):
        if not (match := _SIZE.fullmatch(size)):
            raise ValueError(expected)
        size = float(match[1]) * _UNITS[(match[2] or "").lower()]
    if isinstance(size, bool) or not isinstance(size, numbers.Real):
        raise TypeError(expected)
    if not 1 <= float(size) < math.inf:
        raise ValueError(expected)
    return int(float(size))


def format_bytes(size: int) -> str:
    """`size` rounded up to three digits, as text that `parse_bytes` reads."""
    step = 10 ** max(len(str(size)) - 3, 0)
    size = -(-size // step) * step
    power = min((len(str(size)) - 1) // 3, 4)
    return f"{size / 1000**power:.6g}{('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def physical_memory() -> int:
    """This machine's memory, or 1 TB where the system does not tell."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return 10**12

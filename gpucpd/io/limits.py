"""How much a file may ask for. Readers check a claim here before they allocate for it."""

import math
import os
from collections.abc import Sequence

from gpucpd.backend.memory import format_bytes, usable_memory

MAX_ORDER = 32
MAX_NESTING = 32
_DEFAULT_DENSE_LIMIT = 4 * 2**30
_LIMIT_VARIABLE = "GPUCPD_DENSE_LIMIT"


def format_shape(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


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

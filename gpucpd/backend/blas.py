"""The shapes and the threads at which the host's BLAS is fastest."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

# Its kernels take this many rows of a thin matrix at a time, and are slow on what is left over.
_KERNEL_ROWS = 4

_holding = threading.Lock()


@contextmanager
def on_one_thread() -> Iterator[None]:
    """BLAS's idle threads spin, and so halve the speed of other threads that need the cores.

    The setting is the process's, so of fits that overlap only the first changes and restores it.
    """
    from threadpoolctl import threadpool_limits

    if not _holding.acquire(blocking=False):
        yield
        return
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        _holding.release()


def rows_to_fill_kernel(count: int) -> int:
    """How many rows of zeros, if any, make a product with `count` rows take less time."""
    spare = -count % _KERNEL_ROWS
    return spare if count > _KERNEL_ROWS and spare <= _most_spare_rows() else 0


@cache
def _most_spare_rows() -> int:
    """One row of zeros pays for itself with AVX2 or AVX-512; a second only with AVX-512."""
    simd = np.show_config(mode="dicts").get("SIMD Extensions", {})
    return 2 if {"AVX512F", "X86_V4"} & {*simd.get("baseline", ()), *simd.get("found", ())} else 1

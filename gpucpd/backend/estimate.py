"""Whether a GPU would fit a host tensor sooner than the CPU.

The times are estimates for the default `cpd` on low rank plus noise in double precision, and those
of a GPU have not been measured. `gpucpd doctor` measures where the two meet on a real machine.
"""

import math
import os
import sys
from pathlib import Path

_PASSES = 5

# Seconds for each cell over a whole fit: to read it, and to multiply it by one component.
_CPU_READ, _CPU_PRODUCT = 2e-9, 4e-10
_GPU_READ, _GPU_PRODUCT = 5e-11, 2e-11
_UPLOAD = 8e-10

# Seconds that do not depend on the tensor.
_LAUNCHES = 0.02
_START_UP = 1.5  # to import CuPy, and open the GPU and its libraries
_COMPILING, _KERNELS = 9.0, 66


def gpu_pays(cells: int, rank: int, free_bytes: float = math.inf) -> bool:
    """On a GPU with this much memory free. Nothing is imported, and no GPU is opened."""
    uploads = 1 if 2 * 8 * cells <= free_bytes else _PASSES
    cpu = cells * (_CPU_READ + rank * _CPU_PRODUCT / cores())
    gpu = cells * (_GPU_READ + rank * _GPU_PRODUCT + uploads * _UPLOAD) + _LAUNCHES
    if "cupy" not in sys.modules:
        gpu += _START_UP
    return gpu < cpu and gpu + _COMPILING * _share_to_compile() < cpu


def cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _share_to_compile() -> float:
    """Of a fit's kernels, judged by how full CuPy's cache is: its files' names are hashes."""
    cache = Path(os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache"))
    try:
        cached = sum(1 for _ in cache.expanduser().iterdir())
    except (OSError, RuntimeError):  # no such folder, or no home
        return 1.0
    return max(1 - cached / _KERNELS, 0.0)

"""All that is particular to CuPy: finding a GPU, its free memory, and feeding it from the host."""

import math
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import array_api_compat as compat
import numpy as np

from gpucpd.backend.arrays import Array
from gpucpd.backend.extras import install_command
from gpucpd.backend.transfer import Host, Place

# One thread copies more slowly than the bus uploads. Each is given this many bytes at least.
_STAGING_THREADS, _LEAST_STAGED = min(os.cpu_count() or 1, 8), 2**20


class NoGPUError(RuntimeError):
    """A GPU was asked for and cannot be used."""


def _cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        raise NoGPUError(
            f"a GPU needs CuPy, which does not import ({error}). In a clone of gpucpd run "
            f"`{install_command('cuda12')}`, or `{install_command('cuda13')}` for CUDA 13; "
            "or use device='cpu'"
        ) from error
    return cupy


def gpu_count() -> int:
    """How many GPUs CuPy sees. None at all is a `NoGPUError` that says why."""
    cupy = _cupy()
    try:
        return int(cupy.cuda.runtime.getDeviceCount())
    except Exception as error:
        raise NoGPUError(
            f"CuPy finds no GPU ({error}). Check that `nvidia-smi` lists one, with a driver as "
            "new as CuPy's CUDA version (in Docker, pass `--gpus all`); or use device='cpu'"
        ) from error


def gpu(index: int | None = None) -> Place:
    """A GPU that has just done a product and a solve; by default CuPy's current one."""
    count, cupy = gpu_count(), _cupy()
    if index is not None and index >= count:
        raise NoGPUError(f"there is no GPU cuda:{index}; choose from cuda:0 to cuda:{count - 1}")
    try:
        # The driver can be in order while cuBLAS, cuSOLVER or the kernel compiler is missing.
        with cupy.cuda.Device(index):
            probe = cupy.eye(2)
            cupy.linalg.inv(probe @ probe).get()
    except Exception as error:
        raise NoGPUError(
            f"the GPU cannot compute ({error}). `{install_command('cuda12')}` in a clone of "
            "gpucpd adds the CUDA libraries (cuda13 for CUDA 13); or use device='cpu'"
        ) from error
    return Place.of(probe)


def gpu_name(place: Place) -> str:
    return str(_cupy().cuda.runtime.getDeviceProperties(place.gpu_index)["name"].decode())


def free_memory(place: Place) -> int:
    """Bytes that can still be allocated on a GPU, counting those idle in CuPy's pool."""
    cupy = _cupy()
    with place.current():
        pool = cupy.get_default_memory_pool()
        free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        limit = pool.get_limit()
        return int(min(free, limit - pool.used_bytes()) if limit else free)


def matrix_product(a: Array, b: Array) -> Array:
    """`a @ b` in two dimensions, where alone CuPy obeys the process-wide `CUPY_TF32`."""
    in_tf32 = compat.is_cupy_array(a) and a.dtype.char in "fF" and os.environ.get("CUPY_TF32")
    if not in_tf32 or in_tf32 == "0":
        return a @ b
    # A stack is copied unless it is in C order, so `b`, the larger, is taken as it lies.
    if b.flags.c_contiguous:
        return (a[None, ...] @ b[None, ...])[0, ...]
    return (b.T[None, ...] @ a.T[None, ...])[0, ...].T


class _Slot:
    """A pinned host buffer, its twin on the device, and the events that guard each."""

    def __init__(self, size: int) -> None:
        import cupyx

        cupy = _cupy()
        self.pinned = cupyx.empty_pinned(size, dtype=np.uint8)
        self.resident = cupy.empty(size, dtype=np.uint8)
        self.uploaded = cupy.cuda.Event(disable_timing=True)
        self.consumed = cupy.cuda.Event(disable_timing=True)
        # The pool may have handed out memory that queued work still uses.
        self.consumed.record(cupy.cuda.get_current_stream())


def _views(buffer: Array, arrays: list[Host], starts: list[int]) -> list[Array]:
    """Stretches of a byte buffer, typed and shaped as `arrays`."""
    return [
        buffer[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
        for array, start in zip(arrays, starts, strict=False)
    ]


def _stage(array: Host, pinned: Host, threads: Executor) -> None:
    """Copy `array` in slabs, one for each thread: NumPy lets go of the interpreter to copy."""
    count = min(_STAGING_THREADS, array.nbytes // _LEAST_STAGED)
    if count < 2:
        pinned[...] = array
        return
    axis = int(np.argmax(np.minimum(array.shape, count)))  # the slowest that is long enough
    list(threads.map(np.copyto, *(np.array_split(a, count, axis) for a in (pinned, array))))


def feed(blocks: Iterable[list[Host]]) -> Iterator[list[Array]]:
    """Upload lists of host arrays to the current GPU, each while the one before is in use.

    What is yielded is overwritten two lists later.
    """
    cuda = _cupy().cuda
    computing, copying = cuda.get_current_stream(), cuda.Stream(non_blocking=True)
    slots: dict[int, _Slot] = {}
    threads = ThreadPoolExecutor(_STAGING_THREADS)
    try:
        for turn, arrays in enumerate(blocks):
            starts = np.cumsum([0] + [256 * math.ceil(a.nbytes / 256) for a in arrays]).tolist()
            slot = slots.get(turn % 2)
            if slot is not None:
                slot.uploaded.synchronize()
            if slot is None or slot.pinned.size < starts[-1]:
                slot = slots[turn % 2] = _Slot(starts[-1])
            for staged, array in zip(_views(slot.pinned, arrays, starts), arrays, strict=True):
                _stage(array, staged, threads)
            copying.wait_event(slot.consumed)
            slot.resident[: starts[-1]].set(slot.pinned[: starts[-1]], stream=copying)
            slot.uploaded.record(copying)
            computing.wait_event(slot.uploaded)
            yield _views(slot.resident, arrays, starts)
            slot.consumed.record(computing)
    finally:
        threads.shutdown()
        # The buffers go back to their pools, which know nothing of the copying stream.
        copying.synchronize()

"""Stand-ins for `cupy` and `cupyx`, under array-api-compat's real wrapper for CuPy.

Every function of NumPy is offered; `machine.vocabulary` records which were called, so that a test
can look them up in the real CuPy.
"""

import importlib
import sys
from contextlib import contextmanager
from functools import cache, partial
from types import ModuleType

import array_api_compat
import numpy as np
import pytest

from tests.residency.simulator import arrays, linalg, sparse
from tests.residency.simulator.machine import Device, Event, Stream, machine

_SYNCHRONISING = {
    "nonzero", "flatnonzero", "argwhere", "unique", "roots", "extract", "compress", "bincount",
    "linalg.pinv", "linalg.lstsq",
}  # fmt: skip
_ABOUT_TYPES = {"can_cast", "isdtype", "issubdtype", "promote_types", "result_type"}
# array-api-compat builds these from other functions when, as in CuPy 14, they are missing.
_ABSENT = {"vecdot", "unstack", "linalg.vector_norm"}


class Pool:
    def free_bytes(self):
        return machine.pool_idle

    def used_bytes(self):
        return machine.pool_used

    def get_limit(self):
        return machine.pool_limit


def _device_count():
    if not machine.gpus:
        raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return machine.gpus


def _where(condition, *choices):
    if not choices:
        arrays.synchronises("where with one argument")()
    return arrays.call("where", np.where, condition, *choices)


def _empty(shape, dtype=float):
    """Fresh memory holds anything."""
    return np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 1, dtype)


def _offered(library, prefix=""):
    names = {}
    for name in library.__all__:
        path, thing = prefix + name, vars(library).get(name)
        if path in _ABSENT or name.startswith("_") or isinstance(thing, ModuleType | None):
            continue
        if path in _SYNCHRONISING:
            thing = arrays.synchronises(path)
        elif callable(thing) and not isinstance(thing, type) and name not in _ABOUT_TYPES:
            thing = partial(arrays.call, path, thing)
        names[name] = thing
    return names


def _module(name, /, **contents):
    module = ModuleType(name)
    vars(module).update(contents, __all__=list(contents))
    return module


RUNTIME = {
    "cupy.cuda.runtime": {
        "getDeviceCount": _device_count,
        "getDeviceProperties": lambda device: {"name": b"Simulated GPU"},
        "memGetInfo": lambda: (machine.free_bytes, 2**34),
    },
    "cupy.cuda.device": {"Device": Device},
    "cupy.cuda": {
        "Device": Device,
        "Event": Event,
        "Stream": Stream,
        "MemoryPool": Pool,
        "get_current_stream": lambda: machine.stream,
    },
    "cupy": {"get_default_memory_pool": lambda: Pool()},
    "cupyx": {"empty_pinned": _empty},
    "cupyx.scipy": {},
    "cupyx.scipy.sparse": {"csr_matrix": sparse.csr_matrix},
}
"""What is offered besides arrays, by module."""


@cache
def _modules():
    silent = (linalg.solve, linalg.inv, linalg.cholesky, linalg.eigh, linalg.qr)
    contents = RUNTIME | {
        "cupy": _offered(np)
        | RUNTIME["cupy"]
        | {
            "ndarray": arrays.ndarray,
            "matmul": arrays.matmul,
            "asarray": arrays.upload,
            "where": _where,
            "empty": partial(arrays.call, "empty", _empty),
        },
        "cupy.linalg": _offered(np.linalg, "linalg.")
        | {f.__name__: partial(arrays.call, f"linalg.{f.__name__}", f) for f in silent},
        "cupy.fft": _offered(np.fft, "fft."),
    }
    modules = {name: _module(name, **names) for name, names in contents.items()}
    for name, module in modules.items():
        if parent := name.rpartition(".")[0]:
            setattr(modules[parent], name.rpartition(".")[2], module)

    # Import the wrapper afresh over the stand-ins, and keep it apart from one over the real CuPy.
    def wrappers():
        return [name for name in sys.modules if name.startswith("array_api_compat.cupy")]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(array_api_compat, "cupy", None, raising=False)
        for name in wrappers():
            patch.delitem(sys.modules, name)
        for name, module in modules.items():
            patch.setitem(sys.modules, name, module)
        importlib.import_module("array_api_compat.cupy")
        return modules | {name: sys.modules.pop(name) for name in wrappers()}


@contextmanager
def simulated_cupy():
    """Within this, `import cupy` gives the simulator. Yields the array API namespace over it."""
    modules = _modules()
    machine.reset()
    with pytest.MonkeyPatch.context() as patch:
        for name, module in modules.items():
            patch.setitem(sys.modules, name, module)
        patch.setattr(array_api_compat, "cupy", modules["array_api_compat.cupy"], raising=False)
        yield modules["array_api_compat.cupy"]

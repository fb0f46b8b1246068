"""Where arrays live, and every movement between the host and a device."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np
from numpy.typing import NDArray

from gpucpd.backend import pytorch
from gpucpd.backend.arrays import Array, DType, Namespace, device_of, is_array, namespace, on_host

Host = NDArray[Any]
"""A NumPy array, as opposed to one that may be on a device."""


class Place(NamedTuple):
    """An array library and one of its devices."""

    xp: Namespace
    device: Any

    @classmethod
    def of(cls, x: Array) -> "Place":
        return cls(namespace(x), device_of(x))

    @property
    def is_host(self) -> bool:
        return self.xp is np

    @property
    def is_cpu(self) -> bool:
        """Whether a call costs its arithmetic, where an accelerator's costs its launch."""
        if self.is_torch:
            return bool(self.device.type == "cpu")
        return not self._is_cupy and getattr(self.device, "platform", "cpu") == "cpu"

    @property
    def is_gpu(self) -> bool:
        """Whether it is a CUDA device of CuPy or PyTorch."""
        return self._is_cupy or getattr(self.device, "type", None) == "cuda"

    @property
    def gpu_index(self) -> int:
        return int(self.device.id if self._is_cupy else self.device.index)

    @property
    def is_torch(self) -> bool:
        return not self.is_host and bool(compat.is_torch_namespace(self.xp))

    @property
    def _is_cupy(self) -> bool:
        return not self.is_host and bool(compat.is_cupy_namespace(self.xp))

    def dtype(self, dtype: np.dtype[Any]) -> DType:
        """This library's name for a NumPy type."""
        return dtype if self.is_host else getattr(self.xp, dtype.name)

    def has(self, dtype: np.dtype[Any]) -> bool:
        """Whether arrays here can have this floating type: Apple's MPS has no double precision."""
        if self.is_host or self.is_gpu:
            return True
        return dtype.name in self.xp.__array_namespace_info__().dtypes(device=self.device)

    def put(self, x: Array) -> Array:
        """`x` in this place; an array that is here already is not copied."""
        if Place.of(x) == self:
            return x
        host = to_host(x)
        if self.is_host:
            return host
        # PyTorch refuses negative strides and warns of read-only arrays.
        return self.xp.asarray(np.require(host, requirements=["C", "W"]), device=self.device)

    def current(self) -> AbstractContextManager[Any]:
        """A context in which new arrays land here, and products keep their operands' precision."""
        if self._is_cupy:  # it works on its current device only
            return type(self.device)(self.device.id)  # type: ignore[no-any-return]
        if self.is_torch:
            return pytorch.full_precision(self.device)
        if compat.is_jax_namespace(self.xp):
            return sys.modules["jax"].default_matmul_precision("highest")  # type: ignore[no-any-return]
        return nullcontext()


HOST = Place(np, "cpu")


def to_host(x: Array) -> Host:
    """Read an array back. On a GPU this waits for all the work queued before it."""
    if on_host(x):
        return np.asarray(x)
    if compat.is_cupy_array(x):
        return np.asarray(x.get(order="A"))
    if compat.is_torch_array(x):
        if x.is_floating_point() and x.itemsize < 4 and x.dtype != namespace(x).float16:
            x = x.float()  # NumPy has no bfloat16
        return np.asarray(x.numpy(force=True))
    if compat.is_jax_array(x) and x.dtype.isbuiltin != 1:
        x = x.astype(np.float32)  # as above, and for other narrow types
    if compat.is_array_api_strict_namespace(namespace(x)):
        x = x.to_device(namespace(x).Device("CPU_DEVICE"))
    return np.asarray(x)


def upload(host: Host, like: Array) -> Array:
    """A small host array beside `like`, keeping its own type."""
    return host if on_host(like) else Place.of(like).put(host)


def take_members(tree: Any, members: Host) -> Any:
    """Some entries along axis 0 of each array in a nest of lists, dicts and named tuples."""
    if is_array(tree):
        return namespace(tree).take(tree, upload(members, tree), axis=0)
    if isinstance(tree, dict):
        return {key: take_members(value, members) for key, value in tree.items()}
    if isinstance(tree, list):
        return [take_members(item, members) for item in tree]
    if hasattr(tree, "_make"):
        return tree._make(take_members(item, members) for item in tree)
    return tree


def numpy_dtype(x: Array) -> np.dtype[Any]:
    """The NumPy type of the same name as the type of `x`; `float16` for other narrow floats."""
    if isinstance(x.dtype, np.dtype):
        return x.dtype
    name = str(x.dtype).rpartition(".")[2]
    if name.startswith(("bfloat", "float8")):
        return np.dtype(np.float16)
    return np.dtype(np.complex64 if name == "complex32" else name)


def real_dtype(x: Array) -> np.dtype[Any]:
    """The NumPy type of the magnitudes of `x`, such as weights and errors."""
    return np.dtype(np.finfo(numpy_dtype(x)).dtype)

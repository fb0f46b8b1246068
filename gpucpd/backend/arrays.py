"""The array namespace, and the few questions that the array API standard cannot answer."""

from functools import cache, lru_cache
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

Array: TypeAlias = Any
"""An array of NumPy, CuPy, PyTorch or any library that follows the array API standard."""

DType: TypeAlias = Any
Namespace: TypeAlias = Any

# Over longer runs single-precision sums lose digits, and a GPU would give a whole run to one
# block of threads.
_DOT_LENGTH = 4096

# Making a small identity costs as much as the sum that it is for.
_LARGEST_KEPT_IDENTITY = 64

_NUMPY_TYPES = (np.ndarray, np.generic)


def namespace(x: Array) -> Namespace:
    """The standard namespace of `x`. NumPy is its own, which saves a wrapper on every call."""
    return np if isinstance(x, _NUMPY_TYPES) else compat.array_namespace(x)


def on_host(x: Array) -> bool:
    """Whether `x` is NumPy's, so that looking at its values waits for no device."""
    return isinstance(x, _NUMPY_TYPES)


def is_array(x: object) -> bool:
    return bool(compat.is_array_api_obj(x))


def is_dask(x: object) -> bool:
    return bool(compat.is_dask_array(x))


def device_of(x: Array) -> Any:
    return "cpu" if on_host(x) else compat.device(x)


def is_complex(x: Array) -> bool:
    if on_host(x):
        return bool(x.dtype.kind == "c")
    xp = namespace(x)
    return x.dtype in (xp.complex64, xp.complex128)


def conj(x: Array) -> Array:
    """The conjugate, at no cost for real arrays."""
    if isinstance(x, _NUMPY_TYPES):
        return x.conj()
    return namespace(x).conj(x) if is_complex(x) else x


def real(x: Array) -> Array:
    return namespace(x).real(x) if is_complex(x) else x


def adjoint(x: Array) -> Array:
    return conj(x).mT


def epsilon(x: Array) -> float:
    return _limits(namespace(x), x.dtype)[0]


def is_double(x: Array) -> bool:
    return epsilon(x) < 1e-10


def tiny(x: Array) -> float:
    """The least normal number: added to a divisor, it turns 0/0 into 0 and changes nothing else."""
    return _limits(namespace(x), x.dtype)[1]


@cache
def _limits(xp: Namespace, dtype: DType) -> tuple[float, float]:
    limits = xp.finfo(dtype)
    return float(limits.eps), float(limits.smallest_normal)


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    return namespace(like).zeros(shape, dtype=like.dtype, device=device_of(like))


def identity(size: int, like: Array) -> Array:
    """Not to be written to."""
    if on_host(like) and size <= _LARGEST_KEPT_IDENTITY:
        return _kept_identity(size, like.dtype)
    return namespace(like).eye(size, dtype=like.dtype, device=device_of(like))


@lru_cache(maxsize=16)
def _kept_identity(size: int, dtype: DType) -> Array:
    return np.broadcast_to(np.eye(size, dtype=dtype), (size, size))


def at_least(x: Array, floor: float) -> Array:
    """`maximum(x, floor)`, which PyTorch refuses for a scalar; `clip` would make CuPy wait."""
    if on_host(x):
        return np.maximum(x, floor)
    return namespace(x).where(x < floor, floor, x)


def sum_squares(x: Array) -> Array:
    """Σ|x|² along the last axis, with no temporary of the size of `x`."""
    xp, length = namespace(x), x.shape[-1]
    if length <= _DOT_LENGTH or (on_host(x) and is_double(x)):
        return np.vecdot(x, x).real if on_host(x) else xp.linalg.vector_norm(x, axis=-1) ** 2
    whole = length - length % _DOT_LENGTH
    runs = xp.reshape(x[..., :whole], (*x.shape[:-1], -1, _DOT_LENGTH))
    total = xp.sum(sum_squares(runs), axis=-1)
    return total + sum_squares(x[..., whole:]) if whole < length else total


def running_sum(x: Array, axis: int) -> Array:
    """`cumulative_sum`, which NumPy has only from 2.1."""
    return np.cumsum(x, axis) if on_host(x) else namespace(x).cumulative_sum(x, axis=axis)


def storage_order(x: Array) -> tuple[int, ...]:
    """The axes of `x` from the slowest in memory to the fastest."""
    axes = range(len(x.shape))
    if getattr(x, "fortran_order", False):
        return tuple(reversed(axes))
    strides = x.stride() if compat.is_torch_array(x) else getattr(x, "strides", None)
    if strides is None or is_contiguous(x):
        return tuple(axes)
    return tuple(sorted(axes, key=lambda axis: -abs(strides[axis])))


def is_contiguous(x: Array) -> bool:
    """Whether `x` is in C order. A library that hides its layout is taken to be."""
    if compat.is_torch_array(x):
        return bool(x.is_contiguous())
    return bool(x.flags.c_contiguous) if hasattr(x, "flags") else True


def contiguous(x: Array) -> Array:
    """`x` in C order, copied only if it is not."""
    if is_contiguous(x):
        return x
    return x.contiguous() if compat.is_torch_array(x) else x.copy(order="C")


def packed(x: Array) -> Array:
    """`x` made ready for many products: CuPy copies a stack not in C order for each one."""
    return x if on_host(x) else contiguous(x)


def detached(x: Array) -> Array:
    """`x` outside PyTorch's autograd, which would otherwise record every iteration."""
    return x.detach() if compat.is_torch_array(x) else x

"""Arrays of libraries that the solvers do not run on, such as JAX's, which cannot be written to.

NumPy or CuPy borrows their memory for the fit, and `Place.put` hands the result back.
"""

import sys

import array_api_compat as compat
import numpy as np

from gpucpd.backend import cuda
from gpucpd.backend.arrays import Array, is_dask, namespace, on_host
from gpucpd.backend.transfer import HOST, Place, to_host


def type_name(thing: object) -> str:
    """Such as "sparse.COO": the library and the class, without the modules between."""
    library, name = type(thing).__module__.partition(".")[0], type(thing).__name__
    return name if library == "builtins" else f"{library}.{name}"


def is_foreign(place: Place) -> bool:
    native = (
        compat.is_numpy_namespace,
        compat.is_cupy_namespace,
        compat.is_torch_namespace,
        compat.is_array_api_strict_namespace,
    )
    return not any(is_its(place.xp) for is_its in native)


def home_of(x: Array) -> Place:
    """Where results belong. For an array that JAX has sharded, that is its first device."""
    if is_dask(x):
        return HOST
    if compat.is_jax_array(x):
        return Place(namespace(x), min(x.devices(), key=lambda device: device.id))
    return Place.of(x)


def working_place(home: Place) -> Place:
    """Where the arrays of `home` are worked on, unless the caller says otherwise."""
    if not is_foreign(home):
        return home
    if getattr(home.device, "platform", None) != "gpu":
        return HOST
    try:
        return cuda.gpu(home.device.local_hardware_id)
    except cuda.NoGPUError:
        return HOST


def borrowed(x: Array, role: str) -> Array:
    """`x` as an array that the solvers run on, sharing its memory where that can be done."""
    if on_host(x) or is_dask(x):
        return x
    if compat.is_jax_array(x):
        return _from_jax(x, role)
    if not is_foreign(Place.of(x)):
        return x
    try:
        return np.from_dlpack(x)
    except (AttributeError, BufferError, RuntimeError, TypeError, ValueError) as error:
        raise TypeError(
            f"{role} is a {type_name(x)}, which gpucpd cannot read ({error}); "
            "convert it to a NumPy, CuPy, PyTorch or JAX array"
        ) from error


def _from_jax(x: Array, role: str) -> Array:
    if isinstance(x, sys.modules["jax"].core.Tracer):
        raise TypeError(
            f"{role} is being traced by JAX, and a fit needs its values; "
            "call gpucpd outside jax.jit, jax.grad and jax.vmap"
        )
    if not isinstance(x.dtype, np.dtype):
        raise TypeError(f"{role} must be numeric, but its cells have type {x.dtype}")
    place = working_place(home_of(x))
    if place.is_host or len(x.devices()) > 1:
        return to_host(x)
    with place.current():
        return place.xp.from_dlpack(x if x.dtype.isbuiltin == 1 else x.astype(np.float32))

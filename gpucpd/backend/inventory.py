"""What this machine offers: versions, the BLAS in use, and the devices that work."""

import importlib
import importlib.metadata
import os
import platform
from typing import NamedTuple

import numpy as np

from gpucpd.backend import cuda
from gpucpd.backend.devices import device_name
from gpucpd.backend.foreign import home_of, working_place
from gpucpd.backend.transfer import HOST, Place, to_host

_PACKAGES = (
    *("numpy", "scipy", "array-api-compat", "tqdm", "torch", "jax", "dask", "distributed"),
    *("matplotlib", "h5py", "netCDF4", "zarr", "clarabel", "tensorly", "pyttb"),
    *("pandas", "xarray", "openpyxl", "pyarrow", "rdata", "nibabel", "tifffile", "safetensors"),
    *("threadpoolctl", "numba"),
)
_CUPY_PACKAGES = ("cupy-cuda12x", "cupy-cuda13x", "cupy")


class Device(NamedTuple):
    """Without a `place` it cannot be used, and `remark` says why."""

    name: str
    place: Place | None
    remark: str
    broken: bool = False
    """Whether it is there and ought to work."""

    @property
    def library(self) -> str:
        return "cupy" if self.name.startswith("cuda") else self.name.partition(":")[0]


def versions() -> dict[str, str | None]:
    """Of each package that gpucpd can use; None if it is not installed. Nothing is imported."""
    cupy = {name: version for name in _CUPY_PACKAGES if (version := _version(name))}
    return {**{name: _version(name) for name in _PACKAGES}, **(cupy or {"cupy": None})}


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def blas() -> str:
    """The library that NumPy was built with, and its threads if threadpoolctl is there to ask."""
    built = np.show_config(mode="dicts").get("Build Dependencies", {}).get("blas", {})
    name = f"{built.get('name', 'unknown')} {built.get('version', '')}".strip()
    try:
        from threadpoolctl import threadpool_info
    except ImportError:
        return name
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return f"{name}, threads: {pools[0]['num_threads']}" if pools else name


def devices() -> list[Device]:
    """NumPy first, then PyTorch and JAX on each of their devices, then each GPU that CuPy sees."""
    numpy, torch = Device("numpy", HOST, f"CPU ({platform.machine()})"), _torch_cpu()
    return [numpy, torch, *(_torch_accelerators() if torch.place else ()), *_jax(), *_gpus()]


def _torch_cpu() -> Device:
    try:
        import torch
    except (ImportError, OSError) as error:
        return Device("torch", None, f"PyTorch does not import ({error})")
    return Device("torch", Place.of(torch.zeros(0)), "CPU")


def _torch_accelerators() -> list[Device]:
    import torch

    names = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    return [_torch_on(name) for name in names + ["mps"] * torch.backends.mps.is_available()]


def _torch_on(name: str) -> Device:
    import torch

    try:
        place = Place.of(torch.ones(1, device=name) + 1)
        remark = torch.cuda.get_device_name(place.device) if place.is_gpu else "Apple GPU"
    except (RuntimeError, AssertionError) as error:  # the second from a build without CUDA
        return Device(f"torch:{name}", None, str(error), broken=True)
    return Device(f"torch:{name}", place, remark)


def _jax() -> list[Device]:
    # JAX would take three quarters of each GPU, and leave the other libraries' checks the rest.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    try:
        jax = importlib.import_module("jax")
        found = dict.fromkeys([jax.devices("cpu")[0], *jax.local_devices()])
        homes = [home_of(jax.device_put(np.zeros(1, np.float32), device)) for device in found]
    except (ImportError, OSError, RuntimeError) as error:
        return [Device("jax", None, f"JAX does not start ({error})")]
    return [
        Device(
            "jax" if home is homes[0] else f"jax:{home.device}",
            home,
            f"{home.device.device_kind}, fitted on {device_name(working_place(home))}",
        )
        for home in homes
    ]


def _gpus() -> list[Device]:
    try:
        count = cuda.gpu_count()
    except cuda.NoGPUError as error:
        return [Device("cuda", None, str(error))]
    return [_gpu(index) for index in range(count)] or [Device("cuda", None, "CuPy finds no GPU")]


def _gpu(index: int) -> Device:
    try:
        place = cuda.gpu(index)
    except cuda.NoGPUError as error:
        return Device(f"cuda:{index}", None, str(error), broken=True)
    return Device(f"cuda:{index}", place, cuda.gpu_name(place))


def synchronize(place: Place) -> None:
    """Wait for the work that is queued at one of the places that `devices` gives."""
    if not place.is_cpu:
        to_host(place.xp.zeros(1, dtype=place.xp.float32, device=place.device))  # it queues last

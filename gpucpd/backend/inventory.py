"""What this machine offers: versions, the BLAS in use, and the devices that work."""

import importlib.metadata
import platform
from typing import NamedTuple

import numpy as np

from gpucpd.backend import cuda
from gpucpd.backend.transfer import HOST, Place

_PACKAGES = (
    *("numpy", "scipy", "array-api-compat", "tqdm", "torch", "dask", "distributed"),
    *("matplotlib", "h5py", "netCDF4", "zarr", "clarabel", "tensorly"),
)
_CUPY_PACKAGES = ("cupy-cuda12x", "cupy-cuda13x", "cupy")


class Device(NamedTuple):
    """Without a `place` it cannot be used, and `remark` says why."""

    name: str
    place: Place | None
    remark: str
    broken: bool = False
    """Whether it is there and ought to work."""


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
    """NumPy first, then PyTorch on the CPU, then each GPU that CuPy sees."""
    return [Device("numpy", HOST, f"CPU ({platform.machine()})"), _torch_cpu(), *_gpus()]


def _torch_cpu() -> Device:
    try:
        import torch
    except (ImportError, OSError) as error:
        return Device("torch", None, f"PyTorch does not import ({error})")
    return Device("torch", Place.of(torch.zeros(0)), "CPU")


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
    if place.is_gpu:
        place.device.synchronize()

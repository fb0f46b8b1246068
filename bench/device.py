"""Where the timed work runs: transfers, synchronisation and a timer that respects both."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class DeviceUnavailableError(RuntimeError):
    """The requested device cannot run a matrix product."""


@dataclass(frozen=True)
class Device:
    """An array library, by the name that TensorLy gives its backend."""

    backend: str
    description: str
    upload: Callable[[Any], Any]
    download: Callable[[Any], np.ndarray]
    synchronize: Callable[[], None]

    @property
    def is_gpu(self) -> bool:
        return self.backend == "cupy"

    def now(self) -> float:
        """Read the clock once all queued work has finished."""
        self.synchronize()
        return time.perf_counter()

    def timed(self, call: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[float, T]:
        """Return the seconds that a call takes, and its result."""
        start = self.now()
        result = call(*args, **kwargs)
        return self.now() - start, result

    def download_model(self, model: Any) -> tuple[np.ndarray, list[np.ndarray]]:
        weights, factors = model
        return self.download(weights), [self.download(factor) for factor in factors]


CPU = Device("numpy", "CPU", np.asarray, np.asarray, lambda: None)


def open_cuda() -> Device:
    """Return CuPy's current GPU, having run a product on it."""
    try:
        import cupy

        probe = cupy.ones((2, 2))
        float((probe @ probe).sum())
        gpu = cupy.cuda.Device()
        name = cupy.cuda.runtime.getDeviceProperties(gpu.id)["name"].decode()
    except Exception as error:  # A missing wheel, driver or library each raises its own type.
        cause = " ".join(str(error).split())
        raise DeviceUnavailableError(
            f"--device cuda needs CuPy and a working NVIDIA GPU ({cause}). "
            "Install gpucpd[cuda12] or gpucpd[cuda13] on such a machine, or use --device cpu."
        ) from error
    return Device("cupy", name, cupy.asarray, cupy.asnumpy, gpu.synchronize)

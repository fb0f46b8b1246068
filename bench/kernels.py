"""The operations whose cost is counted in bare passes over one planted rank-10 cube."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.decomposition import parafac

import gpucpd
from bench.device import CPU, Device
from bench.planted import Planted

RANK = 10
RANK1_METHODS = ("seroap", "thosvd", "ce", "als")


class Kernels:
    """Calls on a ``size``³ tensor with uncorrelated factors and an SNR of 20 dB."""

    def __init__(self, size: int, device: Device = CPU) -> None:
        self.host_tensor, self.truth = Planted((size,) * 3, RANK).sample()
        self.tensor, self.device = device.upload(self.host_tensor), device
        self._unfolding = self.tensor.reshape(size, -1)
        self._thin = device.upload(np.random.default_rng(0).standard_normal((RANK, size)))

    def gemm_pass(self) -> Any:
        return self._thin @ self._unfolding

    def matvec_pass(self) -> Any:
        return self._thin[0] @ self._unfolding

    def cpd(self) -> Any:
        return gpucpd.cpd(self.tensor, RANK)

    def rank1(self, method: str) -> Any:
        return getattr(gpucpd, method)(self.tensor)

    def sweeps(self, solver: str, count: int, callback: Callable[..., None] | None = None) -> Any:
        """Run exactly ``count`` iterations of "als", "cg", "dcpd-<rank1>" or "tensorly"."""
        if solver == "tensorly":
            with tl.backend_context(self.device.backend):
                return parafac(
                    self.tensor,
                    RANK,
                    n_iter_max=count,
                    init="random",
                    random_state=0,
                    tol=0,
                    return_errors=True,
                    callback=callback,
                )
        name, _, rank1 = solver.partition("-")
        options = {"rank1": rank1} if rank1 else {}
        fit = getattr(gpucpd, name)
        return fit(self.tensor, RANK, tol=0, max_iter=count, callback=callback, **options)

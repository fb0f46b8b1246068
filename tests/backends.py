"""The array libraries that the suite runs on."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest

from gpucpd.backend import cuda
from gpucpd.backend.transfer import Place, to_host


@dataclass(frozen=True)
class Backend:
    name: str
    put: Callable
    """From a NumPy array to one of this library."""

    def get(self, array):
        """Back to NumPy, checking that the array is of this library and on its device."""
        assert Place.of(array) == Place.of(self.put(np.zeros(1)))
        return to_host(array)


def _numpy():
    def read_only(array):
        view = np.asarray(array).view()
        view.flags.writeable = False
        return view

    return Backend("numpy", read_only)


def _strict():
    import array_api_strict as xp

    return Backend("strict", lambda array: xp.asarray(array, device=xp.Device("device1")))


def _torch():
    import torch

    return Backend("torch", lambda array: torch.from_numpy(np.array(array, order="K")))


def _cupy():
    try:
        return Backend("cupy", cuda.gpu().xp.asarray)
    except cuda.NoGPUError:
        pytest.skip("there is no working GPU")


BACKENDS = {
    "numpy": ("numpy", _numpy),
    "strict": ("array_api_strict", _strict),
    "torch": ("torch", _torch),
    "cupy": ("cupy", _cupy),
}

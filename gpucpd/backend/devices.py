"""Turning the `device` argument into the place where the work is done."""

import re

from gpucpd.backend import cuda
from gpucpd.backend.transfer import Place

# Below this many cells a fit is a few hundred small launches, which a CPU does sooner.
_GPU_WORTHY_CELLS = 2**24


def choose_place(device: str | None, home: Place, cells: int) -> Place:
    """Where to fit a tensor of `cells` cells that lives at `home`."""
    if device is None:
        return home
    expected = f"device must be 'cpu', 'cuda', 'cuda:N', 'auto' or None, not {device!r}"
    if not isinstance(device, str):
        raise TypeError(expected)
    if not (match := re.fullmatch(r"cpu|auto|cuda(?::(\d+))?", device)):
        raise ValueError(expected)
    index = None if match[1] is None else int(match[1])

    if home.is_gpu:
        if device == "cpu" or index not in (None, home.gpu_index):
            raise ValueError(
                f"the tensor is on cuda:{home.gpu_index} but device is {device!r}; "
                "move the tensor there first, or leave device out"
            )
        return home
    if device == "cpu" or (device == "auto" and cells < _GPU_WORTHY_CELLS):
        return home
    try:
        return cuda.gpu(index)
    except cuda.NoGPUError:
        if device == "auto":
            return home
        raise


def device_name(place: Place) -> str:
    return f"cuda:{place.gpu_index}" if place.is_gpu else "cpu"

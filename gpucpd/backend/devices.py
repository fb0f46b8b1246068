"""Turning the `device` argument into the place where the work is done."""

import re

from gpucpd.backend import cuda, pytorch
from gpucpd.backend.estimate import gpu_pays
from gpucpd.backend.foreign import working_place
from gpucpd.backend.transfer import Place


def choose_place(device: str | None, home: Place, cells: int, rank: int = 10) -> Place:
    """Where to fit `rank` components to a tensor of `cells` cells that lives at `home`."""
    own = working_place(home)
    if device is None:
        return own
    expected = f"device must be 'cpu', 'cuda', 'cuda:N', 'auto' or None, not {device!r}"
    if not isinstance(device, str):
        raise TypeError(expected)
    if not (match := re.fullmatch(r"cpu|auto|cuda(?::(\d+))?", device)):
        raise ValueError(expected)
    index = None if match[1] is None else int(match[1])

    if not own.is_cpu:
        is_own_gpu = own.is_gpu and device != "cpu" and index in (None, own.gpu_index)
        if device == "auto" or is_own_gpu:
            return own
        raise ValueError(
            f"the tensor is on {device_name(own)} but device is {device!r}; "
            "move the tensor there first, or leave device out"
        )
    if device == "auto":
        return _gpu_that_pays(cells, rank) or own
    return own if device == "cpu" else cuda.gpu(index)


def _gpu_that_pays(cells: int, rank: int) -> Place | None:
    if not gpu_pays(cells, rank):  # to look for a GPU takes longer than a small fit
        return None
    try:
        place = cuda.gpu()
    except cuda.NoGPUError:
        return None
    return place if gpu_pays(cells, rank, cuda.free_memory(place)) else None


def device_name(place: Place) -> str:
    if place.is_gpu:
        return f"cuda:{place.gpu_index}"
    return "cpu" if place.is_cpu else str(place.device)


def free_memory(place: Place) -> int:
    """Bytes that the library of `place` can still allocate on its GPU."""
    return pytorch.free_memory(place.device) if place.is_torch else cuda.free_memory(place)

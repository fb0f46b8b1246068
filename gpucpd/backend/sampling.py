"""Random numbers, drawn on the host so that every backend starts alike."""

import numpy as np

from gpucpd.backend.arrays import Array
from gpucpd.backend.transfer import numpy_dtype, upload


def gaussian(rng: np.random.Generator, shape: tuple[int, ...], like: Array) -> Array:
    """Standard normal numbers with the type and place of `like`."""
    dtype = numpy_dtype(like)
    draw = rng.standard_normal(shape)
    if dtype.kind == "c":
        return upload((draw + 1j * rng.standard_normal(shape)).astype(dtype), like)
    return upload(draw.astype(dtype), like)


def fork(rng: np.random.Generator) -> np.random.Generator:
    """A generator whose use, long or short, leaves the later draws of `rng` as they would be."""
    return np.random.default_rng(rng.integers(2**63))

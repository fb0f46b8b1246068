"""A planted float32 ``.npy`` file of any size, written one slice at a time."""

import math
from pathlib import Path

import numpy as np

from bench.planted import Planted


def write_planted(path: Path, recipe: Planted, seed: int = 0) -> tuple[np.ndarray, float]:
    """Write a real order-3 tensor; return its weights and its noise level ‖noise‖ / ‖T‖."""
    rng = np.random.default_rng(seed)
    weights, factors = recipe.model(rng)
    gram = math.prod(factor.T @ factor for factor in factors)
    signal_power = weights @ gram @ weights / math.prod(recipe.shape)
    deviation = math.sqrt(signal_power * 10 ** (-recipe.snr_db / 10))
    first, second, third = (f.astype(np.float32) for f in (factors[0] * weights, *factors[1:]))

    noise_energy = energy = 0.0
    with path.open("wb") as file:
        header = {"descr": first.dtype.str, "fortran_order": False, "shape": recipe.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for row in first:
            block = rng.standard_normal(recipe.shape[1:], dtype=np.float32)
            block *= deviation
            noise_energy += _energy(block)
            block += (second * row) @ third.T
            energy += _energy(block)
            file.write(block)
    return weights, math.sqrt(noise_energy / energy)


def _energy(block: np.ndarray) -> float:
    """Rows are short enough for single precision; their sum is not."""
    return float(np.vecdot(block, block).sum(dtype=np.float64))

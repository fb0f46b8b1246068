"""A planted float32 ``.npy`` file of any size, written one slice at a time."""

import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from bench.planted import Planted


def write_planted(path: Path, recipe: Planted, seed: int = 0) -> tuple[np.ndarray, float]:
    """Write a real order-3 tensor; return its weights and its noise level ‖noise‖ / ‖T‖."""
    rng = np.random.default_rng(seed)
    weights, factors = recipe.model(rng)
    gram = math.prod(factor.T @ factor for factor in factors)
    signal_power = weights @ gram @ weights / math.prod(recipe.shape)
    deviation = math.sqrt(signal_power * 10 ** (-recipe.snr_db / 10))
    first, second, third = (f.astype(np.float32) for f in (factors[0] * weights, *factors[1:]))

    def draw(row: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float, float]:
        block = rng.standard_normal(recipe.shape[1:], dtype=np.float32)
        block *= deviation
        noise = _energy(block)
        block += (second * row) @ third.T
        return block, noise, _energy(block)

    noise_energy = energy = 0.0
    # Drawing the noise takes longer than writing it, so threads draw a batch of slices at a time.
    with path.open("wb") as file, ThreadPoolExecutor() as pool, threadpool_limits(1):
        header = {"descr": first.dtype.str, "fortran_order": False, "shape": recipe.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for rows in np.array_split(first, math.ceil(len(first) / 32)):
            for block, noise, total in pool.map(draw, rows, rng.spawn(len(rows))):
                noise_energy, energy = noise_energy + noise, energy + total
                file.write(block)
    return weights, math.sqrt(noise_energy / energy)


def _energy(block: np.ndarray) -> float:
    """Rows are short enough for single precision; their sum is not."""
    return float(np.vecdot(block, block).sum(dtype=np.float64))

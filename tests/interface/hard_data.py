"""Small tensors with the troubles of measured ones."""

import numpy as np

from tests import oracles


def _bands(axis, centres, widths):
    return np.exp(-(((axis[:, None] - centres) / widths) ** 2))


def spectra(seed, rank, decades=0):
    """Overlapping fluorophores in 20 samples: the model, the maps, and the scatter-free cells."""
    rng = np.random.default_rng([seed, 1])
    emitted, absorbed = np.linspace(280, 560, 41), np.linspace(240, 450, 22)
    peaks = np.linspace(330, 490, rank) + 8 * rng.standard_normal(rank)
    emission = _bands(emitted, peaks, rng.uniform(30, 55, rank))
    excitation = _bands(absorbed, peaks - rng.uniform(50, 110, rank), 25)
    excitation += _bands(absorbed, 245, 25) * rng.random(rank)
    dilution = 10 ** (decades * rng.random((20, 1)))
    factors = [dilution * np.exp(0.5 * rng.standard_normal((20, rank))), emission, excitation]
    maps = oracles.full(factors)
    shift = emitted[:, None] - absorbed
    clear = np.broadcast_to((shift > 15) & (shift < absorbed - 15), maps.shape)
    return (None, factors), maps + 0.01 * rng.standard_normal(maps.shape), clear


def discs(seed):
    """Coloured discs on a gradient, and 60% of the pixels."""
    rng = np.random.default_rng([seed, 2])
    down, across = np.meshgrid(*[np.linspace(0, 1, 32)] * 2, indexing="ij")
    image = np.dstack([0.3 + 0.3 * across, 0.3 + 0.3 * down, np.full(down.shape, 0.5)])
    for x, y, size, *colour in rng.random((12, 6)):
        image[np.hypot(across - x, down - y) < 0.08 + 0.12 * size] = colour
    image += 0.02 * rng.standard_normal(image.shape)
    return image.clip(0, 1), np.broadcast_to(rng.random((32, 32, 1)) < 0.6, image.shape)


def slowly_decaying(shape, seed=0):
    """Positive, and not low-rank plus noise: its components' weights fall as a power."""
    rng = np.random.default_rng(seed)
    factors = [rng.random((n, 80)) ** 3 for n in shape]
    return oracles.full([factors[0] / np.arange(1, 81) ** 0.7, *factors[1:]])

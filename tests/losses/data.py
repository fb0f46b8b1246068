"""Small tensors for each loss, and the losses written out in plain NumPy."""

import numpy as np

from tests import oracles
from tests.interface.hard_data import spectra

LOSSES = ["squared", "robust", "poisson", "bernoulli"]


def positive_model(shape, rank, seed=0):
    rng = np.random.default_rng([seed, 3])
    return [0.1 + rng.gamma(0.7, 1, (size, rank)) for size in shape]


def drawn(loss, factors, seed=0):
    """Cells around a positive model, with the noise that the loss is for."""
    rng, means = np.random.default_rng([seed, 4]), oracles.full(factors)
    if loss == "poisson":
        return rng.poisson(means).astype(float)
    if loss == "bernoulli":
        return 1.0 * (rng.random(means.shape) < means / (1 + means))
    spikes = 50 * (rng.random(means.shape) < 0.03) * (loss == "robust")
    return means + 0.05 * rng.standard_normal(means.shape) + spikes


def cell_losses(loss, x, m, c=None):
    m = m + 1e-300
    if loss == "poisson":
        return m - x + x * np.log(np.where(x > 0, x, 1) / np.where(x > 0, m, 1))
    if loss == "bernoulli":
        return np.log1p(m) - np.log(np.where(x > 0, m, 1))
    return abs(x - m) ** 2 if loss == "squared" else c**2 * np.log1p(abs(x - m) ** 2 / c**2)


def spoilt_scans(seed):
    """Fluorescence maps in which three scans are 10 to 20 times too high."""
    truth, maps, _ = spectra(seed, 4)
    for scan, gain in ((np.s_[3, :, 7], 15), (np.s_[11, 20], 20), (np.s_[15, :, 3], 10)):
        maps[scan] *= gain
    return truth, maps


def rare_counts(seed):
    """600 events from five sources, in 48,000 cells."""
    rng = np.random.default_rng(seed)
    profiles = [rng.dirichlet([0.2] * size, size=5).T for size in (40, 40, 30)]
    return (None, profiles), rng.poisson(120 * oracles.full(profiles))

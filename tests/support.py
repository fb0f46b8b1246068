"""Test tensors, and errors recomputed outside the library."""

import numpy as np

from gpucpd.backend.transfer import to_host


def normal(shape, seed=0, dtype=np.float64):
    rng = np.random.default_rng(seed)
    cells = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        cells = cells + 1j * rng.standard_normal(shape)
    return cells.astype(dtype)


def reconstruct(weights, factors):
    """The dense tensor of a CP model, in double precision."""
    tensor = to_host(weights).astype(np.float64)
    for factor in factors:
        tensor = tensor[..., None, :] * to_host(factor)
    return tensor.sum(axis=-1)


def low_rank(shape, rank, seed=0, dtype=np.float64, noise=0.0, uniform=False):
    """Exact rank `rank`, plus Gaussian noise of `noise` times its norm."""
    rng = np.random.default_rng(seed)
    factors = [rng.random((n, rank)) if uniform else normal((n, rank), rng, dtype) for n in shape]
    tensor = reconstruct(np.ones(rank), factors)
    if noise:
        cells = normal(shape, rng, dtype)
        tensor = tensor + noise * np.linalg.norm(tensor) / np.linalg.norm(cells) * cells
    return tensor.astype(dtype)


def true_error(tensor, model, mask=True):
    """‖T − model‖ / ‖T‖ on the observed cells, at any scale."""
    weights, factors = model
    tensor = np.where(mask, tensor, 0) * np.float64(1)
    scale = np.abs(tensor).max() or 1.0
    residual = (tensor / scale - reconstruct(to_host(weights) / np.float64(scale), factors)) * mask
    return np.linalg.norm(residual) / (np.linalg.norm(tensor / scale) or 1.0)

"""Sparse test tensors."""

import numpy as np

from gpucpd.model.sparse import SparseTensor
from tests.support import normal


def thinned(shape, seed=0, dtype=np.float64, share=0.3):
    """A dense array that is mostly zeros, but in no whole slice."""
    kept = np.random.default_rng([seed, 1]).random(shape) < share
    kept[tuple(np.arange(max(shape)) % size for size in shape)] = True
    return np.where(kept, normal(shape, seed, dtype), 0)


def listed(cells, kept=None):
    """The cells in `kept`, by default those that are not zero, in no order."""
    indices = np.nonzero(cells if kept is None else kept)
    order = np.random.default_rng(0).permutation(len(indices[0]))
    return SparseTensor(cells.shape, tuple(i[order] for i in indices), cells[indices][order])


def sampled(shape, rank, count, noise, seed=0, draw=np.random.Generator.standard_normal):
    """A planted model, and `count` noisy cells of it."""
    rng = np.random.default_rng(seed)
    factors = [draw(rng, (size, rank)) for size in shape]
    indices = np.unravel_index(np.unique(rng.integers(np.prod(shape), size=count)), shape)
    values = np.prod([f[i] for f, i in zip(factors, indices, strict=True)], axis=0).sum(axis=1)
    values += noise * values.std() * rng.standard_normal(len(values))
    return (None, factors), SparseTensor(shape, indices, values)

"""Sparse tensors: public ones from ``GPUCPD_TEST_DATA``, and planted ones."""

import math
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bench.real_data import DataUnavailableError
from bench.reference import Model, gram_product
from gpucpd.model.sparse import SparseTensor

Draw = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]


def public_file(name: str) -> Path:
    folder = os.environ.get("GPUCPD_TEST_DATA")
    if not folder or not (path := Path(folder, "sparse", f"{name}.tns.gz")).is_file():
        raise DataUnavailableError(f"GPUCPD_TEST_DATA does not name a folder with sparse/{name}")
    return path


def power_law(events: int, shape: tuple[int, ...] = (20000, 10000, 1000)) -> SparseTensor:
    """Counts of events from 16 components, in each of which an index's share falls as a power."""
    rng = np.random.default_rng(0)
    component, indices = rng.integers(16, size=events), []
    for size in shape:
        shares = np.cumsum(np.arange(1, size + 1) ** -1.3)
        places = np.searchsorted(shares, rng.random(events) * shares[-1])
        indices.append(np.array([rng.permutation(size) for _ in range(16)])[component, places])
    cells, counts = np.unique(np.ravel_multi_index(indices, shape), return_counts=True)
    order = rng.permutation(len(cells))
    listed = tuple(index.astype(np.int32) for index in np.unravel_index(cells[order], shape))
    return SparseTensor(shape, listed, counts[order].astype(float))


def sampled(size: int, rank: int, count: int, draw: Draw) -> tuple[Model, SparseTensor]:
    """A planted model of order 3, and about `count` of its cells with a tenth of noise."""
    rng, shape = np.random.default_rng(0), (size,) * 3
    truth = np.ones(rank), [draw(rng, (size, rank)) for _ in shape]
    indices = np.unravel_index(np.unique(rng.integers(size**3, size=count)), shape)
    values = at_entries(truth, indices)
    values += 0.1 * values.std() * rng.standard_normal(len(values))
    return truth, SparseTensor(shape, indices, values, is_partial=True)


def at_entries(model: Model, indices: tuple[np.ndarray, ...]) -> np.ndarray:
    weights, factors = model
    return sum(
        weight * math.prod(factor[:, r][i] for factor, i in zip(factors, indices, strict=True))
        for r, weight in enumerate(weights)
    )


def relative_error(tensor: SparseTensor, model: Model) -> float:
    """Of a tensor in which no cell is listed twice, without the benchmarked code."""
    (weights, factors), values = model, tensor.values
    energy, listed = values @ values, at_entries(model, tensor.indices)
    own = listed @ listed if tensor.is_partial else weights @ gram_product(factors) @ weights
    return math.sqrt((energy - 2 * values @ listed + own) / energy)

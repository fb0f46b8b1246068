"""The named workloads. Each maps a seed to a problem: ``SPEED["swamp"](seed=7)``."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.io
from tensorly import datasets

from bench.planted import TARGET_MARGIN, Planted
from bench.problem import Problem

Workload = Callable[[int], Problem]


class DataUnavailableError(RuntimeError):
    """A workload's data is not on this machine."""


def indian_pines(seed: int = 0) -> Problem:
    return Problem(np.asarray(datasets.load_indian_pines().tensor), rank=16, target=0.0652)


def kinetic(seed: int = 0) -> Problem:
    data = datasets.load_kinetic()
    mask = ~data.missing_values_position
    return Problem(np.where(mask, data.tensor, 0), rank=4, target=0.0287, mask=mask)


def amino_acids(seed: int = 0) -> Problem:
    folder = os.environ.get("GPUCPD_TEST_DATA")
    if not folder or not (path := Path(folder, "claus.mat")).is_file():
        raise DataUnavailableError("GPUCPD_TEST_DATA does not name a folder with claus.mat")
    optimum = 0.0250485
    return Problem(scipy.io.loadmat(path)["X"], rank=3, target=optimum * (1 + TARGET_MARGIN))


SPEED: dict[str, Workload] = {
    "easy": Planted((300, 300, 300), 10),
    "correlated": Planted((300, 300, 300), 10, congruence=0.5),
    "swamp": Planted((200, 200, 200), 10, congruence=0.9, snr_db=30),
    "high-rank": Planted((200, 200, 200), 40, congruence=0.5),
    "noisy": Planted((300, 300, 300), 10, congruence=0.5, snr_db=0),
    "order-4": Planted((64, 64, 64, 64), 8, congruence=0.5),
    "complex": Planted((150, 150, 150), 8, congruence=0.5, dtype="complex128"),
    "skewed": Planted((4000, 60, 50), 10, congruence=0.5, dtype="float32"),
    "indian-pines": indian_pines,
}
SMALL: dict[str, Workload] = {"amino-acids": amino_acids}
CONSTRAINED: dict[str, Workload] = {
    "kinetic": kinetic,
    "missing": Planted((150, 150, 150), 8, congruence=0.5, missing=0.3),
    "nonneg": Planted((200, 200, 200), 10, nonneg=True),
}
ALL = SPEED | SMALL | CONSTRAINED


def toy(workload: Workload) -> Workload:
    """Shrink a workload until it fits in milliseconds, keeping its kind."""
    if isinstance(workload, Planted):
        shape = tuple(min(max(size // 12, 8), 60) for size in workload.shape)
        return replace(workload, shape=shape, rank=max(workload.rank // 8, 3))

    def thinned(seed: int) -> Problem:
        full = workload(seed)
        cells = tuple(slice(None, None, max(size // 12, 1)) for size in full.tensor.shape)
        mask = None if full.mask is None else full.mask[cells]
        # The optimum of the thinned data is unknown, so the target is loose.
        return Problem(full.tensor[cells].copy(), min(full.rank, 4), 2 * full.target, mask)

    return thinned

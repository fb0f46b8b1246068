"""An endless family of varied planted problems: ``problem(index, seed=0)``.

Orders are 3 to 5, ranks 2 to 12, congruence 0 to 0.9, the spread of weights 1- to 30-fold and the
SNR 10 to 60 dB. One problem in five has a mode shorter than the rank, and one in ten has about
400,000 cells, enough for compression to matter. The others have about 2,000 to 100,000.
"""

import numpy as np

from bench.planted import Planted
from bench.problem import Problem


def recipe(index: int, seed: int = 0) -> Planted:
    rng = np.random.default_rng([seed, index])
    order = int(rng.choice([3, 4, 5], p=[0.6, 0.25, 0.15]))
    has_short_mode = index % 5 == 1
    rank = int(rng.integers(4 if has_short_mode else 2, {3: 12, 4: 10, 5: 8}[order] + 1))
    cells = 4e5 if index % 10 == 9 else np.exp(rng.uniform(np.log(2e3), np.log(1e5)))
    skew = rng.uniform(-0.5, 0.5, order)
    sizes = np.maximum(np.round(cells ** (1 / order) * np.exp(skew - skew.mean())), rank)
    if has_short_mode:
        sizes[rng.integers(order)] = rng.integers(3, rank)
    return Planted(
        tuple(int(size) for size in sizes),
        rank,
        congruence=float(rng.choice([0, 0.3, 0.5, 0.7, 0.9])),
        snr_db=float(rng.choice([10, 20, 30, 40, 60])),
        weight_spread=float(rng.choice([1, 3, 10, 30])),
    )


def problem(index: int, seed: int = 0) -> Problem:
    return recipe(index, seed)(1_000_003 * seed + index)

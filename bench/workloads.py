"""The named workloads. Each maps a seed to a problem: ``SPEED["swamp"](seed=7)``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bench import real_data
from bench.planted import TARGET_MARGIN, Planted
from bench.problem import Problem

Workload = Callable[[int], Problem]


@dataclass(frozen=True)
class Measured:
    """A tensor with NaN in any gaps, and the least error that any method is known to reach."""

    load: Callable[[], np.ndarray]
    rank: int
    best: float
    nonneg: bool = False
    margin: float = 0.01

    def __call__(self, seed: int = 0) -> Problem:
        tensor, mask = self.load(), None
        if (gaps := np.isnan(tensor)).any():
            tensor, mask = np.where(gaps, 0, tensor), ~gaps
        return Problem(tensor, self.rank, self.best * (1 + self.margin), mask, self.nonneg)


REAL = {
    "conv-64": Measured(partial(real_data.resnet_kernel, "layer1.0.conv2.weight"), 64, 0.52338),
    "conv-256": Measured(partial(real_data.resnet_kernel, "layer3.1.conv1.weight"), 128, 0.70261),
    "conv-512": Measured(partial(real_data.resnet_kernel, "layer4.1.conv1.weight"), 256, 0.66088),
    "video": Measured(real_data.video, 30, 0.12464),
    "faces": Measured(real_data.faces, 20, 0.17484),
    "digits": Measured(real_data.digits, 10, 0.30176),
    "integrals": Measured(real_data.integrals, 200, 0.10652),
    "pines-50": Measured(real_data.indian_pines, 50, 0.04253),
    "pines-nonneg": Measured(real_data.indian_pines, 16, 0.06920, nonneg=True),
    "faces-nonneg": Measured(real_data.faces, 20, 0.18764, nonneg=True),
    "bikes-nonneg": Measured(real_data.bikes, 8, 0.38258, nonneg=True),
    "il-2": Measured(real_data.il2, 6, 0.17348),
}
SPEED: dict[str, Workload] = {
    "easy": Planted((300, 300, 300), 10),
    "correlated": Planted((300, 300, 300), 10, congruence=0.5),
    "swamp": Planted((200, 200, 200), 10, congruence=0.9, snr_db=30),
    "high-rank": Planted((200, 200, 200), 40, congruence=0.5),
    "noisy": Planted((300, 300, 300), 10, congruence=0.5, snr_db=0),
    "order-4": Planted((64, 64, 64, 64), 8, congruence=0.5),
    "complex": Planted((150, 150, 150), 8, congruence=0.5, dtype="complex128"),
    "skewed": Planted((4000, 60, 50), 10, congruence=0.5, dtype="float32"),
    "indian-pines": Measured(real_data.indian_pines, 16, 0.0652, margin=0),
}
SMALL: dict[str, Workload] = {
    "amino-acids": Measured(real_data.amino_acids, 3, 0.0250485, margin=TARGET_MARGIN)
}
CONSTRAINED: dict[str, Workload] = {
    "kinetic": Measured(real_data.kinetic, 4, 0.0287, margin=0),
    "missing": Planted((150, 150, 150), 8, congruence=0.5, missing=0.3),
    "nonneg": Planted((200, 200, 200), 10, nonneg=True),
}
ALL = REAL | SPEED | SMALL | CONSTRAINED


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
        tensor = full.tensor[cells].copy()
        return Problem(tensor, min(full.rank, 4), 3 * full.target, mask, full.nonneg)

    return thinned

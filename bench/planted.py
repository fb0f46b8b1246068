"""Tensors with known factors.

Factors have unit columns with one pairwise congruence, and noise is Gaussian at exactly the
stated signal-to-noise ratio. The target is 0.1% above the error of the refined planted factors.
"""

from dataclasses import dataclass

import numpy as np

from bench.problem import Problem
from bench.reference import Model, RelativeError, refine, to_dense

TARGET_MARGIN = 1e-3


@dataclass(frozen=True)
class Planted:
    """A recipe, which a seed turns into a problem.

    Weights are uniform in [1, 3], or with ``weight_spread`` geometric from 1 to that value.
    Non-negative factors are uniform in [0, 1] before scaling, which makes their congruence about
    0.75. A mode shorter than the rank has the stated congruence only on average.
    """

    shape: tuple[int, ...]
    rank: int
    congruence: float = 0.0
    snr_db: float = 20.0
    dtype: str = "float64"
    weight_spread: float | None = None
    missing: float = 0.0
    nonneg: bool = False

    def __call__(self, seed: int = 0) -> Problem:
        tensor, truth = self.sample(seed)
        mask = None
        if self.missing:
            mask = np.random.default_rng([seed, 1]).random(self.shape) >= self.missing
            tensor = np.where(mask, tensor, 0)
        optimum = RelativeError(tensor, mask)(refine(tensor, truth, mask=mask, nonneg=self.nonneg))
        return Problem(tensor, self.rank, optimum * (1 + TARGET_MARGIN), mask, self.nonneg, truth)

    def sample(self, seed: int = 0) -> tuple[np.ndarray, Model]:
        """Return the complete noisy tensor and its planted model, without seeking the optimum."""
        rng = np.random.default_rng(seed)
        truth = self.model(rng)
        tensor = to_dense(truth)
        noise = self._gaussian(rng, self.shape)
        noise *= 10 ** (-self.snr_db / 20) * np.linalg.norm(tensor) / np.linalg.norm(noise)
        tensor += noise
        return tensor.astype(self.dtype, copy=False), truth

    def model(self, rng: np.random.Generator) -> Model:
        if self.weight_spread is None:
            weights = rng.uniform(1, 3, self.rank)
        else:
            weights = np.geomspace(1, self.weight_spread, self.rank)
        return weights, [self._factor(rng, size) for size in self.shape]

    def _factor(self, rng: np.random.Generator, size: int) -> np.ndarray:
        if self.nonneg:
            return _unit_columns(rng.random((size, self.rank)))
        if size < self.rank:
            own = _unit_columns(self._gaussian(rng, (size, self.rank)))
            shared = _unit_columns(self._gaussian(rng, (size, 1)))
            return _unit_columns(self.congruence**0.5 * shared + (1 - self.congruence) ** 0.5 * own)
        basis, _ = np.linalg.qr(self._gaussian(rng, (size, self.rank)))
        gram = self.congruence + (1 - self.congruence) * np.eye(self.rank)
        return basis @ np.linalg.cholesky(gram).T

    def _gaussian(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        values = rng.standard_normal(shape)
        if np.dtype(self.dtype).kind == "c":
            return values + 1j * rng.standard_normal(shape)
        return values


def _unit_columns(matrix: np.ndarray) -> np.ndarray:
    return matrix / np.linalg.norm(matrix, axis=0)

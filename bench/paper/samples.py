"""Seeded stacks of random tensors, with the members along axis 0."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import gpucpd

Array = NDArray[Any]
Shape = tuple[int, ...]

SIGNED, POSITIVE = -1, 0
"""The lower end of the interval, up to 1, in which factors are uniform."""


class Sample(NamedTuple):
    """Cubes of a known rank: exact as drawn, or scaled to norm 1 under Gaussian noise."""

    members: int
    size: int
    rank: int
    low: int = SIGNED
    snr: int | None = None

    @property
    def interval(self) -> str:
        return f"[{self.low}, 1]".replace("-", "−")

    def draw(self) -> Array:
        rng = np.random.default_rng([self.size, self.rank])
        factors = rng.uniform(self.low, 1, (3, self.members, self.size, self.rank))
        clean: Array = np.einsum("mir,mjr,mkr->mijk", *factors)
        if self.snr is None:
            return clean
        return _unit(clean) + noise_norm(self.snr) * _unit(rng.standard_normal(clean.shape))


def noise_norm(snr: int) -> float:
    return float(10 ** (-snr / 20))


def uniform(members: int, shape: Shape, *, is_complex: bool = False) -> Array:
    """Cells, or their real and imaginary parts, uniform in [−1, 1]."""
    real, imaginary = np.random.default_rng(shape).uniform(-1, 1, (2, members, *shape))
    return np.asarray(real + 1j * imaginary if is_complex else real)


def norms(stack: Array) -> Array:
    return np.asarray(np.linalg.norm(stack.reshape(len(stack), -1), axis=1))


def residuals(stack: Array, result: gpucpd.CPResult) -> Array:
    """‖E‖ from the dense model, which does not rely on the error that the fit reports."""
    return norms(stack - result.to_tensor())


def shape_name(shape: Shape) -> str:
    return "×".join(map(str, shape))


def _unit(stack: Array) -> Array:
    return stack / norms(stack)[:, None, None, None]

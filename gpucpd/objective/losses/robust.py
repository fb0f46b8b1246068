"""Cauchy's loss, c² log(1 + r²/c²), which all but ignores a cell far from the model."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpucpd.backend.arrays import Array, epsilon, namespace, real
from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors, energy
from gpucpd.objective.losses.loss import Loss, squared_residual
from gpucpd.operands.operand import Operand
from gpucpd.operands.totals import cell_totals

# In units of Gaussian noise: the c that keeps 95% of least squares' efficiency, and the one at
# which the mean weight is a half. The second is a median of |r| that adds up over blocks.
_WIDTH, _MEDIAN = 2.385, 0.612

_MOST_NEWTON_STEPS = 30

DISCOUNTED_BELOW = 0.2
"""A cell's weight is this at 4.8 times the noise."""


@dataclass(frozen=True)
class Robust(Loss):
    """Its scale is c."""

    name, needs_zeros = "robust", True

    @staticmethod
    def value(x: Array, m: Array, scale: Array) -> list[Array]:
        xp, m = namespace(m), squared_residual(x, m)
        return [xp.astype(scale**2 * xp.log1p(real(m) / scale**2), m.dtype, copy=False)]

    @staticmethod
    def derivatives(x: Array, m: Array, scale: Array) -> list[Array]:
        """Those of the weighted squares that touch the loss from above, so that no step loses."""
        residual = x - m
        weights = _weights(x, m, scale)
        residual *= weights
        return [residual, weights]

    @property
    def noise(self) -> Host:
        """The standard deviation of the cells that are no outliers."""
        return self.scale / _WIDTH

    def rescaled(self, operand: Operand, factors: Factors) -> Self:
        """With c from the residuals of each member's best start, to about a hundredth."""
        # Where the model is exact the noise is taken as half the digits of its cells.
        size = to_host(energy(factors)).min(axis=1, keepdims=True) + epsilon(operand.like) ** 2
        least = np.sqrt(epsilon(operand.like) * size.astype(float) / float(operand.cells))
        median = np.maximum(self.scale * _MEDIAN / _WIDTH, least)
        for _ in range(_MOST_NEWTON_STEPS):
            count, first, second = cell_totals(operand, _moments, median, factors)
            best = first.argmax(axis=1)[:, None]
            count, first, second = (np.take_along_axis(a, best, 1) for a in (count, first, second))
            # The mean weight is a logistic curve in log c, or nearly.
            mean = np.clip(first / (count + 1e-300), 1e-9, 1 - 1e-9)
            slope = np.clip(2 * (first - second) / (count * mean * (1 - mean) + 1e-300), 0.7, 2)
            step = np.where(count > 0, np.log(1 / mean - 1) / slope, 0)
            median, before = np.maximum(median * np.exp(step), least), median
            if (np.abs(np.log(median / before)) < 0.1).all():
                break
        return replace(self, scale=median * _WIDTH / _MEDIAN)

    def discounted(self, operand: Operand, factors: Factors) -> Host:
        """How many cells have next to no say in each model."""
        (count,) = cell_totals(operand, _is_discounted, self.scale, factors, weighted=False)
        return np.asarray(np.rint(count).astype(int))


def _weights(x: Array, m: Array, scale: Array) -> Array:
    m = squared_residual(x, m)
    m += scale**2
    return scale**2 / m


def _moments(x: Array, m: Array, scale: Array) -> list[Array]:
    """Exact zeros are padding or a threshold. They tell nothing of the noise, and may be most."""
    xp, weights = namespace(m), _weights(x, m, scale)
    counted = xp.zeros_like(weights) + xp.astype(x != 0, weights.dtype)
    weights *= counted
    return [counted, weights, weights * weights]


def _is_discounted(x: Array, m: Array, scale: Array) -> list[Array]:
    return [namespace(m).astype(real(_weights(x, m, scale)) < DISCOUNTED_BELOW, m.dtype)]

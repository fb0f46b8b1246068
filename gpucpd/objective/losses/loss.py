"""What a loss must say, with the squared one as the example.

Cells `x` and model `m` are at the operand's scale, and near a good fit every loss is like (x − m)².
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from gpucpd.backend.arrays import Array, conj, namespace, real
from gpucpd.backend.transfer import Host
from gpucpd.model.algebra import Factors
from gpucpd.operands.operand import Operand
from gpucpd.operands.totals import cell_totals


@dataclass(frozen=True)
class Loss:
    """Its arrays are `(members, 1)`. The *misfit* is √(Σ weight × value / unit)."""

    scale: Host
    """What the functions of a cell are given besides it and the model."""
    unit: Host

    name: ClassVar[str] = "squared"
    is_for_counts: ClassVar[bool] = False
    needs_zeros: ClassVar[bool] = False
    """Whether the unlisted zeros of a sparse tensor would each have to be visited."""
    may_diverge: ClassVar[bool] = False
    """Whether weights can grow without bound though nothing cancels."""
    background: ClassVar[float] = 0.0
    """Each cell adds twice this times the model, which the functions leave out."""

    @classmethod
    def on(cls, operand: Operand, norm: Host) -> "Loss":
        """For a tensor of this norm, whose cells it checks."""
        (energy,) = cell_totals(operand, _energy)
        return cls(np.ones_like(energy), np.where(energy > 0, energy, 1))

    @staticmethod
    def value(x: Array, m: Array, scale: Array) -> list[Array]:
        return [squared_residual(x, m)]

    @staticmethod
    def derivatives(x: Array, m: Array, scale: Array) -> list[Array]:
        """Minus half the value's slope, and a curvature that is not negative."""
        return [x - m, namespace(m).ones_like(m)]

    def reported(self, misfit: Host, norm: Host) -> Host:
        """The loss in the caller's units."""
        return np.asarray((misfit * norm) ** 2 * self.unit)

    def rescaled(self, operand: Operand, factors: Factors) -> Self:
        """With the scale that suits these models, if it depends on them."""
        return self

    def take(self, members: Host) -> Self:
        return replace(self, scale=self.scale[members], unit=self.unit[members])


@dataclass(frozen=True)
class CountLoss(Loss, ABC):
    """The deviance, over the sum of the cells. Its model is positive."""

    is_for_counts = True

    @staticmethod
    @abstractmethod
    def pulls(x: Array, m: Array, scale: Array) -> list[Array]:
        """The slope's two parts, up and down. Their ratio is a multiplicative update."""

    @staticmethod
    def _total(operand: Operand) -> Host:
        (total,) = cell_totals(operand, _cells)
        return np.where(total > 0, total, 1)

    def reported(self, misfit: Host, norm: Host) -> Host:
        return np.asarray(misfit**2 * self.unit * norm / 2)


def squared_residual(x: Array, m: Array) -> Array:
    """In the model's type, which the rows that it meets have too."""
    m -= x
    m *= conj(m)
    return m


def off_zero(m: Array, scale: Array) -> Array:
    """A count where the model is zero would cost infinity, and leave no slope to follow."""
    m += 1e-10 * scale
    return m


def _cells(x: Array, m: Array, scale: Array) -> list[Array]:
    return [m + x]


def _energy(x: Array, m: Array, scale: Array) -> list[Array]:
    return [m + real(conj(x) * x)]

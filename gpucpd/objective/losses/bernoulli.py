"""The deviance of yes and no, with the model as the odds: 2 (log(1 + m) − x log m)."""

from dataclasses import dataclass

import numpy as np

from gpucpd.backend.arrays import Array, epsilon, namespace
from gpucpd.backend.transfer import Host
from gpucpd.objective.losses.loss import CountLoss, Loss, off_zero
from gpucpd.operands.operand import Operand
from gpucpd.operands.totals import cell_totals


@dataclass(frozen=True)
class Bernoulli(CountLoss):
    """Its scale is what 1 is in the operand."""

    name, needs_zeros, may_diverge = "bernoulli", True, True

    @classmethod
    def on(cls, operand: Operand, norm: Host) -> Loss:
        one = 1 / np.where(norm > 0, norm, 1)[:, None]
        (others,) = cell_totals(operand, _is_neither, one, weighted=False)
        if count := round(others.sum()):
            raise ValueError(
                f"loss='bernoulli' is for cells that are 0 or 1, and {count} of the tensor's are "
                "not; compare it with a threshold first, or use loss='poisson' for counts"
            )
        return cls(one, cls._total(operand))

    @staticmethod
    def value(x: Array, m: Array, scale: Array) -> list[Array]:
        xp, odds = namespace(m), off_zero(m, scale) / scale
        return [2 * scale * xp.log1p(xp.where(x > 0, 1 / odds, odds))]

    @staticmethod
    def derivatives(x: Array, m: Array, scale: Array) -> list[Array]:
        """The loss of a zero is concave, and is taken as its tangent."""
        up, down = Bernoulli.pulls(x, m, scale)
        slope = up - down
        up *= down * (2 - down) / m
        return [slope, up]

    @staticmethod
    def pulls(x: Array, m: Array, scale: Array) -> list[Array]:
        return [x / off_zero(m, scale), scale / (m + scale)]


def _is_neither(x: Array, m: Array, scale: Array) -> list[Array]:
    xp = namespace(m)
    return [m + xp.astype((x != 0) & (xp.abs(x / scale - 1) > 16 * epsilon(m)), m.dtype)]

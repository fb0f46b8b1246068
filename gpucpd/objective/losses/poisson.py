"""The deviance of counts whose means are the model: 2 (m − x + x log(x / m))."""

from dataclasses import dataclass

from gpucpd.backend.arrays import Array, namespace
from gpucpd.backend.transfer import Host
from gpucpd.objective.losses.loss import CountLoss, Loss, off_zero
from gpucpd.operands.operand import Operand
from gpucpd.operands.totals import cell_totals


@dataclass(frozen=True)
class Poisson(CountLoss):
    """Its scale is a small count, which only keeps the model off zero."""

    name = "poisson"

    @classmethod
    def on(cls, operand: Operand, norm: Host) -> Loss:
        (negative,) = cell_totals(operand, _is_negative, weighted=False)
        if count := round(negative.sum()):
            raise ValueError(
                f"loss='poisson' is for counts, and {count} of the tensor's cells are negative; "
                "correct them, set them to NaN, or use another loss"
            )
        kind = cls if operand.is_dense or operand.has_gaps else ListedPoisson
        small = (operand.share * float(operand.cells) + 1) ** -0.5
        return kind(small, cls._total(operand))

    @staticmethod
    def value(x: Array, m: Array, scale: Array) -> list[Array]:
        (value,) = ListedPoisson.value(x, m, scale)
        value += 2 * m
        return [value]

    @staticmethod
    def derivatives(x: Array, m: Array, scale: Array) -> list[Array]:
        slope, curvature = ListedPoisson.derivatives(x, m, scale)
        slope -= 1
        return [slope, curvature]

    @staticmethod
    def pulls(x: Array, m: Array, scale: Array) -> list[Array]:
        return [x / off_zero(m, scale), namespace(m).ones_like(m)]


@dataclass(frozen=True)
class ListedPoisson(Poisson):
    """Less its background it is nothing at a zero, so only the entries need visiting."""

    background = 1.0

    @staticmethod
    def value(x: Array, m: Array, scale: Array) -> list[Array]:
        value = namespace(m).log((x + 1e-10 * scale) / off_zero(m, scale))
        value -= 1
        value *= 2 * x
        return [value]

    @staticmethod
    def derivatives(x: Array, m: Array, scale: Array) -> list[Array]:
        ratio = x / off_zero(m, scale)
        return [ratio, ratio / m]

    @staticmethod
    def pulls(x: Array, m: Array, scale: Array) -> list[Array]:
        return [x / off_zero(m, scale)]


def _is_negative(x: Array, m: Array, scale: Array) -> list[Array]:
    return [m + namespace(m).astype(x < 0, m.dtype)]

"""A loss on an operand: its value, and what a mode's factor should do about it."""

from gpucpd.backend.arrays import Array, at_least, namespace
from gpucpd.backend.transfer import real_dtype, upload
from gpucpd.model.algebra import Factors, gram, hadamard
from gpucpd.objective.equations import Equations
from gpucpd.objective.losses.loss import CountLoss, Loss
from gpucpd.objective.squares import Sweep
from gpucpd.operands.cellwise import CellFunction
from gpucpd.operands.gapped import pairs, unpaired
from gpucpd.operands.operand import Operand
from gpucpd.operands.totals import slice_totals


class Misfit:
    def __init__(self, operand: Operand, loss: Loss) -> None:
        self.operand, self.loss = operand, loss
        self.scale, self.unit = (
            upload(each.astype(real_dtype(operand.like)), operand.like)
            for each in (loss.scale, loss.unit)
        )

    def __call__(self, factors: Factors) -> Array:
        """`(members, starts)`, in one pass."""
        xp = namespace(self.unit)
        return xp.sqrt(at_least(xp.sum(self.by_slice(factors, 0), axis=-1), 0.0))

    def by_slice(self, factors: Factors, mode: int) -> Array:
        """Each slice's part of the squared misfit."""
        (totals,) = slice_totals(self.operand, self.loss.value, self.scale, factors, mode)
        if self.loss.background:
            totals = totals + 2 * (factors[mode] @ self._background(factors, mode).mT)[..., 0]
        return totals / self.unit[..., None]

    def equations(self, factors: Factors, paired: Factors, mode: int) -> Equations:
        """With a matrix for each row. `paired` has the `pairs` of each factor."""
        slope, curvature = self._products(self.loss.derivatives, factors, mode, [factors, paired])
        if self.loss.background:
            slope = slope - self._background(factors, mode) / self.unit[..., None, None]
        return Equations(slope, unpaired(curvature))

    def pulls(self, factors: Factors, mode: int) -> tuple[Array, Array]:
        """The descent's two parts, up and down, for a loss of counts."""
        assert isinstance(self.loss, CountLoss)
        up, *down = self._products(self.loss.pulls, factors, mode, [factors])
        return up, down[0] if down else self._background(factors, mode) / self.unit[..., None, None]

    def _products(
        self, function: CellFunction, factors: Factors, mode: int, thins: list[Factors]
    ) -> list[Array]:
        products = self.operand.cellwise(function, self.scale, factors, mode, thins)
        return [product / self.unit[..., None, None] for product in products]

    def _background(self, factors: Factors, mode: int) -> Array:
        """The MTTKRP of a tensor that is the loss's background in every cell."""
        xp = namespace(self.unit)
        sums = (xp.sum(f, axis=-2, keepdims=True) for n, f in enumerate(factors) if n != mode)
        return self.loss.background * hadamard(sums)


class LossSweep(Sweep):
    """Newton's equations for each row, at a pass for each mode."""

    def __init__(self, misfit: Misfit, penalty: Array, rank: int) -> None:
        super().__init__(misfit.operand, penalty, rank)
        self.misfit, self.penalty = misfit, penalty[..., None, None]

    def begin(self, factors: Factors, first: int | None = None) -> None:
        self.factors, self.grams = list(factors), [gram(factor) for factor in factors]

    def put(self, mode: int, factor: Array) -> None:
        self.factors[mode], self.grams[mode] = factor, gram(factor)

    def equations(self, mode: int) -> Equations:
        paired = [pairs(f[..., :1, :] if n == mode else f) for n, f in enumerate(self.factors)]
        equations = self.misfit.equations(self.factors, paired, mode)
        return equations.with_ridge(self._ridge(mode), self.factors[mode])

    def pulls(self, mode: int) -> tuple[Array, Array]:
        up, down = self.misfit.pulls(self.factors, mode)
        return up, down + self._ridge(mode) * self.factors[mode]

    def error(self) -> Array:
        return self.operand.distance(self.factors)

    def _ridge(self, mode: int) -> Array:
        return self.penalty * self.others_energy(mode)

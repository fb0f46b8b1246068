"""A tensor with missing cells, on which errors and gradients count the observed cells alone."""

from collections.abc import Collection
from functools import partial
from typing import Self

from gpucpd.backend.arrays import Array, conj, namespace, tiny
from gpucpd.backend.transfer import Host, take_members
from gpucpd.model.algebra import Factors, dense, replaced
from gpucpd.operands import kernels
from gpucpd.operands.blocks import Block, Kernel, Piece
from gpucpd.operands.kernels import Rows
from gpucpd.operands.operand import Operand
from gpucpd.operands.source import ELEMENTWISE, Source


class Masked(Operand):
    """An operand whose source knows which cells were observed. Contractions see zeros elsewhere.

    `coverage` holds for each mode the observed share of each slice, `(members, I_n)`.
    """

    def __init__(self, operand: Operand, coverage: list[Array]) -> None:
        super().__init__(operand.source, operand.layout, operand.norm, operand.energy)
        self.coverage = coverage

    @property
    def share(self) -> Array:
        """The observed share of each member's cells, `(members, 1)`."""
        return namespace(self.like).mean(self.coverage[0], axis=1, keepdims=True)

    def take(self, members: Host) -> Self | None:
        if (part := super().take(members)) is not None:
            part.coverage = take_members(self.coverage, members)
        return part

    def descent(self, factors: Factors, direct: bool) -> tuple[Factors, Array]:
        return super().descent(factors, direct=True)  # inner products would count the gaps

    def curvature(self, factors: Factors, steps: Factors) -> Factors:
        """Jᴴ W J times `steps`, for the model's Jacobian J and the mask W."""
        rows, step_rows = ([model[mode].mT for mode in self.layout] for model in (factors, steps))
        kernel = partial(_curvature, rows, step_rows)
        products = self.source.run(kernel, ELEMENTWISE * factors[0].shape[1])
        return self._by_mode([product.mT for product in products])

    def row_grams(self, factors: Factors, mode: int) -> Array:
        """Γₙ of each slice's observed cells alone, `(members, starts, I_n, R, R)`."""
        xp, (*lead, _, rank) = namespace(self.like), factors[0].shape

        def pairs(factor: Array) -> Array:
            products = factor.mT[..., :, None, :] * conj(factor).mT[..., None, :, :]
            return xp.reshape(products, (*lead, rank**2, -1))

        rows = [None if n == mode else pairs(factors[n]) for n in self.layout]
        growth = max(self._growth(rows), ELEMENTWISE / 2)
        (grams,) = self.source.run(partial(_contract_mask, rows), growth)
        return xp.reshape(grams.mT, (*lead, -1, rank, rank))

    def filled(self, factors: Factors) -> Operand:
        """An estimate of the complete tensor: a model with one start, plus its residual.

        The residual is zero in the gaps, and is enlarged elsewhere to make up for them.
        """
        boost = 1 / (self.share + tiny(self.like) ** 0.25)
        source = _Filled(self.source, self._model_rows(factors), boost)
        return Operand(source, self.layout, self.norm)


class _Filled(Source):
    def __init__(self, source: Source, model: Rows, boost: Array) -> None:
        self.source, self.model, self.boost = source, model, boost
        self.shape, self.like, self.workspace = source.shape, source.like, source.workspace
        self.sequential = True

    def run(self, kernel: Kernel, growth: float, whole: Collection[int] = ()) -> list[Array]:
        # Half of ELEMENTWISE keeps blocks larger than the cache, which the kernel's GEMM needs.
        growth = max(growth, ELEMENTWISE / 2)
        return self.source.run(partial(_on_filled, kernel, self.model, self.boost), growth, whole)

    @property
    def largest_partial(self) -> int:
        return self.source.largest_partial

    def can_span(self, modes: Collection[int]) -> bool:
        return self.source.can_span(modes)


def _on_filled(kernel: Kernel, model: Rows, boost: Array, block: Block) -> list[Piece]:
    xp, values = namespace(boost), dense([row.mT for row in block.rows(model)])
    boost = boost[block.tile[0], ...] if block.tile else boost
    residual = kernels.observed_part(block.values[:, None, ...] - values, block)
    residual *= xp.reshape(boost, (-1,) + (1,) * block.values.ndim)
    values += residual
    return kernel(Block(values[:, 0, ...], None, block.tile))


def _contract_mask(rows: Rows, block: Block) -> list[Piece]:
    ones = namespace(block.values).astype(block.observed, block.values.dtype)
    return kernels.contract(rows, Block(ones, None, block.tile))


def _curvature(rows: Rows, steps: Rows, block: Block) -> list[Piece]:
    xp = namespace(block.values)
    model, moves = block.rows(rows), block.rows(steps)
    # J·steps is a model of N times the rank: one copy for each mode, with that mode's step.
    copies = [replaced(model, mode, move) for mode, move in enumerate(moves)]
    change = dense([xp.concat(mode_rows, axis=2).mT for mode_rows in zip(*copies, strict=True)])
    return kernels.own_mttkrps(kernels.observed_part(change, block), model)

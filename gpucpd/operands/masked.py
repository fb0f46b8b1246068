"""A dense tensor whose blocks say which of their cells were observed."""

from collections.abc import Callable, Collection, Mapping
from functools import partial

from gpucpd.backend.arrays import Array, namespace, tiny
from gpucpd.model.algebra import Factors, dense, replaced
from gpucpd.operands import kernels
from gpucpd.operands.blocks import Block, Kernel, Piece
from gpucpd.operands.dense import Dense, operand_on
from gpucpd.operands.gapped import Gapped
from gpucpd.operands.kernels import Rows
from gpucpd.operands.operand import Contraction, Operand
from gpucpd.operands.source import ELEMENTWISE, Source

Cellwise = Callable[[Block], Array]


class Masked(Gapped):
    _pattern: Operand | None = None

    def curvature(self, factors: Factors, steps: Factors) -> Factors:
        """Jᴴ W J times `steps`, for the model's Jacobian J and the mask W."""
        rows, step_rows = ([model[mode].mT for mode in self.layout] for model in (factors, steps))
        kernel = partial(_curvature, rows, step_rows)
        products = self.source.run(kernel, ELEMENTWISE * factors[0].shape[1])
        return self._by_mode([product.mT for product in products])

    def contraction(self, factors: Mapping[int, Array]) -> Contraction:
        return operand_on(self.source, self.layout, self.norm).contraction(factors)

    @property
    def pattern(self) -> Operand:
        if self._pattern is None or self._pattern.members != self.members:
            self._pattern = self._derived(_ones, None)
        return self._pattern

    def filled(self, factors: Factors, unbiased: bool = False) -> Operand:
        boost = 1 / (self.placed_share + tiny(self.like) ** 0.25) if unbiased else None
        return self._derived(partial(_filled, self._model_rows(factors), boost), self.norm)

    def _derived(self, cells: Cellwise, norm: Array | None) -> Operand:
        """A complete tensor: made at once from a working copy, and otherwise in each pass."""
        source: Source = Derived(self.source, cells)
        if self.norm is None and isinstance(self.source, Dense):
            source = Dense(cells(self.source.whole), None, source.workspace)
        return operand_on(source, self.layout, norm)


class Derived(Source):
    """Other cells, made from each block as it passes."""

    def __init__(self, source: Source, cells: Cellwise, keeps_gaps: bool = False) -> None:
        self.source, self.cells, self.keeps_gaps = source, cells, keeps_gaps
        self.shape, self.like, self.workspace = source.shape, source.like, source.workspace
        self.sequential = True

    def run(self, kernel: Kernel, growth: float, whole: Collection[int] = ()) -> list[Array]:
        # Half of ELEMENTWISE keeps blocks larger than the cache, which the kernel's GEMM needs.
        growth = max(growth, ELEMENTWISE / 2)
        return self.source.run(
            partial(_on_derived, kernel, self.cells, self.keeps_gaps), growth, whole
        )

    @property
    def largest_partial(self) -> int:
        return self.source.largest_partial

    def can_span(self, modes: Collection[int]) -> bool:
        return self.source.can_span(modes)


def _on_derived(kernel: Kernel, cells: Cellwise, keeps_gaps: bool, block: Block) -> list[Piece]:
    return kernel(Block(cells(block), block.observed if keeps_gaps else None, block.tile))


def _ones(block: Block) -> Array:
    return namespace(block.values).astype(block.observed, block.values.dtype)


def _filled(model: Rows, boost: Array | None, block: Block) -> Array:
    xp, values = namespace(block.values), dense([row.mT for row in block.rows(model)])
    if boost is None:
        return xp.where(block.observed, block.values, values[:, 0, ...])
    boost = boost[block.tile[0], ...] if block.tile else boost
    residual = kernels.observed_part(block.values[:, None, ...] - values, block)
    residual *= xp.reshape(boost, (-1,) + (1,) * block.values.ndim)
    values += residual
    return values[:, 0, ...]


def _curvature(rows: Rows, steps: Rows, block: Block) -> list[Piece]:
    xp = namespace(block.values)
    model, moves = block.rows(rows), block.rows(steps)
    # J·steps is a model of N times the rank: one copy for each mode, with that mode's step.
    copies = [replaced(model, mode, move) for mode, move in enumerate(moves)]
    change = dense([xp.concat(mode_rows, axis=2).mT for mode_rows in zip(*copies, strict=True)])
    return kernels.own_mttkrps(kernels.observed_part(change, block), model)

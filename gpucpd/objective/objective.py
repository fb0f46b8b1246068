"""What `cpd` is asked to minimise, and all that its solvers and its strategy may ask of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gpucpd.backend.arrays import Array, at_least, namespace, real, sum_squares
from gpucpd.backend.transfer import Host, real_dtype, take_members, to_host, upload
from gpucpd.model.algebra import Factors, absorb, energy, hadamard, overlaps
from gpucpd.model.sparse import SparseTensor
from gpucpd.objective import gaps
from gpucpd.objective.admission import admitted, off_zero
from gpucpd.objective.constraints import Box, Constraints
from gpucpd.objective.curvature import Curvature, MaskedCurvature
from gpucpd.objective.losses import Loss
from gpucpd.objective.misfit import LossSweep, Misfit
from gpucpd.objective.ridge import Ridge
from gpucpd.objective.shapes.shape import Shaper
from gpucpd.objective.squares import RowSweep, Sweep
from gpucpd.operands.operand import Operand
from gpucpd.operands.sparse.operand import Sparse


class LeftOut(NamedTuple):
    """Slices that each start does without, by holding their rows at zero."""

    mode: int
    kept: Array
    """1 or 0, `(starts, I_n, 1)`."""


@dataclass(frozen=True)
class Objective:
    """misfit² + the observed share × λ Σ weights² + the shapes' penalties, within the constraints.

    The misfit is the loss's, or without one the relative error on the observed cells. The *cost* is
    the square root of the whole.
    """

    operand: Operand
    rank: int
    ridge: Ridge
    constraints: Constraints
    loss: Loss | None = None
    """None for least squares in which all cells count alike, which has the quick algorithms."""
    left_out: LeftOut | None = None

    def __post_init__(self) -> None:
        # Uploaded now, since a step may not.
        self._penalty_terms, self.box, self.shapers, self.misfit  # noqa: B018

    @classmethod
    def of(
        cls,
        operand: Operand,
        rank: int,
        ridge: float | Host | None,
        constraints: Constraints,
        loss: Loss | None = None,
    ) -> Self:
        """With `ridge` None, λ is automatic."""
        moving = constraints.moving(len(operand.shape))
        # With one mode left to fit the problem is linear, and nothing can diverge.
        if ridge is not None or len(moving) == 1:
            given = Ridge.given(0.0 if ridge is None else ridge, operand.members)
            return cls(operand, rank, given, constraints, loss)
        unknowns = rank * (sum(operand.shape[n] - 1 for n in moving) + 1)
        automatic = Ridge.automatic(operand.share, operand.cells, unknowns)
        return cls(operand, rank, automatic, constraints, loss)

    # What the loop asks, as it does of an operand.

    @property
    def members(self) -> int:
        return self.operand.members

    @property
    def cells(self) -> int:
        return self.operand.cells

    @property
    def like(self) -> Array:
        return self.operand.like

    def distance(self, factors: Factors) -> Array:
        return self.operand.distance(factors)

    def take(self, members: Host) -> Self | None:
        if (operand := self.operand.take(members)) is None:
            return None
        ridge, loss = take_members(self.ridge, members), self.loss and self.loss.take(members)
        return replace(self, operand=operand, ridge=ridge, loss=loss)

    # What solvers ask. Errors, and `size` for Σ weights², are `(members, starts)`.

    def penalty(self, error: Array, heat: Array | None = None) -> Array:
        """What multiplies Σ weights² at this error. `heat` adds to the relative ridge."""
        fixed, relative, share = self._penalty_terms
        return fixed + (relative if heat is None else relative + heat * share) * error**2

    def cost(self, error: Array, size: Array) -> Array:
        if self.ridge.is_zero:
            return error
        return namespace(error).sqrt(error**2 + self.penalty(error) * size)

    def roughness(self, factors: Factors, stiffness: Mapping[int, Array]) -> Array | None:
        """The shapes' penalties, given the share of a squared weight that each mode's carry."""
        if not self.constraints.has_penalties:
            return None
        shares = sum(
            share * own
            for n, share in stiffness.items()
            if (own := self.shapers[n].roughness(factors[n])) is not None
        )
        squares = hadamard(sum_squares(factor.mT) for factor in factors)
        return namespace(squares).sum(shares * squares[..., None, :], axis=(-2, -1))

    def ahead(self, mode: int, factor: Array, change: Array) -> Array:
        """A factor carried on by its momentum, within its bounds."""
        if self.is_for_counts:
            return namespace(factor).maximum(factor + change, factor / 2)
        return self.constraints.project(mode, factor + change)

    def kept(self, mode: int, rows: Array) -> Array:
        return rows * self.left_out.kept if self.left_out and self.left_out.mode == mode else rows

    def descent(self, factors: Factors, direct: bool) -> tuple[Factors, Array]:
        descent, error = self.operand.descent(factors, direct)
        return [self.kept(n, rows) for n, rows in enumerate(descent)], error

    def sweep(self, penalty: Array, by_rows: bool = False) -> Sweep:
        """`by_rows` asks for true equations under gaps, even where filling them is cheaper."""
        if self.misfit:
            return LossSweep(self.misfit, penalty, self.rank)
        by_rows = self._needs_rows or (by_rows and self.operand.has_gaps)
        return (RowSweep if by_rows else Sweep)(self.operand, penalty, self.rank)

    def curvature(self, x: Array, penalty: Array | None, exact: bool = False) -> Curvature:
        """`exact` asks for the true one under uneven gaps, even where it is dear."""
        if self.has_hard_gaps or (exact and self.has_uneven_gaps):
            return MaskedCurvature(self.operand, x, penalty)
        return Curvature(self.operand, x, penalty)

    @cached_property
    def box(self) -> Box | None:
        """The constraints, as Gauss-Newton takes them."""
        order = len(self.operand.shape)
        return self.constraints.box(order, self.rank, self.like) if self.constraints else None

    @cached_property
    def shapers(self) -> dict[int, Shaper]:
        shapes, blocks = self.constraints.shapes, self.constraints.blocks(len(self.operand.shape))
        return {
            n: Shaper(shapes[n], self.rank, self.like, self.is_for_counts)
            for n, *_ in blocks
            if n in shapes
        }

    @cached_property
    def misfit(self) -> Misfit | None:
        return Misfit(self.operand, self.loss) if self.loss else None

    @property
    def is_for_counts(self) -> bool:
        return bool(self.loss and self.loss.is_for_counts)

    def admit(self, factors: Factors) -> Factors:
        """A start, taken into the allowed set and to no more than the tensor's size."""
        if self.is_for_counts:
            factors = off_zero(self.constraints.admit(factors), self.constraints)
        if self.constraints.is_shaped:
            return admitted(factors, self.constraints, self.shapers)
        if not self.constraints.nonneg:
            return factors
        allowed, xp = self.constraints.admit(factors), namespace(self.like)
        seen = real(xp.sum(overlaps(allowed), axis=(-2, -1))) * self._penalty_terms[2]
        excess = at_least(seen / at_least(self.operand.energy, 1e-30), 1.0)
        mode = self.constraints.moving(len(factors))[0]
        return absorb(excess[..., None] ** -0.5, allowed, mode)

    # What the strategy asks.

    def on(self, operand: Operand) -> Self:
        """The same objective for a core, or for another copy of the tensor."""
        if operand.has_gaps or not self.operand.has_gaps:
            return replace(self, operand=operand)
        # Filled gaps count as observed, so the penalty must carry their share itself.
        share = self.operand.share
        ridge = Ridge(self.ridge.fixed * share, self.ridge.relative * share)
        return replace(self, operand=operand, ridge=ridge)

    def rescaled(self, factors: Factors) -> Self:
        return replace(self, loss=self.loss.rescaled(self.operand, factors)) if self.loss else self

    def unshaped(self) -> Self:
        return replace(self, constraints=self.constraints.unshaped())

    def relaxed(self) -> "Objective":
        """An easier objective whose minimum is near: no constraints, and the gaps filled."""
        if self.is_free:
            return self
        return Objective.of(gaps.roughly_filled(self.operand), self.rank, None, Constraints())

    def priced(self, factors: Factors, error: Host) -> Host:
        """The cost of models whose errors are known, on the host, but for the shapes' penalties."""
        misfit = self.misfit_of(factors, error)
        if self.ridge.is_zero:
            return misfit
        penalty = self.ridge.at(misfit) * self.operand.share
        return np.asarray(np.sqrt(misfit**2 + penalty * to_host(energy(factors))))

    def misfit_of(self, factors: Factors, error: Host) -> Host:
        return to_host(self.misfit(factors)).astype(float) if self.misfit else error

    def released(self, members: Host) -> Self:
        return replace(self, ridge=self.ridge.released(members))

    @property
    def is_free(self) -> bool:
        """Whether the data is complete and the factors unrestricted."""
        return not (self.constraints or self.operand.has_gaps)

    @property
    def is_classic(self) -> bool:
        """Whether it is least squares, with at most bounds and fixed modes."""
        return not (self.loss or self.constraints.is_shaped)

    @property
    def may_drop_ridge(self) -> Host:
        """For each member, whether its ridge is there only in case the weights diverge."""
        return np.asarray((self.ridge.relative[:, 0] > 0) & (self.operand.share[:, 0] == 1))

    @property
    def has_newton(self) -> bool:
        """Whether Gauss-Newton applies, and can afford to pad every factor to the longest."""
        return self.operand.is_dense and not self.loss and self.constraints.is_box

    @property
    def can_compress(self) -> bool:
        """Whether a core of the relaxed objective's tensor would say anything of this one."""
        return self.operand.is_dense and not (self.is_scarce or self.loss)

    def heaviest_entries(self, count: int) -> SparseTensor | None:
        """Of a sparse tensor whose other cells are zeros."""
        if not isinstance(self.operand, Sparse) or self.operand.has_gaps:
            return None
        return self.operand.heaviest(count)

    @cached_property
    def is_scarce(self) -> bool:
        """Whether too few cells are known for filling the others to give a usable tensor."""
        return gaps.is_scarce(self.operand, self.rank)

    @cached_property
    def has_hard_gaps(self) -> bool:
        """Whether every step of Gauss-Newton takes the exact curvature."""
        return self.is_scarce or gaps.is_cheap(self.operand)

    @cached_property
    def has_uneven_gaps(self) -> bool:
        """Whether the last steps alone must take it."""
        return not self.has_hard_gaps and gaps.is_uneven(self.operand)

    @property
    def sweeps_many_starts(self) -> bool:
        return bool(self.loss) or self._needs_rows or not self.operand.has_gaps

    @property
    def work(self) -> int:
        """The time of a sweep of one start, in multiplications of a large matrix product."""
        rank, shape = self.rank, self.operand.shape
        cells = self.operand.pass_cells
        passes = 2 + 6 * self.operand.has_gaps + 2 * rank * self._needs_rows
        if self.loss:  # its functions of a cell take as long as some 100 multiplications
            passes = len(shape) * (3 + rank // 2 + 100 // rank)
        inverses = sum(shape) // 4 if self._needs_rows or self.loss else len(shape)
        rows = sum(size * (4 if self.constraints.binds(n) else 1) for n, size in enumerate(shape))
        return rank * (passes * cells + (3 * rank + 300) * rows + (1000 * rank + 7000) * inverses)

    @cached_property
    def _needs_rows(self) -> bool:
        return self.operand.has_gaps and gaps.needs_rows(self.operand, self.rank)

    @cached_property
    def _penalty_terms(self) -> tuple[Array, Array, Array]:
        share = self.operand.share
        terms = np.stack([self.ridge.fixed * share, self.ridge.relative * share, share])
        placed = upload(terms.astype(real_dtype(self.like)), self.like)
        return placed[0, ...], placed[1, ...], placed[2, ...]

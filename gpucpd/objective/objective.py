"""What `cpd` is asked to minimise, and all that its solvers and its strategy may ask of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gpucpd.backend.arrays import Array, at_least, namespace, real
from gpucpd.backend.transfer import Host, real_dtype, to_host, upload
from gpucpd.model.algebra import Factors, absorb, energy, overlaps
from gpucpd.model.sparse import SparseTensor
from gpucpd.objective import gaps
from gpucpd.objective.constraints import Box, Constraints
from gpucpd.objective.curvature import Curvature, MaskedCurvature
from gpucpd.objective.ridge import Ridge
from gpucpd.objective.squares import RowSweep, Sweep
from gpucpd.operands.operand import Operand
from gpucpd.operands.sparse.operand import Sparse


@dataclass(frozen=True)
class Objective:
    """‖T − model‖² on the observed cells + their share × λ Σ weights², within the constraints.

    Its *cost* is the square root of that, which is the relative error where λ is 0.
    """

    operand: Operand
    rank: int
    ridge: Ridge
    constraints: Constraints

    def __post_init__(self) -> None:
        self._penalty_terms, self.box  # noqa: B018 (uploaded now, since a step may not)

    @classmethod
    def of(cls, operand: Operand, rank: int, ridge: float | None, constraints: Constraints) -> Self:
        """With `ridge` None, λ is automatic."""
        moving = constraints.moving(len(operand.shape))
        # With one mode left to fit the problem is linear, and nothing can diverge.
        if ridge is not None or len(moving) == 1:
            return cls(operand, rank, Ridge.given(ridge or 0.0, operand.members), constraints)
        unknowns = rank * (sum(operand.shape[n] - 1 for n in moving) + 1)
        automatic = Ridge.automatic(operand.share, operand.cells, unknowns)
        return cls(operand, rank, automatic, constraints)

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
        ridge = self.ridge._replace(relative=self.ridge.relative[members])
        return replace(self, operand=operand, ridge=ridge)

    # What solvers ask. Errors, and `size` for Σ weights², are `(members, starts)`.

    def penalty(self, error: Array, heat: Array | None = None) -> Array:
        """What multiplies Σ weights² at this error. `heat` adds to the relative ridge."""
        fixed, relative, share = self._penalty_terms
        return fixed + (relative if heat is None else relative + heat * share) * error**2

    def cost(self, error: Array, size: Array) -> Array:
        if self.ridge.is_zero:
            return error
        return namespace(error).sqrt(error**2 + self.penalty(error) * size)

    def sweep(self, penalty: Array) -> Sweep:
        return (RowSweep if self._needs_rows else Sweep)(self.operand, penalty, self.rank)

    def curvature(self, x: Array, penalty: Array | None, exact: bool = False) -> Curvature:
        """`exact` asks for the true one under uneven gaps, even where it is dear."""
        if self.has_hard_gaps or (exact and self.has_uneven_gaps):
            return MaskedCurvature(self.operand, x, penalty)
        return Curvature(self.operand, x, penalty)

    @cached_property
    def box(self) -> Box | None:
        """The constraints, as Gauss-Newton takes them."""
        order = len(self.operand.shape)
        return self.constraints.box(order, self.like) if self.constraints else None

    def admit(self, factors: Factors) -> Factors:
        """A start, taken into the allowed set and to no more than the tensor's size."""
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
        ridge = Ridge(self.ridge.fixed * float(share.mean()), self.ridge.relative * share)
        return replace(self, operand=operand, ridge=ridge)

    def relaxed(self) -> "Objective":
        """An easier objective whose minimum is near: no constraints, and the gaps filled."""
        if self.is_free:
            return self
        return Objective.of(gaps.roughly_filled(self.operand), self.rank, None, Constraints())

    def priced(self, factors: Factors, error: Host) -> Host:
        """The cost of models whose errors are known, on the host."""
        if self.ridge.is_zero:
            return error
        penalty = self.ridge.at(error) * self.operand.share
        return np.asarray(np.sqrt(error**2 + penalty * to_host(energy(factors))))

    def released(self, members: Host) -> Self:
        return replace(self, ridge=self.ridge.released(members))

    @property
    def is_free(self) -> bool:
        """Whether the data is complete and the factors unrestricted."""
        return not (self.constraints or self.operand.has_gaps)

    @property
    def may_drop_ridge(self) -> Host:
        """For each member, whether its ridge is there only in case the weights diverge."""
        return np.asarray((self.ridge.relative[:, 0] > 0) & (self.operand.share[:, 0] == 1))

    @property
    def has_newton(self) -> bool:
        """Whether Gauss-Newton, which pads every factor to the longest, can be afforded."""
        return self.operand.is_dense

    @property
    def can_compress(self) -> bool:
        """Whether a core of the relaxed objective's tensor would say anything of this one."""
        return self.operand.is_dense and not self.is_scarce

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
        return self._needs_rows or not self.operand.has_gaps

    @property
    def work(self) -> int:
        """The time of a sweep of one start, in multiplications of a large matrix product."""
        rank, shape = self.rank, self.operand.shape
        cells = self.operand.pass_cells
        passes = 2 + 6 * self.operand.has_gaps + 2 * rank * self._needs_rows
        inverses = sum(shape) // 4 if self._needs_rows else len(shape)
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

"""What `cpd` is asked to fit, and the Gauss-Newton solver that suits it."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors
from gpucpd.operands.masked import Masked
from gpucpd.operands.operand import Operand
from gpucpd.solvers import gaps, starts
from gpucpd.solvers.constraints import Constraint, Fixed, NonNegative
from gpucpd.solvers.gauss_newton import GaussNewton
from gpucpd.solvers.normal_equations import Curvature, MaskedCurvature


@dataclass(frozen=True)
class Problem:
    """An operand, which may have gaps, a rank, and the modes that are restricted."""

    operand: Operand
    rank: int
    nonneg: Collection[int] = ()
    fixed: Collection[int] = ()

    def newton(self, damping: float, exact: bool = False) -> GaussNewton:
        """`exact` asks for the true curvature under gaps, even where it is dear."""
        order, like = len(self.operand.shape), self.operand.like
        constraints: list[Constraint] = []
        if self.nonneg:
            constraints.append(NonNegative(self.nonneg, order, like))
        if self.fixed:
            constraints.append(Fixed(self.fixed, order, like))
        curvature = MaskedCurvature if exact or self.has_hard_gaps else Curvature
        return GaussNewton(damping, constraints, curvature)

    def admit(self, factors: Factors) -> Factors:
        """A start, taken into the allowed set."""
        if not self.nonneg:
            return factors
        share = self.operand.share if isinstance(self.operand, Masked) else 1
        clipped = starts.nonnegative(factors, self.nonneg, self.fixed)
        return starts.no_larger_than(clipped, self.operand.energy / share)

    def completed(self, factors: Factors) -> Operand:
        """The operand, with any gaps filled from a model."""
        return self.operand.filled(factors) if isinstance(self.operand, Masked) else self.operand

    @cached_property
    def observed_share(self) -> Host | float:
        return to_host(self.operand.share)[:, 0] if isinstance(self.operand, Masked) else 1.0

    @cached_property
    def has_hard_gaps(self) -> bool:
        """Whether every stage takes the exact curvature."""
        operand = self.operand
        return isinstance(operand, Masked) and gaps.needs_exact_curvature(operand, self.rank)

    @cached_property
    def has_uneven_gaps(self) -> bool:
        """Whether the last stage alone must take it."""
        operand = self.operand
        return isinstance(operand, Masked) and not self.has_hard_gaps and gaps.is_uneven(operand)

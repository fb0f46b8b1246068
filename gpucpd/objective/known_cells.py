"""What a start can learn from a tensor that is known only in a list of cells."""

from typing import NamedTuple

import numpy as np

from gpucpd.backend.arrays import Array
from gpucpd.objective.constraints import Constraints
from gpucpd.objective.objective import Objective
from gpucpd.operands.sparse.observed import Observed


class KnownCells(NamedTuple):
    operand: Observed
    rank: int

    @classmethod
    def of(cls, objective: Objective) -> "KnownCells | None":
        operand = objective.operand
        return cls(operand, objective.rank) if isinstance(operand, Observed) else None

    @property
    def partners(self) -> float:
        """The pairs of cells in a common fibre, for each row, over R².

        The spectrum shows the components only where this is well above 1.
        """
        return self.operand.source.count**2 / self.operand.cells / self.rank**2

    def spectral_core(self, rng: np.random.Generator) -> tuple[Array, dict[int, Array]]:
        """An R-sized core, and its bases."""
        operand = self.operand
        bases = {
            n: operand.principal_axes(n, min(self.rank, size), rng)
            for n, size in enumerate(operand.shape)
        }
        return operand.project(bases) / float(operand.share[0, 0]), bases

    def magnitudes(self) -> Objective:
        """The non-negative fit of the cells without their signs."""
        bounds = Constraints(nonneg=tuple(range(len(self.operand.shape))))
        return Objective.of(self.operand.magnitudes(), self.rank, None, bounds)

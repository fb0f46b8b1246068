"""The penalty λ Σ weights², which keeps components from growing while they cancel or hide."""

from typing import NamedTuple

import numpy as np

from gpucpd.backend.transfer import Host

# λ over the squared error, for complete data. It bounds Σ weights² near 10 ‖T‖² on measured
# tensors whose least-squares weights diverge, for about a thousandth of the error.
_LEAST = 1e-4


class Ridge(NamedTuple):
    """λ = `fixed` + `relative` × error², so that the second part vanishes on exact data."""

    fixed: Host
    relative: Host
    """Both are `(members, 1)`."""

    @classmethod
    def given(cls, value: float | Host, members: int) -> "Ridge":
        """One value for all, or one for each."""
        return cls(np.zeros((members, 1)) + np.reshape(value, (-1, 1)), np.zeros((members, 1)))

    @classmethod
    def automatic(cls, share: Host, cells: int, unknowns: int) -> "Ridge":
        """For members with this share of their cells observed.

        The noise in the estimates is the residual's times the unknowns for each spare cell, and
        shrinking by as much predicts best. That matters as far as there are cells to predict.
        """
        noise = unknowns / np.maximum(share * float(cells) - unknowns, unknowns)
        return cls(0 * share, _LEAST + noise * np.minimum(2.5 * (1 - share), 1))

    @property
    def is_zero(self) -> bool:
        return not (self.fixed.any() or self.relative.any())

    def at(self, error: Host) -> Host:
        return np.asarray(self.fixed + self.relative * error**2)

    def released(self, members: Host) -> "Ridge":
        """Without the relative part where `members` is true."""
        return self._replace(relative=np.where(members[:, None], 0.0, self.relative))

"""The covariance of a factor's columns, and the standard errors that follow from it."""

from typing import NamedTuple

import numpy as np

from gpucpd.backend.arrays import sum_squares
from gpucpd.backend.transfer import Host


class Spread(NamedTuple):
    """Column r has the covariance diag(own[:, r]) + Z Zᴴ, with Z = shared[:, r, :]."""

    own: Host
    shared: Host
    beside: Host | float = 0.0
    """More variance of each entry, from changes that are orthogonal to its column."""

    def along(self, units: Host) -> Host:
        """The variance of each column's length."""
        shared = np.einsum("ir,irk->rk", units.conj(), self.shared).real
        halved = 2 if np.iscomplexobj(units) else 1  # the rest moves the phase
        return np.asarray(
            (shared**2).sum(axis=1) + (abs(units) ** 2 * self.own).sum(axis=0) / halved
        )

    def across(self, units: Host) -> Host:
        """The variance of each entry, once what moves a column along itself is taken out."""
        squares, along = abs(units) ** 2, np.einsum("ir,irk->rk", units.conj(), self.shared)
        shared = sum_squares(self.shared - units[..., None] * along)
        own = self.own * (1 - 2 * squares) + squares * (squares * self.own).sum(axis=0)
        return np.asarray(np.maximum(shared + own + self.beside, 0))

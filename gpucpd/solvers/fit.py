"""The outcome of iterating, and choosing between outcomes member by member."""

from typing import NamedTuple

import numpy as np

from gpucpd.backend.arrays import Array, namespace
from gpucpd.backend.transfer import Host, take_members, to_host, upload
from gpucpd.model.algebra import Factors
from gpucpd.model.status import Status

STATUSES = tuple(Status)
CONVERGED, STALLED, MAX_ITER, STOPPED = range(len(STATUSES))


class Fit(NamedTuple):
    """Models on the device; their errors, costs and indices into `STATUSES` on the host.

    All are `(members, starts, ...)`. The cost is what was minimised, and what models are ranked by.
    """

    factors: Factors
    error: Host
    cost: Host
    status: Host

    @classmethod
    def of(cls, factors: Factors, error: Array, status: int) -> "Fit":
        """From errors that may be on a device and are the costs too, and one status for all."""
        error = to_host(error).astype(float)
        return cls(factors, error, error, np.full(error.shape, status))

    @property
    def has_converged(self) -> Host:
        """For each member of a fit with one start."""
        return np.asarray(self.status[:, 0] == CONVERGED)

    def best(self) -> "Fit":
        """Each member's best start."""
        if self.cost.shape[1] == 1:
            return self
        # Among starts that tie but for rounding the first wins, so that layout cannot decide.
        ties = self.cost <= self.cost.min(axis=1, keepdims=True) * (1 + 1e-14)
        start = np.argmax(ties, axis=1)[:, None]
        return self._starts(start)

    def leading(self, count: int) -> "Fit":
        """So many of each member's best starts."""
        return self._starts(np.argsort(self.cost, axis=1, kind="stable")[:, :count])

    def _starts(self, chosen: Host) -> "Fit":
        rows = np.arange(len(chosen))[:, None] * self.cost.shape[1] + chosen
        xp = namespace(self.factors[0])
        in_one_row = [xp.reshape(factor, (-1, *factor.shape[2:])) for factor in self.factors]
        taken = take_members(in_one_row, rows.ravel())
        factors = [xp.reshape(factor, (*chosen.shape, *factor.shape[1:])) for factor in taken]
        return Fit(factors, *(np.take_along_axis(each, chosen, 1) for each in self[1:]))

    def where(self, chosen: Host, other: "Fit") -> "Fit":
        """This fit where `chosen`, `(members, starts)`, and the other elsewhere."""
        records = (np.where(chosen, *pair) for pair in zip(self[1:], other[1:], strict=True))
        return Fit(choose(chosen, self.factors, other.factors), *records)

    def with_status(self, status: int) -> "Fit":
        return self._replace(status=np.full_like(self.status, status))

    def reopened(self, members: Host) -> "Fit":
        """With these members marked as unfinished."""
        return self._replace(status=np.where(members[:, None], MAX_ITER, self.status))

    def or_better(self, other: "Fit | None") -> "Fit":
        return self if other is None else other.where(other.cost < self.cost, self)


def choose(chosen: Host, these: Factors, others: Factors) -> Factors:
    """One model or the other for each member and start."""
    if chosen.all():
        return these
    if not chosen.any():
        return others
    xp, mask = namespace(these[0]), upload(chosen[..., None, None], these[0])
    return [xp.where(mask, this, other) for this, other in zip(these, others, strict=True)]

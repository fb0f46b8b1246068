"""When to stop: the host's account of each member and start, kept from the errors alone."""

import math
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from gpucpd.backend.arrays import Array, epsilon, is_double
from gpucpd.backend.transfer import Host
from gpucpd.model.algebra import Factors
from gpucpd.solvers.fit import CONVERGED, MAX_ITER, STALLED, Fit

# Up to this size a residual costs next to nothing, and single precision needs its digits.
_ALWAYS_DIRECT_CELLS = 2**18


class Target(Protocol):
    """What a solver works on: an operand for the paper's methods, an objective for `cpd`'s."""

    @property
    def members(self) -> int: ...

    @property
    def cells(self) -> int: ...

    @property
    def like(self) -> Array: ...

    def distance(self, factors: Factors) -> Array: ...

    def take(self, members: Host) -> Self | None: ...


@dataclass(frozen=True)
class Stop:
    """A start has converged when a step changes its cost by less than `tol` times the cost.

    With `tol=0` nothing converges early.
    """

    tol: float
    max_iter: float = math.inf
    min_iter: int = 1
    goal: Host | None = None
    """An error for each member. Once a start has converged below it, the others stop too."""


def is_too_small_to_expand(errors: Host, eps: float) -> bool:
    """Whether ‖T‖² − 2 Re⟨T, M⟩ + ‖M‖² has lost half its digits to cancellation."""
    return bool((errors < eps**0.25).any())


class Judge:
    """Its arrays are `(members, starts)`. `patience` is the solver's."""

    def __init__(
        self,
        target: Target,
        stop: Stop,
        patience: int | None,
        shape: tuple[int, int],
        known: Fit | None,
        active: Host | None,
    ) -> None:
        self.stop, self.patience, self.eps = stop, patience, epsilon(target.like)
        self._kept = np.full((2, *shape), [known.error, known.cost] if known else np.inf)
        self._last = self._kept.copy()
        (self.error, self.cost), (self.last_error, self.last_cost) = self._kept, self._last
        self.running = np.full(shape, True if active is None else active[:, None])
        self.status = np.full(shape, MAX_ITER)
        self.iteration, self.best_at = 0, np.zeros(shape, int)
        self.direct = not is_double(target.like) and target.cells <= _ALWAYS_DIRECT_CELLS
        self.needs_direct(self.error[self.running])

    def needs_direct(self, errors: Host) -> bool:
        """Whether the errors must, from this very step on, be taken from the residual."""
        if self.direct or not is_too_small_to_expand(errors, self.eps):
            return False
        self.direct = True
        return True

    def latest(self, rival: Fit | None) -> Host:
        """For each member, the error of the last step's best start, or of a better rival."""
        error, cost = self.last_error, self.last_cost
        if rival:
            error, cost = np.hstack([error, rival.error]), np.hstack([cost, rival.cost])
        return np.asarray(error[np.arange(len(cost)), cost.argmin(axis=1)])

    def weigh(self, members: Host, error: Host, cost: Host, promise: Host | float = 0.0) -> Host:
        """Take in a step of some members. Returns which of its models are to be kept."""
        self.iteration += 1
        running, best, finite = self.running[members], self.cost[members], np.isfinite(cost)
        settled = self._has_settled(self.last_cost[members] - cost, cost, promise)
        seen = running & finite
        kept = seen if self.patience is None else seen & (cost <= best)
        reading = np.array([error, cost])
        self._kept[:, members] = np.where(kept, reading, self._kept[:, members])
        self._last[:, members] = np.where(seen, reading, self._last[:, members])

        stalled = ~finite
        if self.patience and self.stop.tol:
            self.best_at[members] = np.where(cost < best, self.iteration, self.best_at[members])
            stalled |= ~settled & (self.iteration - self.best_at[members] >= self.patience)
        status = np.where(stalled, STALLED, np.where(settled, CONVERGED, MAX_ITER))
        self.status[members] = np.where(running, status, self.status[members])
        self.running[members] = running & ~stalled & ~(settled & (self.stop.tol > 0))

        if self.stop.goal is not None:
            arrived = (self.status == CONVERGED) & (self.error <= self.stop.goal[:, None])
            self.running &= ~arrived.any(axis=1, keepdims=True)
        return np.asarray(kept)

    def _has_settled(self, fall: Host, error: Host, promise: Host | float) -> Host:
        """Whether a step neither made nor promised a change beyond the tolerance and rounding."""
        rounding = 4 * self.eps if self.direct else self.eps / error
        # A fall in the direct error is real however small; the expansion wavers by some roundings.
        change = np.maximum(fall, -fall - rounding) if self.direct else np.abs(fall) - 8 * rounding
        change = np.maximum(change, promise / (2 * error + self.eps) - rounding)
        settled = (change <= self.stop.tol * error) & (self.iteration >= self.stop.min_iter)
        if self.direct:  # at the floor of rounding there is nothing left to fall
            settled |= (error <= rounding) | (error <= 8 * rounding) & (np.abs(fall) <= rounding)
        return np.asarray(settled)

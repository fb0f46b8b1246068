"""Looking for the best of the local minima: fused starts, and exchanges by deflation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpucpd.backend.arrays import epsilon
from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors, overlaps, unique_energy
from gpucpd.operands.masked import Masked
from gpucpd.operands.operand import Operand
from gpucpd.solvers import gaps, starts
from gpucpd.solvers.fit import CONVERGED, Fit
from gpucpd.solvers.gauss_newton import FAR, NEAR, GaussNewton
from gpucpd.solvers.loop import Stop, iterate
from gpucpd.solvers.monitor import Monitor
from gpucpd.solvers.normal_equations import cells_per_start

ROUND_ITERATIONS = 60
_MOST_ROUNDS = 8

# Two errors this close, relatively, are the same minimum.
_SAME = 1e-5

# Multiplications in a step of one start: below the first, rounds may fail a few times before the
# search ends; above the second, a round has a single start.
_TRIVIAL_WORK, _HEAVY_WORK = 2**17, 2**23


class _Effort(NamedTuple):
    starts: int
    """In each round."""
    patience: int
    """The fruitless rounds in a row that end the search."""
    gain: float = 3e-4
    """A round is fruitless unless it lowers the error by this share."""


@dataclass(frozen=True)
class Search:
    """Rounds of starts on one operand. Each member of a stack takes only the rounds it needs."""

    operand: Operand
    newton: Callable[[float], GaussNewton]
    """The solver, given its first damping."""
    admit: Callable[[Factors], Factors]
    """Takes a start into the allowed set."""
    tol: float
    monitor: Monitor
    rng: np.random.Generator
    allowance: int
    """The cells that the starts of a round may take."""
    goal: Host | float = 0.0
    """An error that no other start could usefully beat."""
    rugged: bool = False
    """Whether poor minima are common and do not show, as under bounds."""

    def begin(
        self,
        given: Sequence[Factors | None],
        rank: int,
        count: int | None = None,
        iterations: int = ROUND_ITERATIONS,
    ) -> Fit:
        """The first round: the best fit from the starts given, and random ones up to `count`."""
        known = [start for start in given if start]
        count = count or len(known) or 1
        factors = self._topped_up(starts.joined(*known) if known else None, rank, count)
        return self._round(factors, NEAR if count <= len(known) else FAR, iterations).best()

    def is_short_of_goal(self, fit: Fit) -> Host:
        return np.asarray(fit.error[:, 0] > self._enough())

    def improve(self, best: Fit, doubtful: Host | bool = True) -> Fit:
        """Try more rounds on the doubtful members, for as long as doubt remains and rounds pay.

        A round puts the residual's rank-1 approximation in place of the least needed component,
        beside random starts if they are affordable.
        """
        rank = best.factors[0].shape[-1]
        count, patience, gain = self._effort(rank)
        failures = np.zeros(self.operand.members, int)
        for _ in range(_MOST_ROUNDS):
            doubtful = doubtful & self.is_short_of_goal(best) & (failures < patience)
            if not (doubtful.any() and self.monitor.remaining):
                break
            # An exchange can pay only if the residual rivals the least needed component. The
            # whole residual is known for free, and its rank-1 approximation takes passes.
            unproven = self._is_unproven(best)
            least = to_host(unique_energy(best.factors)).min(axis=(1, 2))
            doubtful &= unproven | (2 * best.error[:, 0] ** 2 > least * self._share())
            if not doubtful.any():
                break
            newcomer = starts.missing_component(self._completed(best.factors), best.factors)
            doubtful &= unproven | (8 * to_host(overlaps(newcomer)).real[:, 0, 0, 0] > least)
            if not doubtful.any():
                break
            candidates = self._topped_up(starts.exchanged(best.factors, newcomer), rank, count)
            fit = self._round(candidates, FAR if count > 1 else NEAR, active=doubtful, rival=best)
            # A random start that comes to the same minimum is good evidence that it is the best.
            confirmed = (np.abs(fit.error[:, 1:] - best.error) < _SAME * best.error).any(axis=1)
            improved = fit.error.min(axis=1) < (1 - gain) * best.error[:, 0]
            failures = np.where(improved, 0, failures + 1 + confirmed)
            best = fit.best().or_better(best)
        return best

    def _round(
        self, factors: Factors, damping: float, iterations: int = ROUND_ITERATIONS, **among: Any
    ) -> Fit:
        """Gauss-Newton from several starts. `among` holds `active` and `rival` for `iterate`."""
        solver, stop = self.newton(damping), Stop(self.tol, iterations, goal=self._enough())
        return iterate(solver, self.operand, self.admit(factors), stop, self.monitor, **among)

    def _topped_up(self, given: Factors | None, rank: int, count: int) -> Factors:
        """The starts given, and random ones up to `count` in all."""
        if given and (count := count - given[0].shape[1]) <= 0:
            return given
        operand = self.operand
        if isinstance(operand, Masked) and gaps.needs_exact_curvature(operand, rank):
            screen = partial(gaps.screened_start, operand, rank, self.allowance, self.rng)
            random = starts.joined(*(screen() for _ in range(count)))
        else:
            random = starts.random_starts(operand, rank, count, self.rng)
        return starts.joined(given, random) if given else random

    def _enough(self) -> Host:
        exact = 32 * epsilon(self.operand.like)
        return np.broadcast_to(np.maximum(self.goal, exact), self.operand.members)

    def _effort(self, rank: int) -> _Effort:
        operand = self.operand
        room = self.allowance // (operand.members * cells_per_start(operand.shape, rank))
        unknowns = len(operand.shape) * max(operand.shape) * rank
        work = rank * (operand.cells * (8 if isinstance(operand, Masked) else 1) + 16 * unknowns)
        if isinstance(operand, Masked) and gaps.needs_exact_curvature(operand, rank):
            effort = _Effort(2, 3)  # a random start there is already the best of several
        elif work > _HEAVY_WORK:
            effort = _Effort(1, 1)
        elif operand.lost is not None:
            # A core's minima only approximate the tensor's: look widely, but not for long.
            effort = _Effort(8, 1, gain=1e-2)
        else:
            effort = _Effort(4, 3 if work <= _TRIVIAL_WORK else 2)
        return effort._replace(starts=max(min(effort.starts, room), 1))

    def _is_unproven(self, best: Fit) -> Host:
        """Whether a fit deserves a round whatever its residual looks like.

        With hardly more cells than unknowns even a wrong fit leaves little.
        """
        operand, rank = self.operand, best.factors[0].shape[-1]
        observed = self._share() * operand.cells
        scant = operand.lost is None and observed < 4 * rank * sum(operand.shape)
        hidden = self.rugged and self._effort(rank).starts > 1
        return np.asarray(scant | hidden | (best.status[:, 0] != CONVERGED))

    def _share(self) -> Host | float:
        return to_host(self.operand.share)[:, 0] if isinstance(self.operand, Masked) else 1.0

    def _completed(self, factors: Factors) -> Operand:
        return self.operand.filled(factors) if isinstance(self.operand, Masked) else self.operand

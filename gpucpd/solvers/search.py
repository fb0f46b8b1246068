"""Looking for the best of the local minima: fused starts, and exchanges by deflation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpucpd.backend.arrays import epsilon
from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors, unique_energy
from gpucpd.operands.masked import Masked
from gpucpd.operands.operand import Operand
from gpucpd.solvers import gaps, starts
from gpucpd.solvers.fit import CONVERGED, Fit, choose
from gpucpd.solvers.gauss_newton import FAR, NEAR
from gpucpd.solvers.judge import Stop
from gpucpd.solvers.loop import iterate
from gpucpd.solvers.monitor import Monitor
from gpucpd.solvers.normal_equations import cells_per_start
from gpucpd.solvers.problem import Problem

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


def least_energy(factors: Factors) -> Host:
    """What each member's model would lose without its least needed component."""
    return np.asarray(to_host(unique_energy(factors)).min(axis=(1, 2)))


def is_near_noise(energy: Host, fit: Fit, operand: Operand) -> Host:
    """Whether an energy is not far above that of the best rank-1 fit to the residual's noise."""
    variance = fit.error[:, 0] ** 2 / operand.cells
    return np.asarray(energy < 8 * variance * sum(map(math.sqrt, operand.shape)) ** 2)


@dataclass(frozen=True)
class Search:
    """Rounds of starts on one problem. Each member of a stack takes only the rounds it needs."""

    problem: Problem
    tol: float
    monitor: Monitor
    rng: np.random.Generator
    allowance: int
    """The cells that the starts of a round may take."""
    goal: Host | float = 0.0
    """An error that no other start could usefully beat."""

    def begin(
        self,
        given: Sequence[Factors | None],
        count: int | None = None,
        iterations: int = ROUND_ITERATIONS,
    ) -> Fit:
        """The first round: the best fit from the starts given, and random ones up to `count`."""
        known = [start for start in given if start]
        count = count or len(known) or 1
        factors = starts.joined(*known, *self._random(count - len(known)))
        return self._round(factors, NEAR if count <= len(known) else FAR, iterations).best()

    def is_short_of_goal(self, fit: Fit) -> Host:
        return np.asarray(fit.error[:, 0] > self._enough)

    def improve(self, best: Fit, doubtful: Host | bool = True) -> Fit:
        """Try more rounds on the doubtful members, for as long as doubt remains and rounds pay.

        A round puts the residual's rank-1 approximation in place of the least needed component,
        beside random starts if they are affordable.
        """
        problem, (count, patience, gain) = self.problem, self._effort
        failures = np.zeros(problem.operand.members, int)
        for _ in range(_MOST_ROUNDS):
            doubtful = doubtful & self.is_short_of_goal(best) & (failures < patience)
            if not (doubtful.any() and self.monitor.remaining):
                break
            # An exchange can pay only if the residual rivals the least needed component. The
            # whole residual is known for free, and its rank-1 approximation takes passes.
            unproven = self._is_unproven(best)
            least = least_energy(best.factors)
            doubtful &= unproven | (2 * best.error[:, 0] ** 2 > least * problem.observed_share)
            if not doubtful.any():
                break
            # After a fruitless round the same faint component would only be found again.
            faint = doubtful & is_near_noise(least, best, problem.operand) & (failures == 0)
            newcomer = self._newcomer(best.factors, faint)
            doubtful &= unproven | (8 * least_energy(newcomer) > least)
            if not doubtful.any():
                break
            exchanged = starts.exchanged(best.factors, newcomer)
            candidates = starts.joined(exchanged, *self._random(count - 1))
            fit = self._round(candidates, FAR if count > 1 else NEAR, active=doubtful, rival=best)
            # A random start that comes to the same minimum is good evidence that it is the best.
            confirmed = (np.abs(fit.error[:, 1:] - best.error) < _SAME * best.error).any(axis=1)
            improved = fit.error.min(axis=1) < (1 - gain) * best.error[:, 0]
            failures = np.where(improved, 0, failures + 1 + confirmed)
            best = fit.best().or_better(best)
        return best

    def _newcomer(self, factors: Factors, faint: Host) -> Factors:
        """The residual's rank-1 approximation, sought harder for the members with a faint one."""
        complete = self.problem.completed(factors)
        plain = starts.missing_component(complete, factors)
        if complete.lost is not None or not faint.any():  # a core has kept little of it
            return plain
        sought = starts.faint_component(complete, factors)
        stronger = faint & (least_energy(sought) > least_energy(plain))
        return choose(stronger[:, None], sought, plain)

    def _round(
        self, factors: Factors, damping: float, iterations: int = ROUND_ITERATIONS, **among: Any
    ) -> Fit:
        """Gauss-Newton from several starts. `among` holds `active` and `rival` for `iterate`."""
        problem, stop = self.problem, Stop(self.tol, iterations, goal=self._enough)
        solver, allowed = problem.newton(damping), problem.admit(factors)
        return iterate(solver, problem.operand, allowed, stop, self.monitor, **among)

    def _random(self, count: int) -> list[Factors]:
        """Sets of random starts, `count` in all."""
        operand, rank, rng = self.problem.operand, self.problem.rank, self.rng
        if isinstance(operand, Masked) and self.problem.has_hard_gaps:
            return [gaps.screened_start(operand, rank, self.allowance, rng) for _ in range(count)]
        return [starts.random_starts(operand, rank, count, rng)] if count > 0 else []

    @cached_property
    def _enough(self) -> Host:
        operand = self.problem.operand
        return np.broadcast_to(np.maximum(self.goal, 32 * epsilon(operand.like)), operand.members)

    @cached_property
    def _effort(self) -> _Effort:
        operand, rank = self.problem.operand, self.problem.rank
        room = self.allowance // (operand.members * cells_per_start(operand.shape, rank))
        unknowns = len(operand.shape) * max(operand.shape) * rank
        work = rank * (operand.cells * (8 if isinstance(operand, Masked) else 1) + 16 * unknowns)
        if self.problem.has_hard_gaps:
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

        With hardly more cells than unknowns even a wrong fit leaves little. Under bounds, poor
        minima are common and do not show.
        """
        problem, operand = self.problem, self.problem.operand
        observed = problem.observed_share * operand.cells
        scant = operand.lost is None and observed < 4 * problem.rank * sum(operand.shape)
        rugged = bool(problem.nonneg) and self._effort.starts > 1
        return np.asarray(scant | rugged | (best.status[:, 0] != CONVERGED))

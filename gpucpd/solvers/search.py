"""Looking for the best of the local minima: fused starts, and exchanges by deflation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gpucpd.backend.arrays import epsilon, namespace, real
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

_ROUND_ITERATIONS = 60
_MOST_ROUNDS = 8
_STARTS_PER_ROUND = 4

# Rounds go on while they lower the error by this share.
_GAIN = 1e-3

# Two errors this close, relatively, are the same minimum.
_SAME = 1e-5

# Multiplications in a step of one start: below the first, rounds may fail a few times before the
# search ends; above the second, a round has a single start.
_TRIVIAL_WORK, _HEAVY_WORK = 2**17, 2**23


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

    def run(self, given: Sequence[Factors | None], rank: int, count: int | None) -> Fit:
        """The best fit from the starts given, random ones up to `count`, and later rounds."""
        known = [start for start in given if start]
        first = starts.joined(*known) if known else None
        count = count or len(known) or 1
        damping = NEAR if count <= len(known) else FAR
        best = self._round(self._topped_up(first, rank, count), damping).best()
        return self.improve(best, np.ones(self.operand.members, bool))

    def improve(self, best: Fit, doubtful: Host) -> Fit:
        """Try more rounds on the doubtful members, for as long as doubt remains and rounds pay.

        A round puts the residual's rank-1 approximation in place of the least needed component,
        beside random starts if they are affordable.
        """
        rank = best.factors[0].shape[-1]
        count, patience = self._effort(rank)
        failures = np.zeros(len(doubtful), int)
        for _ in range(_MOST_ROUNDS):
            doubtful = doubtful & (best.error[:, 0] > self._enough()) & (failures < patience)
            if not (doubtful.any() and self.monitor.remaining):
                break
            newcomer = starts.missing_component(self._completed(best.factors), best.factors)
            if not (doubtful := doubtful & self._is_suspect(best, newcomer)).any():
                break
            exchanged = starts.exchanged(best.factors, newcomer)
            candidates = self._topped_up(exchanged, rank, count)
            fit = self._round(candidates, FAR if count > 1 else NEAR, doubtful, best)
            # A random start that comes to the same minimum is good evidence that it is the best.
            confirmed = (np.abs(fit.error[:, 1:] - best.error) < _SAME * best.error).any(axis=1)
            improved = fit.error.min(axis=1) < (1 - _GAIN) * best.error[:, 0]
            failures = np.where(improved, 0, failures + 1 + confirmed)
            best = fit.best().or_better(best)
        return best

    def _round(
        self, factors: Factors, damping: float, active: Host | None = None, rival: Fit | None = None
    ) -> Fit:
        stop = Stop(self.tol, _ROUND_ITERATIONS, goal=self._enough())
        solver, factors = self.newton(damping), self.admit(factors)
        return iterate(
            solver, self.operand, factors, stop, self.monitor, active=active, rival=rival
        )

    def _topped_up(self, given: Factors | None, rank: int, count: int) -> Factors:
        """The starts given, and random ones up to `count` in all."""
        if given and (count := count - given[0].shape[1]) <= 0:
            return given
        operand = self.operand
        if isinstance(operand, Masked) and gaps.needs_exact_curvature(operand, rank):
            random = starts.joined(
                *(
                    gaps.screened_start(operand, rank, self.allowance, self.rng)
                    for _ in range(count)
                )
            )
        else:
            random = starts.random_starts(operand, rank, count, self.rng)
        return starts.joined(given, random) if given else random

    def _enough(self) -> Host:
        exact = 32 * epsilon(self.operand.like)
        return np.broadcast_to(np.maximum(self.goal, exact), self.operand.members)

    def _effort(self, rank: int) -> tuple[int, int]:
        """The starts in a round, and the fruitless rounds in a row that end the search."""
        operand = self.operand
        unknowns = len(operand.shape) * max(operand.shape) * rank
        work = rank * (operand.cells * (8 if isinstance(operand, Masked) else 1) + 16 * unknowns)
        room = self.allowance // (operand.members * cells_per_start(operand.shape, rank))
        count = max(min(room, _STARTS_PER_ROUND), 1)
        if isinstance(operand, Masked) and gaps.needs_exact_curvature(operand, rank):
            return min(count, 2), 3  # a random start there is already the best of several
        if work > _HEAVY_WORK:
            return 1, 1
        if operand.lost is not None:  # a core's minima only approximate the tensor's
            return count, 1
        return count, 3 if work <= _TRIVIAL_WORK else 2

    def _is_suspect(self, best: Fit, newcomer: Factors) -> Host:
        """Whether a fit is unsettled, or its residual nearly rivals its least needed component.

        With hardly more cells than unknowns even a wrong fit leaves little, so all are suspect.
        """
        operand, rank = self.operand, best.factors[0].shape[-1]
        least = namespace(operand.like).min(unique_energy(best.factors), axis=-1)
        rivalled = to_host(real(overlaps(newcomer))[..., 0, 0] > least / 8)[:, 0]
        share = to_host(operand.share)[:, 0] if isinstance(operand, Masked) else 1
        scant = operand.lost is None and share * operand.cells < 4 * rank * sum(operand.shape)
        hidden = self.rugged and self._effort(rank)[0] > 1
        return np.asarray(rivalled | scant | hidden | (best.status[:, 0] != CONVERGED))

    def _completed(self, factors: Factors) -> Operand:
        return self.operand.filled(factors) if isinstance(self.operand, Masked) else self.operand

"""Looking for the best of the local minima: fused starts, and exchanges by deflation."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gpucpd.backend.arrays import epsilon, namespace, real
from gpucpd.backend.sampling import fork
from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors, overlaps, unique_energy
from gpucpd.operands.masked import Masked
from gpucpd.operands.operand import Operand
from gpucpd.solvers import starts
from gpucpd.solvers.fit import Fit
from gpucpd.solvers.gauss_newton import GaussNewton
from gpucpd.solvers.loop import Stop, iterate
from gpucpd.solvers.monitor import Monitor

_ROUND_ITERATIONS = 100
_MOST_ROUNDS = 8

# Two errors this close, relatively, are the same minimum as far as a user can tell.
_SAME = 1e-4

# Multiplications that take about as long as the Python of one step, and so are nearly free.
_FREE_WORK = 2**20

# Gauss-Newton keeps about this many arrays of the size of the padded factors.
ARRAYS_PER_START = 16


def affordable_starts(operand: Operand, rank: int) -> int:
    """How many starts, up to 4, can share each step at little extra cost."""
    unknowns = len(operand.shape) * max(operand.shape) * rank
    work = operand.cells * rank * (8 if isinstance(operand, Masked) else 1) + 16 * unknowns * rank
    room = 4 * operand.source.workspace // (operand.members * unknowns * ARRAYS_PER_START)
    return max(min(int(_FREE_WORK // work), room, 4), 1)


@dataclass
class Search:
    """Rounds of starts on one operand. Each member of a stack takes only the rounds it needs."""

    operand: Operand
    solver: GaussNewton
    tol: float
    monitor: Monitor
    rng: np.random.Generator
    goal: Host | float = 0.0
    """An error that no other start could usefully beat."""
    admit: Callable[[Factors], Factors] = field(default=lambda factors: factors)
    """Takes a start into the allowed set."""

    def __post_init__(self) -> None:
        exact = 100 * epsilon(self.operand.like)
        self.enough = np.broadcast_to(np.maximum(self.goal, exact), self.operand.members)
        self.rng = fork(self.rng)

    def run(self, first: Factors, count: int | None = None) -> Fit:
        """The best fit from `first`, random starts up to `count` in all, and later rounds."""
        rank = first[0].shape[-1]
        count = count or affordable_starts(self.operand, rank)
        fit = self._round(starts.topped_up(self.operand, first, count, self.rng))
        best = fit.best()
        votes = _votes(fit, best)
        return self.improve(best, best.error[:, 0] > self.enough, votes >= min(count, 2))

    def improve(self, best: Fit, doubtful: Host, confirmed: Host) -> Fit:
        """Try further rounds on the doubtful members.

        A member is left alone once its minimum is confirmed by a second start and the residual
        offers nothing better than a component it has, or once rounds have stopped paying.
        """
        rank = best.factors[0].shape[-1]
        count = affordable_starts(self.operand, rank)
        failures = np.zeros(len(doubtful), int)
        for _ in range(_MOST_ROUNDS):
            if not (doubtful.any() and self.monitor.remaining):
                break
            newcomer = starts.missing_component(self._completed(best.factors), best.factors)
            doubtful = doubtful & (~confirmed | _worth_exchanging(best.factors, newcomer))
            if not doubtful.any():
                break
            exchanged = starts.exchanges(best.factors, newcomer, (count + 1) // 2)
            fit = self._round(
                starts.topped_up(self.operand, exchanged, count, self.rng), doubtful, best
            )
            improved = fit.error.min(axis=1) < (1 - _SAME) * best.error[:, 0]
            best = fit.best().or_better(best)
            confirmed = _votes(fit, best) + ~improved * (1 + confirmed) >= min(count, 2)
            failures = np.where(improved, 0, failures + 1)
            doubtful &= (best.error[:, 0] > self.enough) & (failures < min(count, 3))
        return best

    def _round(self, factors: Factors, active: Host | None = None, rival: Fit | None = None) -> Fit:
        stop = Stop(self.tol, _ROUND_ITERATIONS, goal=self.enough)
        return iterate(
            self.solver,
            self.operand,
            self.admit(factors),
            stop,
            self.monitor,
            active=active,
            rival=rival,
        )

    def _completed(self, factors: Factors) -> Operand:
        return self.operand.filled(factors) if isinstance(self.operand, Masked) else self.operand


def _votes(fit: Fit, best: Fit) -> Host:
    """How many starts reached the best error."""
    return np.asarray((fit.error <= (1 + _SAME) * best.error).sum(axis=1))


def _worth_exchanging(factors: Factors, newcomer: Factors) -> Host:
    """Whether the newcomer explains nearly as much as the least needed component."""
    least = namespace(factors[0]).min(unique_energy(factors), axis=-1)
    return to_host(real(overlaps(newcomer))[..., 0, 0] > 0.25 * least)[:, 0]

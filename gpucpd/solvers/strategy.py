"""The default strategy: compress, start by deflation, search with Gauss-Newton, polish."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpucpd.backend.arrays import namespace
from gpucpd.backend.sampling import fork
from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors
from gpucpd.operands.masked import Masked
from gpucpd.operands.operand import Operand
from gpucpd.solvers import gaps, starts
from gpucpd.solvers.als import ALS, Group
from gpucpd.solvers.compression import OVERSAMPLING, Compressed, compress, core_sizes, noise_floor
from gpucpd.solvers.fit import CONVERGED, MAX_ITER, STOPPED, Fit
from gpucpd.solvers.gauss_newton import FAR, NEAR, SETTLED
from gpucpd.solvers.judge import Stop
from gpucpd.solvers.loop import Solver, iterate
from gpucpd.solvers.monitor import Monitor
from gpucpd.solvers.problem import Problem
from gpucpd.solvers.search import ROUND_ITERATIONS, Search, is_near_noise, least_energy
from gpucpd.solvers.subspace import CORE_STEPS, SubspaceNewton
from gpucpd.solvers.whitening import deflation_start

MAX_ITERATIONS = 2000

# Up to this size a step costs little more than its Python.
_SMALL_CELLS = 2**17

# A search must cross plateaus, so on a small operand it is not content with less than this.
_SEARCH_TOL = 1e-6

# An error above which the rank may be far too low for the tensor.
_MUCH_LEFT = 0.3


def default_tolerance(operand: Operand) -> float:
    """Fine where steps are cheap. On a large tensor, well below what noise lets one resolve."""
    return 1e-8 if operand.cells <= _SMALL_CELLS else 1e-5


class _Rough(NamedTuple):
    """The best model of a core, expanded; or of the tensor, if compression gains nothing."""

    fit: Fit
    passes: Sequence[Group] = ()
    """The runs of modes that made the core, if there is one."""
    floor: Host | float = 0.0
    """The error at which the core holds nothing more than noise."""


@dataclass(frozen=True)
class Strategy:
    """One call of `cpd`: the problem, and the stages that solve it."""

    problem: Problem
    tol: float
    monitor: Monitor
    rng: np.random.Generator
    allowance: int
    """The cells that extra starts may take."""
    n_starts: int | None = None

    @property
    def operand(self) -> Operand:
        return self.problem.operand

    def from_scratch(self, at_random: bool = False, extra: Factors | None = None) -> Fit:
        """The whole strategy. `extra` joins the first round of starts."""
        if isinstance(self.operand, Masked):
            return self._finish(self._gapped_search(self.operand, at_random, extra))
        if self.problem.nonneg:
            return self._finish(self._bounded_search(at_random, extra))
        fit, passes, floor = self._core_search(at_random, extra)
        if not passes:
            return self._finish(self._reopened(fit))
        if extra:  # a resumed model may be further along than the core can show
            error = to_host(self.operand.distance(extra)).astype(float)
            fit = fit.or_better(Fit(extra, error, fit.status))
        # Where much is left and it is not noise, the sketch may have missed a strong component.
        crowded = fit.error[:, 0] > np.maximum(floor, _MUCH_LEFT)
        fit = self._polish(passes, fit)
        return self._finish(self._recover(fit, crowded | self._has_weak_component(fit)))

    def from_start(self, factors: Factors) -> Fit:
        """Gauss-Newton on the tensor itself from the caller's start, and any random ones."""
        problem, count = self.problem, self.n_starts or 1
        rivals = starts.topped_up(self.operand, factors, count, self.rng)
        for n in problem.fixed:
            rivals[n] = namespace(factors[n]).broadcast_to(factors[n], rivals[n].shape)
        solver = problem.newton(NEAR if count == 1 else FAR)
        fit = iterate(solver, self.operand, problem.admit(rivals), Stop(self.tol), self.monitor)
        return self._finish(fit.best())

    # Stages.

    def _core_search(self, at_random: bool, extra: Factors | None) -> _Rough:
        operand, rank, rng = self.operand, self.problem.rank, fork(self.rng)
        if not (sizes := core_sizes(operand, rank + OVERSAMPLING)):
            search = self._search()
            return _Rough(search.improve(self._begin(search, at_random, extra)))

        narrow = compress(operand, sizes, rng)
        search, extra = self._search_core(narrow), extra and narrow.reduce(extra)
        floor = search.goal
        if rank <= OVERSAMPLING or not (sizes := core_sizes(operand, 2 * rank)):
            fit = search.improve(self._begin(search, at_random, extra))
            return _Rough(narrow.expand_fit(fit), narrow.groups, floor)

        # A residual that is more than noise means that the directions left out matter too.
        fit = narrow.expand_fit(self._begin(search, at_random, extra, ROUND_ITERATIONS // 3))
        doubtful = search.is_short_of_goal(fit) | (fit.status[:, 0] != CONVERGED)
        if doubtful.any() and search.monitor.remaining:
            wide = compress(operand, sizes, rng, narrow.bases)
            search = self._search_core(wide)
            better = search.improve(search.begin([wide.reduce(fit.factors)]), doubtful)
            fit = wide.expand_fit(better).where(doubtful[:, None] & (better.error < fit.error), fit)
        return _Rough(fit, narrow.groups, floor)

    def _bounded_search(self, at_random: bool, extra: Factors | None) -> Fit:
        """Search the tensor itself, from its fit without bounds."""
        free, passes, _ = self._guess(self.operand, at_random)
        # Bounds cannot lower the error, so a bounded fit that matches the free one is done.
        goal = free.error[:, 0] * (1 + 1e-4)
        search = self._search(goal)
        fit = search.improve(search.begin([extra, free.factors], self.n_starts))
        if passes:
            fit = self._recover(fit, (fit.error[:, 0] <= goal) & self._has_weak_component(fit))
        return self._reopened(fit)

    def _gapped_search(self, operand: Masked, at_random: bool, extra: Factors | None) -> Fit:
        """Search the tensor itself, from a fit with its gaps filled unless they are too many."""
        if gaps.is_sparse(operand, self.problem.rank):
            search = self._search()
            return self._reopened(search.improve(search.begin([extra], self.n_starts)))
        guess, _, floor = self._guess(gaps.roughly_filled(operand), at_random)
        search = self._search()
        fit = search.begin([extra, guess.factors], self.n_starts)
        # Filling adds noise. If the guess left only that, at most a weak component is hidden.
        doubtful = (guess.error[:, 0] > floor) | (fit.status[:, 0] != CONVERGED)
        doubtful |= self._has_weak_component(fit._replace(error=guess.error))
        return self._reopened(search.improve(fit, doubtful | bool(self.problem.nonneg)))

    def _guess(self, complete: Operand, at_random: bool) -> _Rough:
        """A free fit whose only use is to give a start. Its iterations are not the caller's."""
        easier = Problem(complete, self.problem.rank)
        strategy = Strategy(easier, 1e-4, Monitor(400), self.rng, self.allowance)
        return strategy._core_search(at_random, None)

    def _polish(self, passes: Sequence[Group], fit: Fit) -> Fit:
        """Carry a core's model over to the tensor.

        Gauss-Newton has settled all that happens within the bases. Outside them the modes
        decouple, so ALS is the better step, at one pass each, for as long as that holds.
        """
        tol = self._tol_before_the_end
        stop = Stop(tol, max_iter=2 * len(passes), min_iter=len(passes))
        reopened = fit.with_status(MAX_ITER)
        polished = self._continued(reopened, ALS.by_passes(passes), stop, self.monitor.search())
        # ALS crawls within the bases, so its settling proves nothing unless the core had settled.
        fit = polished._replace(status=np.maximum(polished.status, fit.status))
        if SubspaceNewton.gains(self.operand, self.problem.rank):
            solver, stop = SubspaceNewton(), Stop(CORE_STEPS * tol)
            return self._continued(fit, solver, stop, self.monitor.search())
        return self._continued(fit, self.problem.newton(SETTLED), Stop(tol), self.monitor.search())

    def _has_weak_component(self, fit: Fit) -> Host:
        """A component hardly above the noise may stand in for one that the sketch lost."""
        return is_near_noise(least_energy(fit.factors), fit, self.operand)

    def _recover(self, fit: Fit, doubtful: Host) -> Fit:
        """Search the tensor itself for what compression may have lost."""
        better = self._search().improve(fit, doubtful)
        return self._reopened(better).where(better.error < fit.error, fit)

    def _finish(self, fit: Fit) -> Fit:
        """Bring every member to the caller's tolerance on the true problem."""
        if self.tol == 0 or self.problem.has_uneven_gaps:
            fit = fit.with_status(MAX_ITER)
        solver = self.problem.newton(SETTLED, exact=self.problem.has_uneven_gaps)
        fit = self._continued(fit, solver, Stop(self.tol), self.monitor)
        return fit.with_status(STOPPED) if self.monitor.stopped else fit

    def _continued(self, fit: Fit, solver: Solver[Any], stop: Stop, monitor: Monitor) -> Fit:
        """Go on with the members that have not converged."""
        active = fit.status[:, 0] != CONVERGED
        if not (active.any() and monitor.remaining):
            return fit
        more = iterate(
            solver, self.operand, fit.factors, stop, monitor, error=fit.error, active=active
        )
        return more.where(active[:, None], fit)

    # Parts.

    def _search(self, goal: Host | float = 0.0) -> Search:
        tol, monitor = self._search_tol(self.operand), self.monitor.search()
        return Search(self.problem, tol, monitor, fork(self.rng), self.allowance, goal)

    def _search_core(self, compressed: Compressed) -> Search:
        problem = Problem(compressed.core, self.problem.rank)
        tol, monitor = self._search_tol(compressed.core), self.monitor.search(compressed.expand)
        goal = noise_floor(self.operand, compressed, problem.rank)
        return Search(problem, tol, monitor, fork(self.rng), self.allowance, goal)

    def _begin(
        self,
        search: Search,
        at_random: bool,
        extra: Factors | None,
        iterations: int = ROUND_ITERATIONS,
    ) -> Fit:
        """A first round from deflation, if that is wanted and the operand can be copied."""
        operand, rank = search.problem.operand, search.problem.rank
        first = deflation_start(operand, rank) if operand.is_small and not at_random else None
        return search.begin([extra, first], self.n_starts, iterations)

    @property
    def _tol_before_the_end(self) -> float:
        return self.tol or default_tolerance(self.operand)

    def _search_tol(self, operand: Operand) -> float:
        wanted = self._tol_before_the_end
        if operand.cells <= _SMALL_CELLS and wanted <= default_tolerance(self.operand):
            return _SEARCH_TOL
        return max(wanted, _SEARCH_TOL)

    def _reopened(self, fit: Fit) -> Fit:
        """A search's fit, marked unfinished if the caller asks for more than a search does."""
        return fit.with_status(MAX_ITER) if self.tol < self._search_tol(self.operand) else fit

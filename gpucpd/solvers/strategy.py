"""The default strategy: compress, start by deflation, search with Gauss-Newton, polish."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from gpucpd.backend.arrays import namespace
from gpucpd.backend.sampling import fork
from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors, absorb, unique_energy
from gpucpd.operands.masked import Masked
from gpucpd.operands.operand import Operand
from gpucpd.solvers import starts
from gpucpd.solvers.als import ALS
from gpucpd.solvers.compression import OVERSAMPLING, Compressed, compress, core_sizes
from gpucpd.solvers.constraints import Constraint, Fixed, NonNegative
from gpucpd.solvers.fit import CONVERGED, MAX_ITER, STOPPED, Fit
from gpucpd.solvers.gauss_newton import COLD, WARM, GaussNewton, exact_curvature
from gpucpd.solvers.loop import Stop, iterate
from gpucpd.solvers.monitor import Monitor
from gpucpd.solvers.search import Search

MAX_ITERATIONS = 2000

# A search has to cross plateaus, so it needs a finer tolerance than the end of a large fit.
_SEARCH_TOL = 1e-6

# Up to this size a tensor with gaps can afford a pass for every product with its curvature.
_EXACT_CURVATURE_CELLS = 2**13


def default_tolerance(operand: Operand) -> float:
    """Fine where steps are cheap. On a large tensor, well below what noise lets one resolve."""
    return 1e-8 if operand.cells <= 2**17 else 1e-5


@dataclass(frozen=True)
class Strategy:
    """One call of `cpd`: the problem, and the stages that solve it."""

    operand: Operand
    rank: int
    tol: float
    monitor: Monitor
    rng: np.random.Generator
    n_starts: int | None = None
    nonneg: Collection[int] = ()
    fixed: Collection[int] = ()

    def from_scratch(self, at_random: bool = False, extra: Factors | None = None) -> Fit:
        """The whole strategy. `extra` joins the first round of starts."""
        if self.nonneg or isinstance(self.operand, Masked):
            return self._finish(self._restricted_search(at_random, extra))
        compressed, fit = self._core_search(at_random, extra)
        if compressed is None:
            return self._finish(fit)
        return self._finish(self._recover_weak_components(self._polish(compressed, fit)))

    def from_start(self, factors: Factors) -> Fit:
        """Gauss-Newton on the tensor itself from the caller's start, and any random ones."""
        if (extra := (self.n_starts or 1) - 1) > 0:
            random = starts.random_starts(self.operand, self.rank, extra, self.rng)
            xp = namespace(self.operand.like)
            for n in self.fixed:
                random[n] = xp.broadcast_to(factors[n], random[n].shape)
            factors = starts.joined(factors, random)
        stop = Stop(self.tol)
        fit = iterate(self._newton(COLD), self.operand, self._admit(factors), stop, self.monitor)
        return self._finish(fit.best())

    # Stages.

    def _core_search(self, at_random: bool, extra: Factors | None) -> tuple[Compressed | None, Fit]:
        """The best model of the core, or of the tensor if compression gains nothing."""
        sizes = core_sizes(self.operand, self.rank + OVERSAMPLING)
        if not sizes:
            search = self._search(self.operand, self.monitor.search())
            return None, search.run(self._first(self.operand, at_random, extra), self.n_starts)
        compressed = compress(self.operand, sizes, fork(self.rng))
        search = self._search(
            compressed.core, self.monitor.search(compressed.expand), self._noise_floor(compressed)
        )
        first = self._first(compressed.core, at_random, extra and compressed.reduce(extra))
        fit = search.run(first, self.n_starts)
        return compressed, fit._replace(factors=compressed.expand(fit.factors))

    def _restricted_search(self, at_random: bool, extra: Factors | None) -> Fit:
        """Search the tensor itself, from the fit of an easier problem: no bounds, zeros in gaps."""
        operand = self.operand
        if at_random:
            guess = starts.random_starts(operand, self.rank, 1, self.rng)
        else:
            complete = Operand(operand.source, operand.layout, operand.norm, operand.energy)
            easier = Strategy(complete, self.rank, 1e-4, Monitor(120), self.rng)
            guess = easier._core_search(False, None)[1].factors
            if isinstance(operand, Masked):
                guess = absorb(1 / operand.share[..., None], guess)
        first = starts.joined(extra, guess) if extra else guess
        return self._search(operand, self.monitor.search()).run(first, self.n_starts)

    def _polish(self, compressed: Compressed, fit: Fit) -> Fit:
        """Carry a core's model over to the tensor.

        Gauss-Newton has settled all that happens within the bases. Outside them the modes
        decouple, so ALS is the better step, at one pass each, for as long as that holds.
        """
        passes = [[group] for group in compressed.groups]
        stop = Stop(self._inner_tol(self.tol), max_iter=2 * len(passes), min_iter=len(passes))
        monitor = self.monitor.search()
        if not monitor.remaining:
            return fit._replace(status=np.full_like(fit.status, MAX_ITER))
        fit = iterate(ALS(passes), self.operand, fit.factors, stop, monitor, error=fit.error)
        return self._continued(fit, self._newton(WARM), Stop(stop.tol), self.monitor.search())

    def _recover_weak_components(self, fit: Fit) -> Fit:
        """A component that explains no more than noise would may stand for one the sketch lost."""
        shape, error = self.operand.shape, fit.error[:, 0]
        noise = error**2 / self.operand.cells * sum(map(math.sqrt, shape)) ** 2
        least = to_host(unique_energy(fit.factors)).min(axis=(1, 2))
        search = self._search(self.operand, self.monitor.search(), tol=self.tol)
        doubtful = (least < 2 * noise) & (error > search.enough)
        return search.improve(fit, doubtful, confirmed=np.zeros_like(doubtful))

    def _finish(self, fit: Fit) -> Fit:
        """Bring every member to the caller's tolerance on the true problem."""
        if self.tol < self._tolerance_reached() or self._has_uneven_gaps():
            fit = fit._replace(status=np.full_like(fit.status, MAX_ITER))
        solver = self._newton(WARM, exact=self._has_uneven_gaps())
        fit = self._continued(fit, solver, Stop(self.tol), self.monitor)
        if self.monitor.stopped:
            fit = fit._replace(status=np.full_like(fit.status, STOPPED))
        if not np.isfinite(fit.error).all():  # stopped before any step
            fit = fit._replace(error=to_host(self.operand.distance(fit.factors)).astype(float))
        return fit

    def _continued(self, fit: Fit, solver: GaussNewton, stop: Stop, monitor: Monitor) -> Fit:
        """Go on with the members that have not converged."""
        active = fit.status[:, 0] != CONVERGED
        if not (active.any() and monitor.remaining):
            return fit
        more = iterate(
            solver, self.operand, fit.factors, stop, monitor, error=fit.error, active=active
        )
        return more.where(active[:, None], fit)

    # Parts.

    def _search(
        self, operand: Operand, monitor: Monitor, goal: Host | float = 0.0, tol: float | None = None
    ) -> Search:
        tol = self._inner_tol(self._search_tol(operand) if tol is None else tol)
        return Search(operand, self._newton(COLD), tol, monitor, self.rng, goal, self._admit)

    def _search_tol(self, operand: Operand) -> float:
        return _SEARCH_TOL if operand.cells <= 2**17 else default_tolerance(operand)

    def _inner_tol(self, tol: float) -> float:
        return max(
            tol, self.tol if self.tol > default_tolerance(self.operand) else 0
        ) or default_tolerance(self.operand)

    def _tolerance_reached(self) -> float:
        return self._inner_tol(self._search_tol(self.operand))

    def _first(self, operand: Operand, at_random: bool, extra: Factors | None) -> Factors:
        if at_random:
            first = starts.random_starts(operand, self.rank, 1, self.rng)
        else:
            first = starts.deflation_start(operand, self.rank)
        return starts.joined(extra, first) if extra else first

    def _newton(self, damping: float, exact: bool = False) -> GaussNewton:
        order, like = len(self.operand.shape), self.operand.like
        constraints: list[Constraint] = []
        if self.nonneg:
            constraints.append(NonNegative(self.nonneg, order, like))
        if self.fixed:
            constraints.append(Fixed(self.fixed, order, like))
        if isinstance(self.operand, Masked) and (
            exact or self.operand.cells <= _EXACT_CURVATURE_CELLS
        ):
            return GaussNewton(damping, constraints, exact_curvature)
        return GaussNewton(damping, constraints)

    def _admit(self, factors: Factors) -> Factors:
        if not self.nonneg:
            return factors
        share = self.operand.share if isinstance(self.operand, Masked) else 1
        return starts.no_larger_than(
            starts.nonnegative(factors, self.nonneg), self.operand.energy / share
        )

    def _has_uneven_gaps(self) -> bool:
        if not isinstance(self.operand, Masked) or self.operand.cells <= _EXACT_CURVATURE_CELLS:
            return False
        return any(
            (c.min(axis=1) < 0.6 * c.max(axis=1)).any() for c in map(to_host, self.operand.coverage)
        )

    def _noise_floor(self, compressed: Compressed) -> Host:
        """The error at which the core's residual is no more than the noise that the core holds.

        What the compression lost measures the noise. A spare direction of a basis holds more of
        it than its share, having been chosen for that: the top of a random matrix's spectrum.
        """
        core, lost = compressed.core, to_host(compressed.core.lost)[:, 0].astype(float)
        held = core.cells + sum(
            (core.shape[n] - self.rank) * (size + 2 * math.sqrt(size * core.cells / core.shape[n]))
            for n, size in enumerate(self.operand.shape)
            if n in compressed.bases and core.shape[n] > self.rank
        )
        return np.asarray(np.sqrt(lost * (1 + max(held / (self.operand.cells - core.cells), 4e-4))))

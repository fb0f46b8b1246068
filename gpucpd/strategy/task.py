"""One call of `cpd` as its stages see it: what is given, and how far they have come."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpucpd.backend.arrays import epsilon
from gpucpd.backend.sampling import fork
from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors
from gpucpd.objective.objective import Objective
from gpucpd.operands.operand import Operand
from gpucpd.solvers.fit import MAX_ITER, Fit
from gpucpd.solvers.gauss_newton import GaussNewton
from gpucpd.solvers.judge import Stop, is_too_small_to_expand
from gpucpd.solvers.loop import Solver, iterate
from gpucpd.solvers.monitor import Monitor
from gpucpd.strategy import thresholds
from gpucpd.strategy.compression import compress, core_sizes
from gpucpd.strategy.core import Core
from gpucpd.strategy.spectrum import Spectrum, spectrum


@dataclass(frozen=True)
class Task:
    objective: Objective
    monitor: Monitor
    rng: np.random.Generator
    allowance: int
    """The cells that copies and extra starts may take."""
    tol: float | None = None
    n_starts: int | None = None
    start: Factors | None = None
    """A model to refine, in place of a search."""
    at_random: bool = False
    earlier: Factors | None = None
    """What an interrupted search had reached."""

    @property
    def operand(self) -> Operand:
        return self.objective.operand

    @property
    def everyone(self) -> Host:
        return np.ones(self.objective.members, bool)

    def generator(self, purpose: int) -> np.random.Generator:
        """One for each purpose, so that a member's draws do not depend on the others' stages."""
        return np.random.default_rng([self._entropy, purpose])

    @cached_property
    def _entropy(self) -> int:
        return int(fork(self.rng).integers(2**63))

    # What is learnt of the data, when first needed.

    @cached_property
    def relaxed(self) -> Objective:
        return self.objective.relaxed()

    @cached_property
    def whole(self) -> Core:
        return Core.whole(self.operand)

    @cached_property
    def first_core(self) -> Core:
        """Of the relaxed objective's tensor, in two passes; that tensor, if none would gain."""
        operand = self.relaxed.operand
        if sizes := core_sizes(operand, self.objective.rank + thresholds.OVERSAMPLING):
            return compress(operand, sizes, self.generator(0))
        return self.whole if operand is self.operand else Core.whole(operand)

    @cached_property
    def spectrum(self) -> Spectrum:
        if not self.objective.can_compress:
            return Spectrum(~self.everyone, self.everyone, 0.0 * self.everyone)
        return spectrum(self.operand, self.first_core.operand, self.objective.rank)

    @property
    def can_deflate(self) -> bool:
        return self.objective.can_compress and self.first_core.operand.is_small

    # Tolerances.

    @property
    def newton_tol(self) -> float:
        """That of Gauss-Newton on the tensor, until `tol=0` spends what iterations are left."""
        return self.tol or self._default_tol

    def search_tol(self, operand: Operand) -> float:
        is_cheap = operand.cells <= thresholds.SMALL_CELLS and self.newton_tol <= self._default_tol
        return thresholds.SEARCH_TOL if is_cheap else max(self.newton_tol, thresholds.SEARCH_TOL)

    @property
    def _default_tol(self) -> float:
        is_small = self.operand.cells <= thresholds.SMALL_CELLS
        return thresholds.FINE_TOL if is_small else thresholds.COARSE_TOL

    # Running solvers.

    def measured(self, factors: Factors, objective: Objective | None = None) -> Fit:
        """A model as an unfinished fit of the tensor, at a pass, or two if its error is tiny."""
        error = to_host(self.operand.error_of(factors, direct=False))
        if is_too_small_to_expand(error, epsilon(self.operand.like)):
            error = self.operand.distance(factors)
        fit = Fit.of(factors, error, MAX_ITER)
        return fit._replace(cost=(objective or self.objective).priced(factors, fit.error))

    def newton(
        self,
        objective: Objective,
        core: Core,
        factors: Factors,
        damping: float,
        goal: Host | None = None,
        **among: Any,
    ) -> Fit:
        """A round of Gauss-Newton on a core, from starts there. `among` goes to `iterate`."""
        on_core = objective.on(core.operand)
        stop = Stop(self.search_tol(core.operand), thresholds.ROUND_ITERATIONS, goal=goal)
        solver, monitor = GaussNewton(damping), self.monitor.search(core.expand)
        return iterate(solver, on_core, on_core.admit(factors), stop, monitor, **among).best()


class Standing(NamedTuple):
    """The best model so far, and what is thought of it. Flags are one for each member."""

    objective: Objective
    """The task's, less any ridge that has been dropped."""
    fit: Fit | None = None
    doubtful: Host = np.array([True])
    """Whether a better minimum may exist."""
    core: Core | None = None
    """The core to which the model is confined, if it is."""
    settled: Host = np.array([False])
    """Whether its status was judged on the tensor, at the caller's tolerance."""

    @property
    def model(self) -> Fit:
        assert self.fit is not None
        return self.fit


def continued(
    fit: Fit, solver: Solver[Any, Any], target: Any, stop: Stop, monitor: Monitor, members: Host
) -> Fit:
    """Go on with those of `members` that have not converged."""
    active = members & ~fit.has_converged
    if not (active.any() and monitor.remaining):
        return fit
    more = iterate(solver, target, fit.factors, stop, monitor, known=fit, active=active)
    return more.where(active[:, None], fit)

"""Refits of a model, each without some slices of one mode, as starts that share their passes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpucpd.backend.arrays import namespace
from gpucpd.backend.transfer import numpy_dtype, to_host, upload
from gpucpd.model.algebra import Factors, replaced
from gpucpd.objective.constraints import Constraints
from gpucpd.objective.curvature import cells_per_start
from gpucpd.objective.objective import LeftOut, Objective
from gpucpd.solvers.alternating import Alternating
from gpucpd.solvers.gauss_newton import SETTLED, GaussNewton
from gpucpd.solvers.judge import Stop
from gpucpd.solvers.loop import iterate
from gpucpd.solvers.monitor import Monitor
from gpucpd.strategy import thresholds
from gpucpd.strategy.scoring import scored


def refits(
    objective: Objective, model: Factors, mode: int, groups: int, allowance: int
) -> Iterator[Factors]:
    """Batches of starts. Slice i is left out of refit i mod `groups`, and then scored by it."""
    operand, xp, shape = objective.operand, namespace(model[0]), objective.operand.shape
    held = cells_per_start(shape, objective.rank) + 6 * sum(shape) * objective.rank**2
    batch = max(allowance // held, 1) if objective.sweeps_many_starts else 1
    error = to_host(objective.distance(model)).astype(float)
    # A refit gains a `groups`-th of what the unknowns take of the noise, on top of the lost slices.
    gain = objective.rank * sum(shape) / (operand.share.item() * operand.cells) / groups
    misfit = objective.misfit_of(model, error).item()
    stop = Stop(
        thresholds.REFIT_TOL * gain * misfit**2 / (misfit**2 + 1 / groups) + 1e-15, min_iter=2
    )
    solver = GaussNewton(SETTLED, exact=True) if objective.has_newton else Alternating()
    constraints = objective.constraints
    scoring = Constraints(
        tuple({mode} & {*constraints.nonneg}),
        tuple(n for n in range(len(shape)) if n != mode),
        {n: shape for n, shape in constraints.shapes.items() if n == mode},
    )
    for first in range(0, groups, batch):
        own = np.arange(first, min(first + batch, groups))
        kept = np.arange(shape[mode])[:, None] % groups != own[:, None, None]
        kept = upload(kept.astype(numpy_dtype(operand.like)), operand.like)
        factors = [xp.broadcast_to(f, (1, len(own), *f.shape[2:])) for f in model]
        factors = replaced(factors, mode, factors[mode] * kept)
        without = replace(objective, left_out=LeftOut(mode, kept))
        fit = iterate(solver, without, factors, stop, Monitor(thresholds.REFIT_ITERATIONS))
        monitor = Monitor(thresholds.REFIT_ITERATIONS)
        yield scored(replace(objective, constraints=scoring), fit.factors, monitor, True)[0].factors

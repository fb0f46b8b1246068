"""Refits of a model, each without some slices of one mode, as starts that share their passes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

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
from gpucpd.solvers.loop import Solver, iterate
from gpucpd.solvers.monitor import Monitor
from gpucpd.strategy import perturbation, thresholds
from gpucpd.strategy.scoring import scored


def refits(
    objective: Objective, model: Factors, mode: int, groups: int, allowance: int
) -> Iterator[Factors]:
    """Batches of starts. Slice i is left out of refit i mod `groups`, and then scored by it."""
    shape, rank, like = objective.operand.shape, objective.rank, objective.like
    quick = perturbation.suits(objective, mode) and perturbation.Perturbation(
        objective, model, mode
    )
    held = cells_per_start(shape, rank) + (
        4 * len(shape) ** 2 * rank**4 if quick else 6 * sum(shape) * rank**2
    )
    batch = max(allowance // held, 1) if objective.sweeps_many_starts else 1
    for first in range(0, groups, batch):
        own = np.arange(first, min(first + batch, groups))
        kept = np.arange(shape[mode])[:, None] % groups != own[:, None, None]
        left_out = LeftOut(mode, upload(kept.astype(numpy_dtype(like)), like))
        yield (quick and quick.refits(left_out.kept)) or _iterated(
            objective, model, left_out, groups
        )


def _iterated(objective: Objective, model: Factors, left_out: LeftOut, groups: int) -> Factors:
    operand, (mode, kept), constraints = objective.operand, left_out, objective.constraints
    factors = [namespace(f).broadcast_to(f, (1, kept.shape[0], *f.shape[2:])) for f in model]
    factors = replaced(factors, mode, factors[mode] * kept)

    # A refit gains a `groups`-th of what the unknowns take of the noise. The slices that are left
    # out add a constant to the cost, which a tolerance is a share of.
    unknowns = objective.rank * sum(operand.shape) / (operand.share.item() * operand.cells)
    gain = unknowns * _squared_misfit(objective, model) / groups
    tol = thresholds.REFIT_TOL * gain / (_squared_misfit(objective, factors) or 1)
    solver: Solver[Objective, Any] = Alternating(thresholds.SWEEPS_PER_STEP)
    if objective.has_newton:
        solver = GaussNewton(SETTLED, exact=True)
    stop, budget = Stop(max(tol, 1e-15), min_iter=2), thresholds.REFIT_ITERATIONS
    fit = iterate(solver, replace(objective, left_out=left_out), factors, stop, Monitor(budget))

    scoring = Constraints(
        tuple({mode} & {*constraints.nonneg}),
        tuple(n for n in range(len(model)) if n != mode),
        {n: shape for n, shape in constraints.shapes.items() if n == mode},
    )
    objective = replace(objective, constraints=scoring)
    return scored(objective, fit.factors, Monitor(budget), has_scale=True)[0].factors


def _squared_misfit(objective: Objective, factors: Factors) -> float:
    if objective.misfit:
        return float(to_host(objective.misfit(factors)).max() ** 2)
    return float(to_host(objective.operand.error_of(factors, factors[0].shape[1] == 1)).max() ** 2)

"""The best factor for one mode, when all the others are given."""

from dataclasses import replace

import numpy as np

from gpucpd.backend.arrays import namespace, zeros
from gpucpd.backend.transfer import to_host
from gpucpd.linalg.nnls import nnls, on_simplex, solved
from gpucpd.model.algebra import Factors, replaced
from gpucpd.objective.equations import Equations
from gpucpd.objective.losses import Robust
from gpucpd.objective.objective import Objective
from gpucpd.solvers.alternating import Alternating, Multiplicative
from gpucpd.solvers.fit import CONVERGED, Fit
from gpucpd.solvers.judge import Stop
from gpucpd.solvers.loop import iterate
from gpucpd.solvers.monitor import Monitor
from gpucpd.strategy import thresholds


def row_equations(objective: Objective, factors: Factors, mode: int) -> Equations:
    """With an axis of rows in the matrix, of length 1 if they share it."""
    nothing = zeros(factors[0].shape[:2], objective.operand.energy)
    sweep = objective.sweep(objective.penalty(nothing), by_rows=True)
    sweep.begin(factors)
    descent, matrix = sweep.equations(mode)
    return Equations(descent, matrix if matrix.ndim > descent.ndim else matrix[..., None, :, :])


def scored(
    objective: Objective, factors: Factors, monitor: Monitor, has_scale: bool
) -> tuple[Fit, Objective]:
    """One mode moves, and its factor is ignored. A robust loss may have no scale yet."""
    constraints = objective.constraints
    (mode,), xp = constraints.moving(len(factors)), namespace(factors[0])
    loss, stop = objective.loss, Stop(thresholds.SCORING_TOL, min_iter=2)
    factors = replaced(factors, mode, xp.zeros_like(factors[mode]))
    if objective.is_for_counts:
        factors[mode] = factors[mode] + 1 / objective.rank
        if not constraints.is_shaped:
            opening = Multiplicative(thresholds.SWEEPS_PER_STEP)
            short = Monitor(thresholds.ROUND_STEPS)
            factors = iterate(opening, objective, factors, Stop(0), short).factors
    else:
        squares = replace(objective, loss=None) if isinstance(loss, Robust) else objective
        descent, matrix = row_equations(squares, factors, mode)
        is_simplex = constraints.is_simplex(mode)
        solve = on_simplex if is_simplex else nnls if mode in constraints.nonneg else solved
        factors[mode] = solve(matrix, descent)
        is_exact = not constraints.has_penalties and (is_simplex or not constraints.is_shaped)
        if is_exact and squares is objective:
            return Fit.of(factors, objective.distance(factors), CONVERGED), objective
    if isinstance(loss, Robust):
        objective, factors = _narrowed(objective, loss, factors, has_scale)
    return iterate(Alternating(), objective, factors, stop, monitor), objective


def _narrowed(
    objective: Objective, loss: Robust, factors: Factors, has_scale: bool
) -> tuple[Objective, Factors]:
    """From least squares to the robust loss by degrees, so that outliers let go of every row."""
    scale = to_host(objective.distance(factors)).max(axis=1, keepdims=True).astype(float)
    while True:
        least = loss.scale if has_scale else loss.rescaled(objective.operand, factors).scale
        objective = replace(objective, loss=replace(loss, scale=np.maximum(scale, least)))
        if (scale <= least).all():
            return objective, factors
        factors = iterate(Alternating(), objective, factors, Stop(0), Monitor(3)).factors
        scale = scale / 3

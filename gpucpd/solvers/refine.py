"""Repeating a rank-1 step on the tensor itself: CE's at order 3, and otherwise that of ALS."""

from typing import NamedTuple

import numpy as np

from gpucpd.backend.arrays import Array, epsilon
from gpucpd.backend.transfer import to_host
from gpucpd.model.algebra import Factors, overlaps, unit_columns
from gpucpd.operands.operand import Operand, mttkrp
from gpucpd.rank1.ce import ce_step, shortened
from gpucpd.rank1.power import power_step
from gpucpd.rank1.seroap import seroap
from gpucpd.solvers.fit import CONVERGED, Fit
from gpucpd.solvers.judge import Stop, is_too_small_to_expand
from gpucpd.solvers.loop import Solver, iterate
from gpucpd.solvers.monitor import Monitor
from gpucpd.solvers.starts import random_starts, topped_up

_MOST_STARTS = 32


def _projection_error(operand: Operand, model: Factors) -> Array:
    """The error of a rank-1 model whose weight is the least-squares one, so ⟨T, M⟩ = ‖M‖²."""
    squared = overlaps(model)
    return operand.error(squared[..., 0], squared)


def as_fit(operand: Operand, model: Factors) -> Fit:
    """A rank-1 model with the least-squares weight, as a finished fit."""
    error = to_host(_projection_error(operand, model))
    if is_too_small_to_expand(error, epsilon(operand.like)):
        error = operand.distance(model)
    return Fit.of(model, error, CONVERGED)


class RefineState(NamedTuple):
    factors: Factors
    error: Array = None


class Refine(Solver[Operand, RefineState]):
    def start(self, operand: Operand, factors: Factors, direct: bool) -> RefineState:
        return RefineState(factors)

    def step(self, operand: Operand, state: RefineState, direct: bool) -> RefineState:
        update = ce_step if len(operand.shape) == 3 else power_step
        model = update(operand, state.factors)
        error = operand.distance(model) if direct else _projection_error(operand, model)
        return RefineState(model, error)


def affordable_starts(operand: Operand, cells_per_start: int) -> int:
    room = operand.source.workspace // (operand.members * cells_per_start)
    return max(min(room, _MOST_STARTS), 1)


def refine(
    operand: Operand,
    first: Factors | str,
    count: int,
    stop: Stop,
    monitor: Monitor,
    rng: np.random.Generator,
) -> Fit:
    """The best of `count` refined starts: `first` (a model, "seroap" or "random"), then random."""
    short = shortened(operand) if len(operand.shape) == 3 else None
    work = short or operand
    if isinstance(first, str):
        first = seroap(work) if first == "seroap" else random_starts(work, 1, 1, rng)
    elif short:
        first = [*first[:2], first[2][..., : short.shape[2], :]]  # CE computes it from the others
    fit = iterate(Refine(), work, topped_up(work, first, count, rng), stop, monitor).best()
    if not short:
        return fit

    x, y = (unit_columns(vector)[1] for vector in fit.factors[:2])
    fit = as_fit(operand, [x, y, mttkrp(operand, [x, y], 2)])._replace(status=fit.status)
    # The reduction squares the tensor, so its errors stop at √eps.
    monitor.history[-1] = fit.error[:, 0]
    return fit

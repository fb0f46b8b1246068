"""How hard a tensor's gaps are, which decides how they are dealt with."""

import numpy as np

from gpucpd.backend.arrays import epsilon
from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors, split_weights
from gpucpd.objective.squares import RowSweep
from gpucpd.operands.gapped import gapped
from gpucpd.operands.operand import Operand
from gpucpd.rank1.seroap import seroap

# Up to this size a tensor can afford a pass for every product with its curvature.
_CHEAP_CELLS = 2**13

# Imputing is slow where gaps are many or cluster, and ends in poorer minima. Up to this rank it is
# cheaper to give each row its own equations.
_ROWS_UP_TO_RANK = 16


def is_scarce(operand: Operand, rank: int) -> bool:
    """Whether most cells are missing, and each unknown rests on few of the others."""
    share = float(operand.share.min())
    return share < 0.5 and share * float(operand.cells) < 100 * rank * sum(operand.shape)


def is_cheap(operand: Operand) -> bool:
    return operand.has_gaps and operand.cells <= _CHEAP_CELLS


def is_uneven(operand: Operand) -> bool:
    """Whether some slices are seen much less than others."""
    return any((share.min(axis=1) < 0.6 * share.max(axis=1)).any() for share in operand.coverage)


def needs_rows(operand: Operand, rank: int) -> bool:
    """Whether a sweep should give each row its own equations, and not impute."""
    affordable = operand.members * max(operand.shape) * rank**2 <= 4 * operand.source.workspace
    is_better = rank <= _ROWS_UP_TO_RANK or is_scarce(operand, rank)
    return (affordable and is_better) or not operand.is_dense


def roughly_filled(operand: Operand) -> Operand:
    """With its gaps from a rank-1 fit. Zeros would form a pattern that a component can fit."""
    if not operand.has_gaps:
        return operand
    model, share = seroap(operand), gapped(operand).placed_share
    for ridge in (1e-2, 1e-4):
        sweep = RowSweep(operand, ridge * share, 1)
        sweep.begin(model, 0)
        for mode in range(len(model)):
            sweep.put(mode, sweep.factors[mode] + sweep.equations(mode).step())
        model = sweep.factors
    return operand.filled(model, unbiased=True)


def hidden_components(operand: Operand, factors: Factors) -> Host:
    """Which components have under half the energy in the observed cells that chance would give.

    Large weights do not show this fault. `(members, R)`, for a model with one start.
    """
    if not operand.has_gaps:
        return np.zeros((operand.members, factors[0].shape[-1]), bool)
    weights, units = split_weights(factors)
    seen, weights = to_host(gapped(operand).observed_energy(units))[:, 0], to_host(weights)[:, 0]
    matters = weights > epsilon(weights) ** 0.5 * weights.max(axis=1, keepdims=True)
    return np.asarray(matters & (seen < operand.share / 2))

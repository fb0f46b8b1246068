"""What the default strategy needs for a tensor with missing cells."""

import numpy as np

from gpucpd.backend.arrays import tiny
from gpucpd.backend.transfer import to_host
from gpucpd.linalg.small import damped_inverse
from gpucpd.model.algebra import Factors, absorb, split_weights, unit_columns
from gpucpd.operands.masked import Masked
from gpucpd.operands.operand import Operand, mttkrp
from gpucpd.rank1.seroap import seroap
from gpucpd.solvers.fit import MAX_ITER, Fit
from gpucpd.solvers.starts import random_starts

# Up to this size a tensor can afford a pass for every product with its curvature.
_EXACT_CURVATURE_CELLS = 2**13

_ANNEALING = [0.8**k for k in range(40)]
_SCREENED_STARTS = 8


def is_sparse(operand: Masked, rank: int) -> bool:
    """Whether most cells are missing, and each unknown rests on few of the others."""
    share = float(to_host(operand.share).min())
    return share < 0.5 and share * operand.cells < 100 * rank * sum(operand.shape)


def is_uneven(operand: Masked) -> bool:
    """Whether some slices are seen much less than others."""
    shares = map(to_host, operand.coverage)
    return any((share.min(axis=1) < 0.6 * share.max(axis=1)).any() for share in shares)


def needs_exact_curvature(operand: Masked, rank: int) -> bool:
    """Whether it is cheap, or the average over evenly spread gaps would mislead from the start."""
    return operand.cells <= _EXACT_CURVATURE_CELLS or is_sparse(operand, rank)


def roughly_filled(operand: Masked) -> Operand:
    """With its gaps from a rank-1 fit. Zeros would form a pattern that a component can fit."""
    return operand.filled(ridge_als(operand, seroap(operand), ridges=[1e-2, 1e-4]))


def screened_start(operand: Masked, rank: int, allowance: int, rng: np.random.Generator) -> Factors:
    """The best of several random starts, each led downhill under a fading penalty on its weights.

    Left free from the first step, components grow without bound in the cells that are not seen.
    """
    room = allowance // (operand.members * 4 * max(operand.shape) * rank**2)
    random = random_starts(operand, rank, max(min(room, _SCREENED_STARTS), 1), rng)
    factors = ridge_als(operand, random, _ANNEALING)
    return Fit.of(factors, operand.distance(factors), MAX_ITER).best().factors


def ridge_als(operand: Masked, factors: Factors, ridges: list[float]) -> Factors:
    """A sweep of ALS, each row with normal equations of its own, for each penalty on Σ weights²."""
    weights, units = split_weights(factors)
    share = operand.share[..., None] + tiny(weights)
    for ridge in ridges:
        for n in range(len(units)):
            inverses = damped_inverse(operand.row_grams(units, n), ridge * share)
            rows = mttkrp(operand, units, n)[..., None, :] @ inverses
            weights, units[n] = unit_columns(rows[..., 0, :])
    return absorb(weights, units)

"""Rigorous upper bounds on λ, the weight of the best rank-1 approximation."""

import itertools
import math

import numpy as np

from gpucpd.backend.arrays import epsilon, is_complex
from gpucpd.backend.extras import require
from gpucpd.backend.transfer import Host, to_host
from gpucpd.linalg.small import eigh
from gpucpd.operands.operand import Operand
from gpucpd.rank1.seroap import by_size

# The relaxation is solved when the two shorter modes have at most this many cells together.
_LARGEST_RELAXATION = 36

# An unfolding gives a bound if its shorter side is at most this long.
_LARGEST_UNFOLDING = 4096


def upper_bound(tensor: Operand) -> tuple[Host, str]:
    """A bound for each member, relative to its norm, and the name of the method."""
    if _can_relax(tensor):
        squared, method = _relaxation_bound(tensor), "relaxation"
    else:
        squared, method = _unfolding_bound(tensor), "unfolding"
    # Forming a Gram matrix and finding its eigenvalues each round in proportion to its trace, 1.
    rounding = (8 + math.sqrt(max(tensor.cells // min(tensor.shape), 1))) * epsilon(tensor.like)
    energy = to_host(tensor.energy)[:, 0]
    return np.sqrt(energy * (np.minimum(squared, 1) + rounding)), method


def _can_relax(tensor: Operand) -> bool:
    if len(tensor.shape) != 3 or is_complex(tensor.like):
        return False
    shorter = by_size(tensor.shape)[1:]
    return tensor.cells // max(tensor.shape) <= _LARGEST_RELAXATION and tensor.can_span(shorter)


def _unfolding_bound(tensor: Operand) -> Host:
    """λ² is at most the squared spectral norm of any unfolding.

    The whole spectrum is computed, since Lanczos approaches the largest eigenvalue from below.
    """
    modes, bounds = range(len(tensor.shape)), [np.ones(tensor.members)]
    for mode in modes:
        others = [n for n in modes if n != mode]
        rows = min([mode], others, key=lambda side: math.prod(tensor.shape[n] for n in side))
        size = math.prod(tensor.shape[n] for n in rows)
        if size <= _LARGEST_UNFOLDING and tensor.can_span(rows):
            bounds.append(to_host(eigh(tensor.joint_gram(rows))[0][..., -1]))
    return np.asarray(np.min(bounds, axis=0))


def _relaxation_bound(tensor: Operand) -> Host:
    """λ² ≤ λ_max(M + N) for every N that vanishes on x ⊗ y; the solver only picks a good N."""
    modes = by_size(tensor.shape)[1:]
    matrices = to_host(tensor.joint_gram(modes)).astype(float)
    vanishing = _skew_products(*(tensor.shape[mode] for mode in modes))
    shifted = np.array(
        [m + np.tensordot(_best_shift(m, vanishing), vanishing, 1) for m in matrices]
    )
    return np.asarray(np.linalg.eigvalsh(shifted)[:, -1])


def _skew_products(first: int, second: int) -> Host:
    """A basis of the Kronecker products of two skew-symmetric matrices."""

    def skews(size: int) -> list[Host]:
        pairs = itertools.combinations(np.eye(size), 2)
        return [np.outer(a, b) - np.outer(b, a) for a, b in pairs]

    products = [np.kron(a, b) for a in skews(first) for b in skews(second)]
    return np.reshape(products, (len(products), first * second, first * second))


def _best_shift(matrix: Host, basis: Host) -> Host:
    """Minimise t over (t, c) subject to t I − M − Σ cₖ Nₖ ⪰ 0."""
    clarabel = require("clarabel", extra="certify", purpose="Certifying a small real tensor")
    from scipy import sparse

    # Clarabel wants the upper triangle by columns, with the off-diagonal entries times √2.
    rows, columns = np.tril_indices(len(matrix))
    weights = np.where(rows == columns, 1, math.sqrt(2))
    terms = np.concatenate([-np.eye(len(matrix))[None], basis])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((len(terms), len(terms))),
        np.eye(len(terms))[0],
        sparse.csc_matrix((terms[:, rows, columns] * weights).T),
        -matrix[rows, columns] * weights,
        [clarabel.PSDTriangleConeT(len(matrix))],
        settings,
    ).solve()
    return np.asarray(np.nan_to_num(solution.x[1:], posinf=0, neginf=0))

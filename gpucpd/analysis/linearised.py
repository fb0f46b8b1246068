"""The inverse of the Gauss-Newton matrix JᵀWJ, with the scaling fixed.

Every mode but one has unit columns. That one carries the weights, and its rows are eliminated,
since they meet only through the others (Tichavský, Phan and Koldovský, arXiv:1209.3215).
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpucpd.analysis.spread import Spread
from gpucpd.backend.transfer import Host
from gpucpd.model.algebra import gram, hadamard

Couplings = Callable[[int, int], Host]
"""For two modes, `(I_n, I_m, R, R)`: Σ weight × the other modes' columns, in pairs."""

_MOST_UNKNOWNS, _MOST_COUPLED = 6000, 2**27

# Below this share of the largest, an eigenvalue of the equilibrated matrix is a free direction.
_SINGULAR = 1e-11


class Inverse(NamedTuple):
    spreads: dict[int, Spread]
    """For the modes that move, and noise of variance 1."""
    is_singular: bool


def of_complete(factors: Sequence[Host], moving: Sequence[int], carrier: int) -> Inverse:
    """Outside a factor's span the modes do not meet, so only a core of size R needs inverting."""
    bases, small = zip(*map(np.linalg.qr, factors), strict=True)
    grams, rank = [gram(factor) for factor in factors], factors[0].shape[1]

    def others(*modes: int) -> Host:
        return np.asarray(
            hadamard([np.ones((rank, rank)), *(g for n, g in enumerate(grams) if n not in modes)])
        )

    def couplings(n: int, m: int) -> Host:
        return np.broadcast_to(others(n, m), (len(small[n]), len(small[m]), rank, rank))

    within, is_singular = of_any(small, moving, carrier, couplings)
    spreads = {}
    for n, (own, shared, _) in within.items():
        basis, outside = bases[n], _inverses(others(n))[0].diagonal()
        shared = np.concatenate([shared, np.sqrt(own)[..., None] * np.eye(len(own))[:, None]], 2)
        # A triangle with the same product has only as many columns as the core has rows.
        shared = np.moveaxis(np.linalg.qr(shared.transpose(1, 2, 0))[1], 2, 0)
        beside = np.outer(1 - (basis**2).sum(axis=1), outside)
        spreads[n] = Spread(0 * beside, np.tensordot(basis, shared, 1), beside)
    return Inverse(spreads, is_singular)


def of_any(
    factors: Sequence[Host], moving: Sequence[int], carrier: int, couplings: Couplings
) -> Inverse:
    from scipy.linalg import block_diag

    rest, (rows, rank) = [n for n in moving if n != carrier], factors[carrier].shape
    edges = np.cumsum([0, *(factors[n].size for n in rest)])
    if edges[-1] > _MOST_UNKNOWNS or edges[-1] * rows * rank > _MOST_COUPLED:
        raise ValueError(
            f"linear errors would need a matrix for {edges[-1] + rows * rank} unknowns here, "
            "which is too large; use method='jackknife'"
        )

    def own_rows(n: int) -> Host:
        other = factors[m := (n + 1) % len(factors)]
        return np.asarray(np.einsum("ijrs,jr,js->irs", couplings(n, m), other, other))

    def block(n: int, m: int) -> Host:
        if n == m:
            return np.asarray(block_diag(*own_rows(n)))
        met = np.einsum("ijrs,jr,is->irjs", couplings(n, m), factors[m], factors[n])
        return np.asarray(met.reshape(factors[n].size, -1))

    inverses, is_singular = _inverses(own_rows(carrier))
    own = np.diagonal(inverses, axis1=1, axis2=2)
    if not rest:
        return Inverse({carrier: Spread(own, np.zeros((rows, rank, 0)))}, is_singular)
    border = np.hstack([block(carrier, m) for m in rest])
    response = (inverses @ border.reshape(rows, rank, -1)).reshape(border.shape)
    schur = np.block([[block(n, m) for m in rest] for n in rest])
    diagonal = schur.diagonal().copy()
    schur -= border.T @ response

    # A column's growing, which the carrier makes up for, is a null vector of the complement.
    growth = block_diag(*((factors[n][..., None] * np.eye(rank)).reshape(-1, rank) for n in rest))
    stiffness = (growth**2).T @ diagonal
    root, is_loose = _inverse_root(schur + (growth * stiffness) @ growth.T, diagonal)
    root -= growth @ (growth.T @ root)
    spreads = {carrier: Spread(own, -(response @ root).reshape(rows, rank, -1))}
    for n, (first, stop) in zip(rest, itertools.pairwise(edges), strict=True):
        spreads[n] = Spread(0 * factors[n], root[first:stop].reshape(*factors[n].shape, -1))
    return Inverse(spreads, is_singular or is_loose)


def _inverses(matrices: Host) -> tuple[Host, bool]:
    root, is_singular = _inverse_root(matrices, np.diagonal(matrices, axis1=-2, axis2=-1))
    return root @ root.mT, is_singular


def _inverse_root(matrices: Host, diagonal: Host) -> tuple[Host, bool]:
    """F with F Fᵀ the inverse, and whether there is none, on the scale of this diagonal.

    What no cell depends on gets zeros.
    """
    is_used = diagonal > 0
    scale = (is_used / np.sqrt(np.where(is_used, diagonal, 1)))[..., None]
    unused = ~is_used[..., None] * np.eye(diagonal.shape[-1])
    values, vectors = np.linalg.eigh(scale * matrices * scale.mT + unused)
    root = scale * vectors / np.sqrt(np.maximum(values, _SINGULAR))[..., None, :]
    return root, bool((values < _SINGULAR).any())

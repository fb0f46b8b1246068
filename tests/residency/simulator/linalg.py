"""Factorisations that fail as cuSOLVER's do: in silence."""

import math

import numpy as np

from tests.residency.simulator.machine import Violation, machine

JUNK = 1e30
"""What a failed solve returns. It is finite, so that looking for NaN does not find it."""

_LARGEST_BATCHED_SOLVE, _LARGEST_BATCHED_EIGH = 256, 32


def _matrices(a):
    return math.prod(a.shape[:-2])


def solve(a, b):
    if a.shape[:-1] != b.shape[:-1]:
        raise Violation("solve does not broadcast")
    if a.shape[-1] > _LARGEST_BATCHED_SOLVE and _matrices(a) > 1:
        raise Violation("solve loops over this stack in Python")
    failed = ~np.isfinite(np.linalg.slogdet(a).logabsdet)[..., None, None]
    solution = np.linalg.solve(np.where(failed, np.eye(a.shape[-1], dtype=a.dtype), a), b)
    return np.where(failed, JUNK, solution)


def inv(a):
    if machine.libraries_missing:
        raise ImportError("libcusolver.so.11: cannot open shared object file")
    return solve(a, np.broadcast_to(np.eye(a.shape[-1], dtype=a.dtype), a.shape))


def cholesky(a):
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        return np.full_like(a, JUNK)


def eigh(a):
    if a.ndim > 2 and a.shape[-1] > _LARGEST_BATCHED_EIGH:
        raise Violation(f"batched eigh is unreliable at {a.shape[-1]} rows")
    if _matrices(a) > machine.eigh_limit:
        raise Violation(f"the workspace of eigh overflows on {_matrices(a)} matrices")
    failed = ~(np.isfinite(a).all(axis=(-2, -1)) & a.any(axis=(-2, -1)))[..., None, None]
    values, vectors = np.linalg.eigh(np.where(failed, 0, a))
    return np.where(failed[..., 0], np.nan, values), np.where(failed, np.nan, vectors)


def qr(a, mode="reduced"):
    machine.operations += _matrices(a) - 1  # one call of cuSOLVER for each
    return tuple(np.linalg.qr(a, mode))

"""Polynomials as lists of coefficient arrays, the constant first."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from gpucpd.backend.arrays import Array
from gpucpd.backend.transfer import Host

B = TypeVar("B")


def multiply(p: Sequence[Array], q: Sequence[B], times: Callable[[Array, B], Array]) -> list[Array]:
    """The product of two polynomials whose coefficients multiply by `times`."""
    product: dict[int, Array] = {}
    for i, a in enumerate(p):
        for j, b in enumerate(q):
            term = times(a, b)
            product[i + j] = product[i + j] + term if i + j in product else term
    return list(product.values())


def global_minimiser(coefficients: Host) -> Host:
    """Where real polynomials, bounded below and with coefficients along the last axis, are least.

    The minimiser is a root of the derivative. The companion matrix is that of the reversed
    derivative, with roots 1/μ, because the leading coefficient may vanish; the slope at 0
    vanishes only at a stationary point, which is left where it is.
    """
    c = np.nan_to_num(coefficients.astype(np.float64), posinf=0, neginf=0)
    degree = c.shape[-1] - 1
    slope = c[..., 1:] * np.arange(1, degree + 1)
    moves = np.abs(slope[..., :1]) > 1e-100 * np.abs(slope).max(axis=-1, keepdims=True)
    companion = np.zeros((*c.shape[:-1], degree - 1, degree - 1)) + np.eye(degree - 1, k=-1)
    companion[..., 0, :] = -slope[..., 1:] / np.where(moves, slope[..., :1], np.inf)
    with np.errstate(all="ignore"):
        roots = (1 / np.linalg.eigvals(companion).astype(complex)).real
        candidates = np.concatenate([np.zeros_like(roots[..., :1]), roots], axis=-1)
        powers = candidates[..., None] ** np.arange(1, degree + 1)
        terms = powers * c[..., None, 1:]
        # Far from 0 the terms cancel, and a gain within their rounding is no gain.
        rounding = degree * np.finfo(coefficients.dtype).eps * np.abs(terms).sum(axis=-1)
        gains = terms.sum(axis=-1) + rounding
    best = np.argmin(np.where(np.isfinite(gains), gains, np.inf), axis=-1)
    return np.take_along_axis(candidates, best[..., None], axis=-1)[..., 0]

"""Dominant eigenvectors and singular vectors by truncated Lanczos.

Vectors lie along the last axis, and all leading axes are independent problems.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpucpd.backend.arrays import (
    Array,
    adjoint,
    conj,
    device_of,
    epsilon,
    namespace,
    on_host,
    real,
    tiny,
    zeros,
)
from gpucpd.linalg.small import eigh, norm, unit

EIGH_SIZE = 64
"""Matrices up to this size go straight to `eigh`, which costs them less than Lanczos does."""

_STEPS_BETWEEN_LOOKS = 8


class Hermitian(NamedTuple):
    """A positive semidefinite matrix known by its products with vectors."""

    times: Callable[[Array], Array]
    origin: Array
    """The zero vectors of its space, which carry the shape, type and device."""
    rank: int
    """An upper bound."""


def times(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def dominant_eigenvector(
    matrix: Array | Hermitian, start: Array | None = None, steps: int | None = None
) -> Array:
    """The unit eigenvector of the largest eigenvalue of a positive semidefinite matrix."""
    if isinstance(matrix, Hermitian):
        return lanczos(matrix, start, steps)
    size = matrix.shape[-1]
    if size <= EIGH_SIZE:
        return eigh(matrix)[1][..., -1]
    origin = zeros(matrix.shape[:-1], matrix)
    return lanczos(Hermitian(lambda v: times(matrix, v), origin, size), start, steps)


def dominant_pair(
    matrix: Array, start: Array | None = None, steps: int | None = None
) -> tuple[Array, Array]:
    """The best rank-1 approximation u sᵀ of a matrix: `u` has length 1, `s` the singular value.

    `start` is a guess at `u`; however few the steps, the result is no worse than it.
    """
    rows, columns = matrix.shape[-2:]
    if rows <= min(columns, EIGH_SIZE):
        u = dominant_eigenvector(matrix @ adjoint(matrix))
    elif columns <= EIGH_SIZE:
        u = unit(times(matrix, dominant_eigenvector(adjoint(matrix) @ matrix)))
    else:

        def gram_times(v: Array) -> Array:
            return (matrix @ adjoint(conj(v)[..., None, :] @ matrix))[..., 0]

        origin = zeros(matrix.shape[:-1], matrix)
        u = lanczos(Hermitian(gram_times, origin, min(rows, columns)), start, steps)
    return u, (conj(u)[..., None, :] @ matrix)[..., 0, :]


def default_steps(size: int) -> int:
    """Enough for the hardest common case, the edge of a random spectrum."""
    return round(16 + 10 * math.cbrt(size))


def lanczos(matrix: Hermitian, start: Array | None = None, steps: int | None = None) -> Array:
    """The dominant Ritz vector of a Krylov space grown from `start`, fully reorthogonalised.

    The number of steps is fixed beforehand, so nothing is read back from a device. NumPy has no
    device to wait for, and stops early once the vector is right to rounding.
    """
    origin = matrix.origin
    xp, eps = namespace(origin), epsilon(origin)
    *lead, size = origin.shape
    length = min(steps or default_steps(size), size, matrix.rank + 2)

    # Windows on a chirp are vectors without pattern, and need no random numbers from the host.
    index = xp.arange(1, size + length + 1, dtype=real(origin).dtype, device=device_of(origin))
    chirp = xp.astype(xp.sin(index * index), origin.dtype)
    w = origin if start is None else unit(start)
    if steps is None:  # a start may be orthogonal to the answer
        w = w + eps**0.5 * chirp[:size]

    basis, images = (zeros((*lead, length, size), origin) for _ in range(2))
    for j in range(length):
        basis[..., j, :] = v = _next_direction(w, chirp[j : j + size], basis[..., : max(j, 1), :])
        images[..., j, :] = w = matrix.times(v)
        if on_host(w) and (j + 1) % _STEPS_BETWEEN_LOOKS == 0:
            vector, residual = _ritz(basis[..., : j + 1, :], images[..., : j + 1, :])
            if residual().max() <= 32 * eps:
                return vector
    return _ritz(basis, images)[0]


def _next_direction(w: Array, spare: Array, basis: Array) -> Array:
    """The part of `w` outside the basis, at length 1; that of `spare` if `w` has none left.

    That is breakdown: the space has become invariant, and what remains of `w` is rounding.
    """
    xp = namespace(w)
    both = xp.stack([w, xp.broadcast_to(spare, w.shape)], axis=-2)
    for _ in range(2):
        both = both - conj(conj(both) @ basis.mT) @ basis
    lengths = norm(both)[..., None]
    both = both / (lengths + tiny(w))
    alive = lengths[..., 0, :] > 256 * epsilon(w) * norm(w)[..., None] + tiny(w) ** 0.45
    return xp.where(alive, both[..., 0, :], both[..., 1, :])


def _ritz(basis: Array, images: Array) -> tuple[Array, Callable[[], Array]]:
    """The dominant Ritz vector, and a function for its relative residual."""
    values, vectors = eigh(conj(basis) @ images.mT)
    value, mixture = values[..., -1:], vectors[..., -1][..., None, :]
    vector = (mixture @ basis)[..., 0, :]

    def residual() -> Array:
        return norm((mixture @ images)[..., 0, :] - value * vector) / (value[..., 0] + tiny(value))

    return vector, residual

"""Dominant eigenvectors and singular vectors by truncated Lanczos.

Vectors lie along the last axis, and all leading axes are independent problems. Each step is some
twenty launches on a device, so there a matrix of modest size is first raised to a power.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from gpucpd.backend.arrays import (
    Array,
    adjoint,
    at_least,
    conj,
    device_of,
    epsilon,
    identity,
    namespace,
    on_host,
    packed,
    real,
    tiny,
    zeros,
)
from gpucpd.linalg.small import eigh, norm, unit

EIGH_SIZE = 64
"""Matrices up to this size go straight to `eigh`, which costs them less than Lanczos does."""

_STEPS_BETWEEN_LOOKS = 8

# On a device, squaring a matrix up to this size should cost less than the steps that it saves.
_SQUARING_SIZE = 512


class Hermitian(NamedTuple):
    """A positive semidefinite matrix known by its products with vectors."""

    times: Callable[[Array], Array]
    origin: Array
    """The zero vectors of its space, which carry the shape, type and device."""
    rank: int
    """An upper bound."""
    power: int = 1
    """The power to which it has been raised, which widens its gaps."""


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
    origin, power = zeros(matrix.shape[:-1], matrix), 1
    if _worth_squaring(matrix, size, steps):
        matrix, power = _eighth_power(_eighth_power(_lowered(matrix))), 64
    return lanczos(Hermitian(partial(times, matrix), origin, size, power), start, steps)


def dominant_pair(
    matrix: Array, start: Array | None = None, steps: int | None = None
) -> tuple[Array, Array]:
    """The best rank-1 approximation u sᵀ of a matrix: `u` has length 1, `s` the singular value.

    `start` is a guess at `u`; however few the steps, the result is no worse than it.
    """
    matrix, (rows, columns) = packed(matrix), matrix.shape[-2:]
    shorter = min(rows, columns)
    explicit = shorter <= EIGH_SIZE or _worth_squaring(matrix, shorter, steps)
    if explicit and rows <= columns:
        u = _generic_dominant(matrix @ adjoint(matrix), start)
    elif explicit:
        u = unit(times(matrix, _generic_dominant(adjoint(matrix) @ matrix)))
    else:

        def gram_times(v: Array) -> Array:
            return (matrix @ adjoint(conj(v)[..., None, :] @ matrix))[..., 0]

        origin = zeros(matrix.shape[:-1], matrix)
        u = lanczos(Hermitian(gram_times, origin, shorter), start, steps)
    return u, (conj(u)[..., None, :] @ matrix)[..., 0, :]


def _generic_dominant(gram: Array, start: Array | None = None) -> Array:
    """A dominant eigenvector that mixes any tied ones, as Lanczos does by itself.

    Among ties `eigh` picks a basis vector, which leaves a sparse tensor's fit on a saddle.
    """
    if gram.shape[-1] > EIGH_SIZE:
        return dominant_eigenvector(gram, start)
    xp, (values, vectors) = namespace(gram), eigh(gram)
    tied = values[..., -1:] - values <= 4 * epsilon(gram) * xp.abs(values)
    shares = xp.arange(1, gram.shape[-1] + 1, dtype=values.dtype, device=device_of(gram))
    return unit(times(vectors, shares * xp.astype(tied, gram.dtype)))


def _worth_squaring(matrix: Array, size: int, steps: int | None) -> bool:
    return steps is None and size <= _SQUARING_SIZE and not on_host(matrix)


def _frobenius(matrix: Array) -> Array:
    return norm(namespace(matrix).reshape(matrix, (*matrix.shape[:-2], 1, 1, -1)))


def _lowered(matrix: Array) -> Array:
    """Less a lower bound on its eigenvalues: powers do not part a spectrum far from zero."""
    xp, eye = namespace(matrix), identity(matrix.shape[-1], matrix)
    mean = xp.mean(real(xp.linalg.diagonal(matrix)), axis=-1)[..., None, None]
    return matrix - at_least(mean - _frobenius(matrix - mean * eye), 0.0) * eye


def _eighth_power(matrix: Array) -> Array:
    """Up to a factor that keeps it from overflow and underflow."""
    matrix = matrix / (_frobenius(matrix) + tiny(matrix) ** 0.45)
    for _ in range(3):
        matrix = matrix @ matrix
    return matrix


def default_steps(size: int, power: int = 1) -> int:
    """Enough for the hardest common case, the edge of a random spectrum: they go as 1/√gap."""
    return round(4 + (12 + 10 * math.cbrt(size)) / math.sqrt(power))


def lanczos(matrix: Hermitian, start: Array | None = None, steps: int | None = None) -> Array:
    """The dominant Ritz vector of a Krylov space grown from `start`, fully reorthogonalised.

    The number of steps is fixed beforehand, so nothing is read back from a device. NumPy has no
    device to wait for, and stops early once the vector is right to rounding.
    """
    origin = matrix.origin
    xp, eps = namespace(origin), epsilon(origin)
    *lead, size = origin.shape
    wanted = steps or default_steps(min(size, matrix.rank), matrix.power)
    length = min(wanted, size, matrix.rank + 2)

    # Windows on a chirp are vectors without pattern, and need no random numbers from the host.
    index = xp.arange(1, size + length + 1, dtype=real(origin).dtype, device=device_of(origin))
    chirp = xp.astype(xp.sin(index * index), origin.dtype)
    w = origin if start is None else unit(start)
    if steps is None:  # a start may be orthogonal to the answer
        w = w + eps**0.5 * chirp[:size]

    basis, images = (zeros((*lead, length, size), origin) for _ in range(2))
    for j in range(length):
        # A device takes the zero rows too, as it would have to copy a part of the basis.
        so_far = basis[..., : max(j, 1), :] if on_host(w) else basis
        basis[..., j, :] = v = _next_direction(w, chirp[j : j + size], so_far)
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
    transposed = packed(basis.mT)
    for _ in range(2):
        both = both - conj(conj(both) @ transposed) @ basis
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

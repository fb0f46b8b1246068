"""Dominant eigenvectors and singular vectors by truncated Lanczos.

Vectors lie along the last axis, and all leading axes are independent problems. Each step is some
twenty launches on a device, so there a matrix of modest size is squared again and again instead.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from gpucpd.backend.arrays import (
    Array,
    adjoint,
    conj,
    device_of,
    epsilon,
    identity,
    is_double,
    namespace,
    on_host,
    packed,
    tiny,
    zeros,
)
from gpucpd.backend.transfer import Place
from gpucpd.linalg.small import BATCHED_EIGH_SIZE, eigh, eigh_loops, norm, patternless, unit

EIGH_SIZE = 64
"""Matrices up to this size go straight to `eigh`, which costs them less than Lanczos does."""

_STEPS_BETWEEN_LOOKS = 8

# Up to these sizes the squarings should cost less than the calls that Lanczos makes: on an
# accelerator, and in a library other than NumPy on the CPU.
_SQUARING_SIZE, _CPU_SQUARING_SIZE = 512, 160

_SQUARING_ROUNDS = 6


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
    if _suits_eigh(matrix):
        return eigh(matrix)[1][..., -1]
    if steps is None and _worth_squaring(matrix, size):
        return _by_squaring(matrix, start)
    origin = zeros(matrix.shape[:-1], matrix)
    return lanczos(Hermitian(partial(times, matrix), origin, size), start, steps)


def dominant_pair(
    matrix: Array, start: Array | None = None, steps: int | None = None
) -> tuple[Array, Array]:
    """The best rank-1 approximation u sᵀ of a matrix: `u` has length 1, `s` the singular value.

    `start` is a guess at `u`. With `steps`, all but a small matrix get only that many steps of
    the power method from it; however few they are, the result is no worse than the guess.
    """
    matrix, (rows, columns) = packed(matrix), matrix.shape[-2:]
    shorter = min(rows, columns)
    explicit = shorter <= EIGH_SIZE or _worth_squaring(matrix, shorter)

    if steps and start is not None and shorter > BATCHED_EIGH_SIZE:
        u = _by_power_steps(matrix, start, steps)
    elif explicit and rows <= columns:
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
    if not _suits_eigh(gram):
        return dominant_eigenvector(gram, start)
    xp, (values, vectors) = namespace(gram), eigh(gram)
    tied = values[..., -1:] - values <= 4 * epsilon(gram) * xp.abs(values)
    shares = xp.arange(1, gram.shape[-1] + 1, dtype=values.dtype, device=device_of(gram))
    return unit(times(vectors, shares * xp.astype(tied, gram.dtype)))


def _suits_eigh(matrix: Array) -> bool:
    return matrix.shape[-1] <= EIGH_SIZE and not eigh_loops(matrix)


def _worth_squaring(matrix: Array, size: int) -> bool:
    if on_host(matrix):
        return False
    return size <= (_CPU_SQUARING_SIZE if Place.of(matrix).is_cpu else _SQUARING_SIZE)


def _by_power_steps(matrix: Array, start: Array, steps: int) -> Array:
    """A step is a quarter of the calls of Lanczos's, and none lowers the Rayleigh quotient."""
    u, conjugate = packed(start), conj(matrix)

    def gram_times(v: Array) -> Array:
        return (matrix @ (v[..., None, :] @ conjugate).mT)[..., 0]

    for _ in range(steps - 1):
        u = unit(gram_times(u))
    # The trace that is added gives a zero matrix a unit vector too.
    return unit(gram_times(u) + tiny(u) ** 0.48)


def _by_squaring(matrix: Array, start: Array | None = None) -> Array:
    """The power 2³⁶, or 2¹⁸ in single precision, parts eigenvalues that differ by √eps."""
    xp, (*lead, size, _) = namespace(matrix), matrix.shape
    power = matrix + tiny(matrix) ** 0.45 * identity(size, matrix)  # zero becomes the identity
    for _ in range(_SQUARING_ROUNDS):
        power = xp.reshape(unit(xp.reshape(power, (*lead, size * size))), matrix.shape)
        # From norm 1, this many squarings cannot underflow.
        for _ in range(6 if is_double(matrix) else 3):
            power = power @ power
    v = patternless(size, matrix)
    if start is not None:  # it chooses among tied vectors, but may be orthogonal to them all
        v = unit(start) + epsilon(matrix) ** 0.5 * v
    return unit(times(power, unit(times(power, v))))


def default_steps(size: int) -> int:
    """Enough for the hardest common case, the edge of a random spectrum: they go as 1/√gap."""
    return round(16 + 10 * math.cbrt(size))


def lanczos(matrix: Hermitian, start: Array | None = None, steps: int | None = None) -> Array:
    """The dominant Ritz vector of a Krylov space grown from `start`, fully reorthogonalised.

    The number of steps is fixed beforehand, so nothing is read back from a device. NumPy has no
    device to wait for, and stops early once the vector is right to rounding.
    """
    origin = matrix.origin
    eps = epsilon(origin)
    *lead, size = origin.shape
    wanted = steps or default_steps(min(size, matrix.rank))
    length = min(wanted, size, matrix.rank + 2)

    chirp = patternless(size + length, origin)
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
            if residual.max() <= 32 * eps:
                return vector
    projected = conj(basis) @ images.mT
    mixture = _by_squaring(projected) if eigh_loops(projected) else eigh(projected)[1][..., -1]
    return (mixture[..., None, :] @ basis)[..., 0, :]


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


def _ritz(basis: Array, images: Array) -> tuple[Array, Array]:
    """The dominant Ritz vector, and its relative residual."""
    values, vectors = eigh(conj(basis) @ images.mT)
    value, mixture = values[..., -1:], vectors[..., -1][..., None, :]
    vector, image = ((mixture @ rows)[..., 0, :] for rows in (basis, images))
    return vector, norm(image - value * vector) / (value[..., 0] + tiny(value))

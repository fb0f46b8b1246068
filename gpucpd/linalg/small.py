"""Norms and regularised solves that stay finite on singular input."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from gpucpd.backend.arrays import (
    Array,
    DType,
    adjoint,
    at_least,
    conj,
    device_of,
    epsilon,
    identity,
    is_double,
    namespace,
    on_host,
    packed,
    real,
    sum_squares,
    tiny,
)
from gpucpd.backend.factorisations import factorise
from gpucpd.backend.transfer import Place

LinearMap = Callable[[Array], Array]

# The workspace of cuSOLVER's batched eigh overflows 32 bits near two million 4×4 matrices, so one
# call takes this many cells at most, with every matrix counted as 32×32 at least.
_EIGH_CELLS = 2**26

BATCHED_EIGH_SIZE = 32
"""Above this size cuSOLVER's batched eigh is reported to be slow, and at times wrong."""

# Above this size CuPy solves a stack in a loop too.
_BATCHED_SOLVE_SIZE = 256


# Up to this size, making the terms that damp a matrix costs as much as inverting it.
_LARGEST_KEPT = 256

# Above this size the host inverts a matrix sooner by halves.
_LARGEST_BLOCK = 40


def norm(vectors: Array) -> Array:
    """Euclidean length along the last axis."""
    xp = namespace(vectors)
    if on_host(vectors):
        return xp.sqrt(sum_squares(vectors))
    return xp.linalg.vector_norm(vectors, axis=-1)


def unit(vectors: Array) -> Array:
    """Vectors along the last axis at length 1; zero vectors stay zero."""
    return vectors / (norm(vectors)[..., None] + tiny(vectors))


def dot(a: Array, b: Array) -> Array:
    """Re⟨a, b⟩ along the last axis."""
    xp = namespace(a)
    return real(xp.vecdot(a, b) if on_host(a) else xp.sum(conj(a) * b, axis=-1))


def patternless(length: int, like: Array) -> Array:
    """A chirp: its windows serve as random vectors, and need no upload from the host."""
    xp = namespace(like)
    index = xp.arange(1, length + 1, dtype=real(like).dtype, device=device_of(like))
    return xp.astype(xp.sin(index * index), like.dtype, copy=False)


def solve(matrix: Array, right: Array) -> Array:
    """X with `matrix` X = `right`, which is `(..., n, k)` with the same leading axes.

    A singular matrix gives junk or NaN, and spoils no other; Gauss-Newton refuses such a step.
    """
    return factorise("solve", matrix, right)


def damped_inverse(gram: Array, damping: Array | float = 0.0) -> Array:
    """(G + λI)⁻¹ for positive semidefinite G, with λ raised to where rounding cannot undo it.

    A GPU does not report a singular matrix, so none may reach the solver.
    """
    xp = namespace(gram)
    shift = 8 * epsilon(gram) * real(xp.linalg.trace(gram)) + (tiny(gram) ** 0.25 + damping)
    return factorise("inv", gram + shift[..., None, None] * identity(gram.shape[-1], gram))


def equilibrated_inverse(gram: Array, damping: float = 0.0) -> Array:
    """(G + λ diag G)⁻¹, likewise, which treats long and short columns alike."""
    size = gram.shape[-1]
    if on_host(gram) and size <= _LARGEST_KEPT:
        scale, floor = _kept_damping(size, gram.dtype, damping)
    else:
        scale, floor = _damping(identity(size, gram), damping)
    damped = gram * scale + floor
    if on_host(gram) and size > _LARGEST_BLOCK and not is_double(gram):
        return _inverse_by_blocks(damped.astype(np.result_type(damped, float))).astype(gram.dtype)
    return factorise("inv", damped)


def _inverse_by_blocks(matrix: Array) -> Array:
    """Of a positive definite matrix, by Schur complements: products, at five times LAPACK's speed.

    It squares the condition number, which double precision can bear if the matrix was single.
    """
    if (size := matrix.shape[-1]) <= _LARGEST_BLOCK:
        return np.linalg.inv(matrix)
    a, b, inverse = slice(size // 2), slice(size // 2, size), np.empty_like(matrix)
    first = _inverse_by_blocks(matrix[..., a, a])
    solved = first @ matrix[..., a, b]
    inverse[..., b, b] = second = _inverse_by_blocks(matrix[..., b, b] - matrix[..., b, a] @ solved)
    inverse[..., a, b] = corner = -solved @ second
    inverse[..., b, a] = adjoint(corner)
    inverse[..., a, a] = first - corner @ adjoint(solved)
    return inverse


def _damping(eye: Array, damping: float) -> tuple[Array, Array]:
    share = damping + 8 * epsilon(eye) * math.sqrt(eye.shape[-1])
    return 1 + share * eye, tiny(eye) ** 0.25 * eye


@lru_cache(maxsize=4)
def _kept_damping(size: int, dtype: DType, damping: float) -> tuple[Array, Array]:
    return _damping(np.eye(size, dtype=dtype), damping)


def _is_stack_on_gpu(matrices: Array) -> bool:
    return (
        not on_host(matrices) and math.prod(matrices.shape[:-2]) > 1 and Place.of(matrices).is_gpu
    )


def eigh_loops(hermitian: Array) -> bool:
    """Whether `eigh` would take a call for each matrix of this stack."""
    return bool(hermitian.shape[-1] > BATCHED_EIGH_SIZE and _is_stack_on_gpu(hermitian))


def eigh(hermitian: Array) -> tuple[Array, Array]:
    """Eigenvalues, ascending, and eigenvectors."""
    xp, shape = namespace(hermitian), hermitian.shape
    if on_host(hermitian):
        values, vectors = xp.linalg.eigh(hermitian)
        return values, vectors

    # cuSOLVER can return NaN for a zero matrix, so a shift far below rounding keeps it from one.
    size, count = shape[-1], math.prod(shape[:-2])
    shifted = hermitian + tiny(hermitian) ** 0.5 * identity(size, hermitian)
    stack = xp.reshape(shifted, (count, size, size))
    most = 1 if eigh_loops(hermitian) else max(_EIGH_CELLS // max(size, 32) ** 2, 1)

    def part(first: int) -> tuple[Array, Array]:
        # Any stack, even of one, goes to CuPy's Jacobi solver, which is meant for small matrices.
        stop = min(first + most, count)
        if stop - first > 1:
            values, vectors = factorise("eigh", stack[first:stop, ...])
            return values, vectors
        values, vectors = factorise("eigh", stack[first, ...])
        return values[None, ...], vectors[None, ...]

    parts = [part(first) for first in range(0, count, most)]
    values, vectors = map(xp.concat, zip(*parts, strict=True)) if count > most else parts[0]
    return xp.reshape(values, shape[:-1]), xp.reshape(vectors, shape)


def square_root(gram: Array) -> Array:
    """A matrix L with L Lᴴ = G, for positive semidefinite G."""
    values, vectors = eigh(gram)
    return vectors * namespace(gram).sqrt(at_least(values, 0.0))[..., None, :]


def orthonormal(columns: Array) -> Array:
    """An orthonormal basis that contains the columns, complete even if they are dependent."""
    # There a stack's QR is a loop over its matrices.
    if _is_stack_on_gpu(columns) and min(columns.shape[-2:]) <= _BATCHED_SOLVE_SIZE:
        return _by_cholesky(columns[..., : columns.shape[-2]].mT).mT
    return factorise("qr", columns)[0]


def _by_cholesky(rows: Array) -> Array:
    """Orthonormal rows with the same nested spans, by shifted Cholesky QR.

    A trace of noise makes dependent rows independent. A shift that covers the rounding of the Gram
    matrix keeps its factorisation from failing, and each round with it raises the small singular
    values by 1/√shift. Once all are near 1, a round without it finishes.
    """
    xp, eps, (count, length) = namespace(rows), epsilon(rows), rows.shape[-2:]
    noise = xp.reshape(patternless(count * length, rows), (count, length))
    # Twice, as the first length of a faint row may have underflowed.
    rows = unit(unit(packed(rows))) + 8 * eps / math.sqrt(length) * noise
    shift = min(eps * count * (4 + math.sqrt(length) / 4), 0.01)
    least = eps / (100 * count)
    shifted = shift * identity(count, rows)
    for _ in range(math.ceil(2 * math.log(least) / math.log(shift))):
        rows = solve(factorise("cholesky", rows @ adjoint(rows) + shifted), rows)
    return solve(factorise("cholesky", rows @ adjoint(rows)), rows)


def leading_subspace(matrix: Array, start: Array, steps: int) -> Array:
    """An orthonormal basis near the leading left singular vectors, by subspace iteration.

    The Gram matrix is never formed, so singular values down to rounding are told apart. The thin
    matrix stays on the left of both products, where BLAS is fastest.
    """
    basis = start
    for _ in range(steps):
        basis = orthonormal((conj(adjoint(basis) @ matrix) @ matrix.mT).mT)
    return basis


def conjugate_gradient(apply: LinearMap, precondition: LinearMap, b: Array, steps: int) -> Array:
    """`steps` iterations of preconditioned CG on A x = b, for vectors along the last axis."""
    xp = namespace(b)
    residual, direction = b, precondition(b)
    energy = dot(residual, direction)
    # Once solved, the quotients below are of rounding noise; this makes them vanish instead.
    guard = epsilon(b) ** 2 * energy + tiny(b)
    x = xp.zeros_like(b)
    for step in range(steps):
        image = apply(direction)
        length = (energy / (xp.abs(dot(direction, image)) + guard))[..., None]
        x += length * direction
        if step == steps - 1:
            break
        residual = residual - length * image
        preconditioned = precondition(residual)
        energy, previous = dot(residual, preconditioned), energy
        direction = preconditioned + (energy / (previous + guard))[..., None] * direction
    return x

"""Norms and regularised solves that stay finite on singular input."""

import math
from collections.abc import Callable

from gpucpd.backend.arrays import (
    Array,
    adjoint,
    at_least,
    conj,
    epsilon,
    identity,
    namespace,
    on_host,
    real,
    sum_squares,
    tiny,
)

LinearMap = Callable[[Array], Array]

# The workspace of cuSOLVER's batched eigh overflows 32 bits near two million 4×4 matrices, so one
# call takes this many cells at most, with every matrix counted as 32×32 at least.
_EIGH_CELLS = 2**26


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


def damped_inverse(gram: Array, damping: Array | float = 0.0) -> Array:
    """(G + λI)⁻¹ for positive semidefinite G, with λ raised to where rounding cannot undo it.

    A GPU does not report a singular matrix, so none may reach the solver.
    """
    xp = namespace(gram)
    shift = 8 * epsilon(gram) * real(xp.linalg.trace(gram)) + (tiny(gram) ** 0.25 + damping)
    return xp.linalg.inv(gram + shift[..., None, None] * identity(gram.shape[-1], gram))


def eigh(hermitian: Array) -> tuple[Array, Array]:
    """Eigenvalues, ascending, and eigenvectors."""
    xp, shape = namespace(hermitian), hermitian.shape
    if on_host(hermitian):
        values, vectors = xp.linalg.eigh(hermitian)
        return values, vectors

    # cuSOLVER can return NaN for a zero matrix, so a shift far below rounding keeps it from one.
    size, count = shape[-1], math.prod(shape[:-2])
    shifted = hermitian + tiny(hermitian) ** 0.5 * identity(size, hermitian)
    # Any stack, even of one, goes to CuPy's Jacobi solver, which is meant for small matrices.
    stack = xp.reshape(shifted, (count, size, size) if count > 1 else (size, size))
    most = max(_EIGH_CELLS // max(size, 32) ** 2, 1)
    if count <= most:
        values, vectors = xp.linalg.eigh(stack)
    else:
        parts = (
            xp.linalg.eigh(stack[k : min(k + most, count), ...]) for k in range(0, count, most)
        )
        values, vectors = map(xp.concat, zip(*parts, strict=True))
    return xp.reshape(values, shape[:-1]), xp.reshape(vectors, shape)


def square_root(gram: Array) -> Array:
    """A matrix L with L Lᴴ = G, for positive semidefinite G."""
    values, vectors = eigh(gram)
    return vectors * namespace(gram).sqrt(at_least(values, 0.0))[..., None, :]


def orthonormal(columns: Array) -> Array:
    """An orthonormal basis that contains the columns, complete even if they are dependent."""
    return namespace(columns).linalg.qr(columns)[0]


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

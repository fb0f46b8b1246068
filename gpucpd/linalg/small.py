"""Norms and regularised solves that stay finite on singular input."""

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
    floor = 8 * epsilon(gram) * real(xp.linalg.trace(gram)) + tiny(gram) ** 0.25
    return xp.linalg.inv(gram + (floor + damping)[..., None, None] * identity(gram.shape[-1], gram))


def eigh(hermitian: Array) -> tuple[Array, Array]:
    """Eigenvalues, ascending, and eigenvectors.

    cuSOLVER can return NaN for a zero matrix, so a shift far below rounding keeps it from one.
    """
    if not on_host(hermitian):
        hermitian = hermitian + tiny(hermitian) ** 0.5 * identity(hermitian.shape[-1], hermitian)
    values, vectors = namespace(hermitian).linalg.eigh(hermitian)
    return values, vectors


def square_root(gram: Array) -> Array:
    """A matrix L with L Lᴴ = G, for positive semidefinite G."""
    values, vectors = eigh(gram)
    return vectors * namespace(gram).sqrt(at_least(values, 0.0))[..., None, :]


def orthonormal(columns: Array) -> Array:
    """An orthonormal basis that contains the columns, complete even if they are dependent."""
    return namespace(columns).linalg.qr(columns)[0]


def leading_subspace(matrix: Array, start: Array, steps: int) -> Array:
    """An orthonormal basis near the leading left singular vectors, by subspace iteration.

    The Gram matrix is never formed, so singular values down to rounding are told apart.
    """
    basis = start
    for _ in range(steps):
        basis = orthonormal(matrix @ adjoint(adjoint(basis) @ matrix))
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

"""The algorithms of arXiv:1508.05273 as printed: dense, column-major and slow.

Nothing here comes from the package. Each departure from the pseudocode is marked.
"""

import itertools
from functools import reduce

import numpy as np
from numpy.linalg import norm
from scipy.linalg import khatri_rao


def vec(array):
    return array.ravel(order="F")


def unfold(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1, order="F")


def outer(vectors):
    return reduce(np.multiply.outer, vectors)


def components(factors):
    return [outer(columns) for columns in zip(*(factor.T for factor in factors), strict=True)]


def full(factors):
    return sum(components(factors))


def first_singular_vectors(matrix):
    u, _, vh = np.linalg.svd(matrix, full_matrices=False)
    return u[:, 0], vh[0].conj()


def projection(tensor, direction):
    return np.vdot(direction, tensor) / np.vdot(direction, direction) * direction


def angle(a, b):
    return np.arccos(min(abs(np.vdot(a, b)) / (norm(a) * norm(b)), 1))


def others_khatri_rao(factors, mode):
    return reduce(khatri_rao, [f for n, f in enumerate(factors) if n != mode][::-1])


def thosvd(tensor):
    u = outer([first_singular_vectors(unfold(tensor, n))[0] for n in range(tensor.ndim)])
    return np.vdot(u, tensor) * u


def seroap_as_printed(tensor):
    """For modes in descending size. From order 4 on, the result is too small."""
    matrices = [unfold(tensor, 0)]
    for size in tensor.shape[1:-1]:
        matrices.append(first_singular_vectors(matrices[-1])[1].reshape(size, -1, order="F"))
    u, v = first_singular_vectors(matrices.pop())
    w = np.kron(v.conj(), u)
    for matrix in reversed(matrices):
        w = vec(np.outer(matrix @ w, w.conj()))
    return w.reshape(tensor.shape, order="F")


def seroap(tensor):
    """Departures: the modes are sorted first, and the scale is the least-squares one."""
    modes = np.argsort([-size for size in tensor.shape], kind="stable")
    printed = seroap_as_printed(tensor.transpose(modes))
    return projection(tensor, printed.transpose(np.argsort(modes)))


def kronecker_terms(matrix, outer_size, inner_size):
    """Pairs (Q, P) whose Kronecker products add up to the matrix."""
    blocks = matrix.reshape(outer_size, inner_size, outer_size, inner_size).transpose(0, 2, 1, 3)
    left, values, right = np.linalg.svd(blocks.reshape(outer_size**2, -1), full_matrices=False)
    q = (left * values).T.reshape(-1, outer_size, outer_size)
    return q, right.reshape(-1, inner_size, inner_size)


def ce(tensor, x):
    """Yield the approximation and both eigenvalues after each iteration from the unit vector x.

    Departures: the model has y*, and Qᵀ stands for Q*, since the SVD's terms need not be Hermitian.
    """
    slices = [vec(tensor[:, :, k]) for k in range(tensor.shape[2])]
    q, p = kronecker_terms(sum(np.outer(t, t.conj()) for t in slices), *tensor.shape[1::-1])
    a = np.einsum("rmn,rlk->mnkl", p, q, optimize=True)
    b = np.einsum("rlk,rmn->klmn", q, p, optimize=True)
    while True:
        values_y, vectors = np.linalg.eigh(b @ x @ x.conj())
        y = vectors[:, -1]
        values_x, vectors = np.linalg.eigh(a @ y @ y.conj())
        x = vectors[:, -1]
        alpha = np.array([np.vdot(np.kron(y.conj(), x), t) for t in slices])
        yield outer([x, y.conj(), alpha]), values_y[-1], values_x[-1]


def als(tensor, factors):
    """Yield the factors after each sweep. Departure: conjugates for complex data."""
    factors = list(factors)
    while True:
        for n in range(tensor.ndim):
            v = np.prod([f.T @ f.conj() for m, f in enumerate(factors) if m != n], axis=0)
            factors[n] = (
                unfold(tensor, n) @ others_khatri_rao(factors, n).conj() @ np.linalg.pinv(v)
            )
        yield list(factors)


def gradient(tensor, factors):
    """Of half the squared error, by mode."""
    residual = full(factors) - tensor
    return [unfold(residual, n) @ others_khatri_rao(factors, n).conj() for n in range(tensor.ndim)]


def error_along(tensor, factors, direction):
    """‖model of `factors + μ direction` − T‖² as a polynomial in μ, from all 2ᴺ dense terms."""
    terms = [-tensor] + [0] * tensor.ndim
    for moved in itertools.product([0, 1], repeat=tensor.ndim):
        chosen = [(factors, direction)[m][n] for n, m in enumerate(moved)]
        terms[sum(moved)] = terms[sum(moved)] + full(chosen)
    coefficients = np.zeros(2 * tensor.ndim + 1)
    for (i, a), (j, b) in itertools.product(enumerate(terms), repeat=2):
        coefficients[i + j] += np.vdot(a, b).real
    return np.polynomial.Polynomial(coefficients)


def cg(tensor, factors):
    """Yield the factors after each step. Departure: β uses the new gradient, and restarts at 0."""
    edges = np.cumsum(tensor.shape)[:-1]
    p = np.vstack(factors)
    g = np.vstack(gradient(tensor, factors))
    d = -g
    while True:
        error = error_along(tensor, np.split(p, edges), np.split(d, edges))
        p = p + min(error.deriv().roots().real, key=error) * d
        g, previous = np.vstack(gradient(tensor, np.split(p, edges))), g
        d = -g + max(np.vdot(g, g - previous).real / norm(previous) ** 2, 0) * d
        yield np.split(p, edges)


def dcpd(tensor, rank, phi):
    """Yield the components X[·, l], the residual E[R, l] and the angles γ[·, l] of each sweep."""
    x, e = [], tensor
    for _ in range(rank):
        x.append(phi(e))
        e = e - x[-1]
    yield list(x), e, None
    while True:
        gamma = []
        for r in range(rank):
            gamma.append(angle(e, x[r]))
            y = x[r] + e
            x[r] = phi(y)
            e = y - x[r]
        yield list(x), e, gamma


def jacobian(factors):
    """Of the model's cells with respect to the factors' entries, both in C order."""
    columns = []
    for n, factor in enumerate(factors):
        for step in np.eye(factor.size).reshape(-1, *factor.shape):
            columns.append(full([*factors[:n], step, *factors[n + 1 :]]).ravel())
    return np.array(columns).T


def first(count, iterations):
    return list(itertools.islice(iterations, count))

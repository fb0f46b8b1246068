"""Lanczos against SciPy's eigsh, and at breakdown."""

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.sparse.linalg import eigsh

from gpucpd.linalg.lanczos import EIGH_SIZE, dominant_eigenvector, dominant_pair
from tests.support import assert_close, normal

SIZE = EIGH_SIZE + 26


def wishart(size, seed, dtype):
    """The largest eigenvalues crowd at the edge of its spectrum, which is the hard case."""
    cells = normal((size, 2 * size), seed, dtype)
    return cells @ cells.conj().T


def with_spectrum(values, dtype):
    basis = np.linalg.qr(normal((SIZE, SIZE), 0, dtype))[0][:, : len(values)]
    return ((basis * values) @ basis.conj().T).astype(dtype), basis


def distance_from_eigsh(matrix, vector):
    expected = eigsh(matrix.astype(np.result_type(matrix, float)), k=1, v0=np.ones(len(matrix)))[1]
    return norm(vector - expected[:, 0] * np.vdot(expected, vector)) + abs(norm(vector) - 1)


@pytest.mark.parametrize("size", [EIGH_SIZE, EIGH_SIZE + 1, 200])
def test_agrees_with_eigsh(backend, size, dtype):
    matrix = wishart(size, 1, dtype)
    vector = backend.get(dominant_eigenvector(backend.put(matrix)))
    assert distance_from_eigsh(matrix, vector) < 1e-8


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision(backend, dtype):
    matrix = wishart(SIZE, 2, dtype)
    vector = backend.get(dominant_eigenvector(backend.put(matrix)))
    assert vector.dtype == dtype
    assert distance_from_eigsh(matrix, vector) < 1e-4


def test_leading_axes_are_independent_problems(backend, dtype):
    matrices = np.array([wishart(SIZE, seed, dtype) * 100.0**-seed for seed in range(6)])
    matrices[4] = 0
    vectors = backend.get(dominant_eigenvector(backend.put(matrices.reshape(2, 3, SIZE, SIZE))))
    for matrix, vector in zip(matrices, vectors.reshape(6, SIZE), strict=True):
        assert norm(vector) == pytest.approx(1)
        assert not matrix.any() or distance_from_eigsh(matrix, vector) < 1e-8


def test_a_warm_start_needs_few_steps(backend, dtype):
    matrix, basis = with_spectrum(np.r_[2, np.linspace(1, 0, SIZE - 1)], dtype)
    start = backend.put(basis[:, 0] + 1e-6 * normal(SIZE, 1, dtype))
    warm, cold = (dominant_eigenvector(backend.put(matrix), s, steps=5) for s in (start, None))
    assert distance_from_eigsh(matrix, backend.get(warm)) < 1e-7
    assert distance_from_eigsh(matrix, backend.get(cold)) > 1e-4


def test_a_start_on_another_eigenvector_is_left(backend, dtype):
    matrix, basis = with_spectrum(np.linspace(1, 0, SIZE) ** 4, dtype)
    vector = dominant_eigenvector(backend.put(matrix), backend.put(basis[:, 1].copy()))
    assert distance_from_eigsh(matrix, backend.get(vector)) < 1e-8


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize(
    "spectrum",
    [[0], [1], [1, 1, 1, 0.5], [1] * SIZE, [1, 1 - 1e-13, 0.3]],
    ids=["zero", "rank 1", "tied", "identity", "nearly tied"],
)
def test_breakdown(backend, spectrum, dtype):
    matrix, _ = with_spectrum(spectrum, dtype)
    vector = backend.get(dominant_eigenvector(backend.put(matrix)))
    slack = 1000 * float(np.finfo(dtype).eps)
    assert norm(vector) == pytest.approx(1, abs=slack)
    assert norm(matrix @ vector - spectrum[0] * vector) < slack


@pytest.mark.parametrize("shape", [(5, 200), (200, 5), (SIZE, 100), (100, SIZE), (1, 1)], ids=str)
def test_dominant_pair_is_the_truncated_svd(backend, shape, dtype):
    matrix = normal(shape, 3, dtype)
    u, s = map(backend.get, dominant_pair(backend.put(matrix)))
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    assert_close(np.outer(u, s), values[0] * np.outer(left[:, 0], right[0]), 1e-8)


@pytest.mark.parametrize("steps", [1, 2, 6])
def test_few_steps_never_lose_to_the_start(backend, steps, dtype):
    matrix = normal((SIZE, SIZE), 4, dtype)
    start = np.linalg.svd(matrix)[0][:, 0] + 0.01 * normal(SIZE, 5, dtype)
    _, s = dominant_pair(backend.put(matrix), backend.put(start), steps)
    assert norm(backend.get(s)) >= norm(start.conj() @ matrix) / norm(start) * (1 - 1e-14)

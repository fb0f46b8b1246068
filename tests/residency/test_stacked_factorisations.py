"""On a GPU a stack is factorised in calls that batch well, to the accuracy of the host's."""

import numpy as np
import pytest

import gpucpd
from gpucpd.linalg import small
from gpucpd.linalg.lanczos import dominant_eigenvector
from tests.residency.simulator.machine import machine
from tests.support import low_rank, normal

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def awkward_columns(length, count, dtype):
    columns, eps = normal((length, count), 1, dtype), np.finfo(dtype).eps
    mixing = np.linalg.qr(normal((count, count), 2, dtype))[0]
    return np.array(
        [
            columns,
            columns * np.geomspace(1e-30, 1e10, count),
            columns * np.geomspace(1, eps, count) @ mixing,
            columns[:, np.arange(count) // 2],
            columns * (np.arange(count) % 2),
            np.zeros_like(columns),
            np.ones_like(columns),
            np.eye(length, 1) * np.ones(count),
        ],
        dtype,
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (3, 7), (26, 7), (40, 40), (3000, 21)], ids=str)
def test_a_basis_is_complete_and_contains_the_columns(xp, shape, dtype):
    columns, slack = awkward_columns(*shape, dtype), 50 * np.finfo(dtype).eps
    given = xp.asarray(columns)
    with machine.sealed():
        basis = small.orthonormal(given)
    assert (basis.shape, basis.dtype) == ((len(columns), shape[0], min(shape)), dtype)
    basis, columns = basis.get().astype(complex), columns.astype(complex)
    assert np.abs(basis.conj().mT @ basis - np.eye(min(shape))).max() < slack
    outside = np.linalg.norm(columns - basis @ (basis.conj().mT @ columns), axis=1)
    assert (outside <= slack * np.linalg.norm(columns, axis=1)).all()


def test_more_members_take_no_more_calls_to_orthonormalise(xp):
    def launches(members):
        columns, before = xp.asarray(normal((members, 26, 7))), machine.operations
        small.orthonormal(columns)
        return machine.operations - before

    assert launches(2) == launches(500) < 60


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_compressed_stack_of_exact_tensors_is_fitted_to_rounding(xp, dtype):
    stack = np.array([low_rank((30, 28, 26), 2, seed, dtype) for seed in range(3)])
    result = gpucpd.cpd(xp.asarray(stack), 2, batched=True)
    assert result.rel_error.max() < 100 * np.finfo(dtype).eps


@pytest.mark.parametrize("size", [33, 64, 520])
def test_a_stack_of_dominant_vectors_needs_neither_a_large_batched_eigh_nor_a_loop(xp, size):
    def launches(members):
        noise = normal((members, size, size), dtype=np.complex128 if size < 99 else float)
        grams = noise @ noise.conj().mT / size
        given, before = xp.asarray(grams), machine.operations
        found = dominant_eigenvector(given).get()[..., None]
        largest = np.linalg.eigvalsh(grams)[:, -1:, None]
        np.testing.assert_allclose(grams @ found, largest * found, atol=1e-9)
        np.testing.assert_allclose(np.linalg.norm(found, axis=1), 1)
        return machine.operations - before

    assert launches(2) == launches(3)


def test_whole_spectra_above_32_rows_are_taken_one_by_one(xp):
    noise = normal((3, 1, 40, 40), dtype=np.complex64)
    grams = noise @ noise.conj().mT / 40
    values, vectors = (part.get() for part in small.eigh(xp.asarray(grams)))
    np.testing.assert_allclose(grams @ vectors, vectors * values[..., None, :], atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_sweep_with_ce_on_long_modes_is_that_of_numpy(xp, dtype):
    stack = np.array([low_rank((40, 38, 36), 3, 1, dtype, noise=1), np.zeros((40, 38, 36))])
    options = {"rank1": "ce", "tol": 0, "max_iter": 4, "batched": True}
    history = gpucpd.dcpd(xp.asarray(stack), 3, **options).history
    np.testing.assert_allclose(history, gpucpd.dcpd(stack, 3, **options).history, atol=1e-9)
    assert (np.diff(history, axis=0) <= 1e-12).all()


def test_solve(backend):
    matrix, right = normal((2, 3, 4, 4)), normal((2, 3, 4, 1), 1)
    solution = backend.get(small.solve(backend.put(matrix), backend.put(right)))
    np.testing.assert_allclose(matrix @ solution, right, atol=1e-12)

"""Masks, NaN and `numpy.ma` in `cpd`."""

import numpy as np
import pytest

import gpucpd
from tests.interface.entries import ignore_degeneracy
from tests.support import (
    assert_close,
    assert_normal_form,
    low_rank,
    member,
    reconstruct,
    true_error,
)

SHAPE = (6, 7, 8)
X = low_rank(SHAPE, 3)


def observing(share, shape, seed=1):
    return np.random.default_rng(seed).random(shape) < share


M = observing(0.7, SHAPE)


def test_hidden_values_never_matter():
    fits = [gpucpd.cpd(np.where(M, X, hidden), 3, mask=M) for hidden in (1000, np.nan, np.inf)]
    assert_close(reconstruct(*fits[0]), X, 1e-8)
    for fit in fits[1:]:
        np.testing.assert_array_equal(reconstruct(*fit), reconstruct(*fits[0]))


def test_every_way_to_mark_a_gap_gives_the_same_fit():
    noisy, half = low_rank(SHAPE, 3, noise=0.1), observing(0.5, SHAPE, 2)
    expected = gpucpd.cpd(noisy, 3, mask=M, tol=0, max_iter=4).to_tensor()
    for tensor, mask in [
        (np.where(M, noisy, np.nan), None),
        (np.ma.array(noisy, mask=~M), None),
        (np.ma.array(noisy, mask=~M & half), M | half),
        (np.where(M | half, noisy, np.nan), M | ~half),
        (noisy, M.astype(float)),
        (noisy, M.astype(int).tolist()),
        (noisy, np.asfortranarray(M)),
        (np.asfortranarray(noisy), M),
    ]:
        assert_close(gpucpd.cpd(tensor, 3, mask=mask, tol=0, max_iter=4).to_tensor(), expected)


def test_a_mask_that_hides_nothing_changes_nothing():
    assert_close(gpucpd.cpd(X, 3, mask=X == X).history, gpucpd.cpd(X, 3).history, 1e-12)


@ignore_degeneracy
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_error_is_that_of_the_observed_cells(backend, dtype):
    noisy = low_rank(SHAPE, 3, dtype=dtype, noise=0.1)
    result = gpucpd.cpd(backend.put(noisy), 3, mask=M, tol=0, max_iter=3)
    assert result.rel_error == pytest.approx(true_error(noisy, result, M), rel=1e-12)
    assert abs(result.rel_error - true_error(noisy, result)) > 1e-3


def test_a_mask_keeps_single_precision(backend):
    tensor = X.astype(np.float32)
    result = gpucpd.cpd(backend.put(tensor), 3, mask=backend.put(M))
    assert {backend.get(a).dtype for a in (result.weights, *result.factors)} == {tensor.dtype}
    assert true_error(tensor, result) < 1e-5
    assert result.rel_error == pytest.approx(true_error(tensor, result, M), abs=3e-7)


@pytest.mark.parametrize(
    ("shape", "share"),
    [((30, 28, 32), 1), ((9, 10, 8, 7), 0.5), ((30, 28, 32), 0.1), ((20, 19, 21), 0.1)],
    ids=str,
)
def test_hidden_cells_are_recovered_from_one_gap_to_nine_in_ten(shape, share):
    tensor, mask = low_rank(shape, 3), observing(share, shape)
    mask.flat[17] = False
    result = gpucpd.cpd(tensor, 3, mask=mask)
    assert result.converged
    assert true_error(tensor, result, ~mask) < 1e-8


def test_a_missing_wedge_is_recovered():
    tensor = low_rank((12, 40, 30), 3, uniform=True)
    mask = np.broadcast_to(np.tri(40, 30, 3, dtype=bool), tensor.shape)
    assert true_error(tensor, gpucpd.cpd(tensor, 3, mask=mask)) < 1e-8


def test_each_member_of_a_stack_has_its_own_gaps():
    shape, shares = (12, 11, 13), [1, 0.9, 0.5, 0.2]
    stack = np.array([low_rank(shape, 2, seed) for seed in range(4)])
    masks = np.array([observing(share, shape) for share in shares])
    result = gpucpd.cpd(stack, 2, mask=masks, batched=True)
    assert max(true_error(tensor, member(result, n)) for n, tensor in enumerate(stack)) < 1e-8


def test_an_empty_slice_gets_a_warning_and_a_row_of_zeros():
    mask = M.copy()
    mask[:, 4] = False
    with pytest.warns(UserWarning, match="mode 1 has no observed cell in slice 4;") as caught:
        result = gpucpd.cpd(X, 3, mask=mask)
    assert [warning.filename for warning in caught] == [__file__]
    assert not result.factors[1][4].any()
    assert_normal_form(result)
    assert true_error(X, result, mask) < 1e-10


def test_a_member_with_nothing_observed_spoils_no_other():
    with pytest.warns(UserWarning, match="no observed cell"):
        result = gpucpd.cpd(np.array([X, X * np.nan]), 3, batched=True)
    assert_normal_form(result)
    assert true_error(X, member(result, 0)) < 1e-10
    assert not member(result, 1)[0].any()

"""`nonneg` and `fixed_modes` in `cpd`."""

from functools import partial

import numpy as np
import pytest
from scipy.optimize import nnls

import gpucpd
from gpucpd.backend.transfer import to_host
from tests import oracles
from tests.interface.entries import ignore_degeneracy
from tests.support import (
    assert_close,
    assert_normal_form,
    low_rank,
    member,
    normal,
    random_factors,
    reconstruct,
    true_error,
)

SHAPE = (6, 7, 8)
POSITIVE = [np.abs(factor) for factor in random_factors(SHAPE, 3)]
X = oracles.full(POSITIVE)
NOISY = X + 0.5 * normal(SHAPE, 1)
M = normal(SHAPE, 2) > -0.5


def least_entry(factors):
    return min(to_host(factor).min() for factor in factors)


@ignore_degeneracy
def test_every_library_takes_the_same_steps_under_all_restrictions_at_once(backend):
    start = None, [None, POSITIVE[1], None]
    for options in ({"nonneg": True}, {"nonneg": [0], "init": start, "fixed_modes": [1]}):
        fit = partial(gpucpd.cpd, rank=3, tol=0, max_iter=3, **options)
        result, expected = fit(backend.put(NOISY), mask=backend.put(M)), fit(NOISY, mask=M)
        assert_close(backend.get(result.to_tensor()), expected.to_tensor(), 1e-7)


def test_a_nonnegative_tensor_is_fitted_exactly():
    result = gpucpd.cpd(X, 3, nonneg=True)
    assert least_entry(result.factors) >= 0
    assert true_error(X, result) < 1e-9


def test_at_a_nonnegative_optimum_no_mode_can_gain_alone():
    tensor = NOISY - 0.5
    result = gpucpd.cpd(tensor, 3, nonneg=True)
    assert least_entry(result.factors) == 0
    for mode in range(3):
        others = oracles.others_khatri_rao(result.to_numpy().factors, mode)
        least = np.linalg.norm([nnls(others, row)[1] for row in oracles.unfold(tensor, mode)])
        assert result.rel_error == pytest.approx(least / np.linalg.norm(tensor), rel=1e-6)


@pytest.mark.parametrize("modes", [[0], [1, -1], np.array([2]), (0, 0, 2)], ids=str)
def test_nonneg_on_some_modes_leaves_the_others_free(backend, modes):
    bounded = {mode % 3 for mode in modes}
    factors = [np.abs(f) if n in bounded else f for n, f in enumerate(random_factors(SHAPE, 2))]
    tensor = oracles.full(factors)
    result = gpucpd.cpd(backend.put(tensor), 2, nonneg=modes)
    assert least_entry([result.factors[n] for n in bounded]) >= 0
    assert true_error(tensor, result) < 1e-9


def test_the_nonnegative_fit_of_a_negative_tensor_is_zero():
    result = gpucpd.cpd(-X, 2, nonneg=True)
    assert_normal_form(result)
    assert least_entry(result.factors) >= 0
    assert result.rel_error == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"mask": M},
        {"init": "random"},
        {"init": (None, random_factors(SHAPE, 3, 5))},
        {"init": (-np.ones(3), POSITIVE)},
        {"init": (None, [None, POSITIVE[1], None]), "fixed_modes": [1]},
        {"n_starts": 5},
        {"tol": 0, "max_iter": 1},
        {"callback": lambda state: True},
        {"memory_limit": "10MB"},
    ],
    ids=lambda options: "+".join(options),
)
def test_nonneg_holds_with_each_other_option(options):
    result = gpucpd.cpd(NOISY, 3, nonneg=True, **{"tol": 1e-3} | options)
    assert min(factor.min() for factor in (result.weights, *result.factors)) >= 0
    assert result.rel_error == pytest.approx(true_error(NOISY, result, options.get("mask", True)))
    if result.n_iter > 1:
        assert result.rel_error < true_error(
            NOISY, (np.ones(3), POSITIVE), options.get("mask", True)
        )


@pytest.mark.parametrize("modes", [[2], [-1], [0], [0, 1]], ids=str)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_fixed_factors_come_back_bit_for_bit_and_in_order(modes, dtype):
    factors, given = random_factors(SHAPE, 3, 0, dtype), list(modes)
    factors[modes[0]] *= np.array([0.5, 1, 30], dtype)
    tensor, start = oracles.full(factors), random_factors(SHAPE, 3, 1, dtype)
    for mode in modes:
        start[mode] = factors[mode]
    result = gpucpd.cpd(tensor, 3, init=(None, start), fixed_modes=given)
    assert given == modes
    for mode in modes:
        assert result.factors[mode].tobytes() == factors[mode].tobytes()
    assert true_error(tensor, result) < 1000 * float(np.finfo(dtype).eps)


def test_new_samples_are_scored_against_known_spectra_by_least_squares():
    spectra = oracles.others_khatri_rao(POSITIVE, 0)
    rows = zip(oracles.unfold(NOISY, 0), oracles.unfold(M, 0), strict=True)
    scores = [np.linalg.lstsq(spectra[seen], row[seen])[0] for row, seen in rows]
    init = None, [None, *POSITIVE[1:]]
    result = gpucpd.cpd(NOISY, 3, mask=M, init=init, fixed_modes=[1, 2]).to_numpy()
    assert_close(result.factors[0] * result.weights, scores, 1e-5)


@ignore_degeneracy
def test_a_fixed_column_of_zeros_takes_no_part():
    fixed = POSITIVE[2] * [1, 0, 1]
    result = gpucpd.cpd(X, 3, init=(None, [None, None, fixed]), fixed_modes=[2], tol=0, max_iter=9)
    np.testing.assert_array_equal(result.factors[2], fixed)
    assert result.rel_error == pytest.approx(true_error(X, result))


def test_a_start_of_the_wrong_sign_does_not_turn_a_fixed_factor_over():
    init = None, [POSITIVE[0], -POSITIVE[1], POSITIVE[2]]
    result = gpucpd.cpd(X, 3, nonneg=True, init=init, fixed_modes=[0])
    assert true_error(X, result) < 1e-9


def test_constraints_hold_for_every_member_of_a_stack():
    stack = np.array([X, 1e6 * X[::-1], 0 * X])
    init = None, [None, None, POSITIVE[2]]
    result = gpucpd.cpd(stack, 3, nonneg=True, init=init, fixed_modes=[2], batched=True)
    assert least_entry(result.factors) >= 0
    for n, tensor in enumerate(stack):
        weights, factors = member(result, n)
        np.testing.assert_array_equal(factors[2], POSITIVE[2])
        assert_close(reconstruct(weights, factors), tensor, 1e-8)


def test_a_large_nonnegative_tensor_with_gaps_is_recovered():
    tensor = low_rank((30, 28, 32), 3, uniform=True)
    result = gpucpd.cpd(tensor, 3, nonneg=True, mask=normal(tensor.shape) > 0)
    assert true_error(tensor, result) < 1e-8

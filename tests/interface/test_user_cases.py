"""Inputs that trouble the users of other CP libraries."""

import warnings

import numpy as np
import pytest
from numpy.linalg import norm

import gpucpd
from tests.interface.entries import DECOMPOSITIONS, each_entry, ignore_degeneracy
from tests.support import (
    assert_close,
    assert_normal_form,
    low_rank,
    normal,
    random_factors,
    reconstruct,
    stored_as,
    true_error,
    with_peak_bytes,
)

SHAPE = (6, 7, 8)
X = low_rank(SHAPE, 3)
NOISY = low_rank(SHAPE, 3, noise=0.1)


@pytest.mark.parametrize(
    ("shape", "rank", "uniform"),
    [((200, 3, 3, 200), 5, False), ((10, 30, 5000), 13, True)],
    ids=str,
)
def test_the_start_needs_no_large_temporary(shape, rank, uniform):
    tensor = low_rank(shape, rank, uniform=uniform)
    result, peak = with_peak_bytes(lambda: gpucpd.cpd(tensor, rank))
    assert true_error(tensor, result) < 1e-6
    assert peak < tensor.nbytes


@ignore_degeneracy
@each_entry()
def test_no_square_matrix_is_made_for_a_long_mode(fit):
    tensor = low_rank((10, 30, 5000), 3, uniform=True)
    assert with_peak_bytes(lambda: fit.briefly(tensor, 1))[1] < tensor.nbytes


@ignore_degeneracy
@pytest.mark.parametrize("fit", [gpucpd.cpd, gpucpd.als, gpucpd.cg, gpucpd.dcpd])
def test_no_khatri_rao_product_larger_than_the_data(fit):
    tensor = low_rank((4, 600, 600), 20, dtype=np.float32, uniform=True)
    options = {"nonneg": True} if fit is gpucpd.cpd else {"tol": 0, "max_iter": 1}
    assert with_peak_bytes(lambda: fit(tensor, 20, **options))[1] < tensor.nbytes


@pytest.mark.parametrize("form", [lambda t: t[:, :, 1:], lambda t: t.astype(np.int16)])
def test_a_tensor_that_must_be_converted_is_copied_once(form):
    tensor = form(100 * low_rank((130, 130, 131), 2))
    assert with_peak_bytes(lambda: gpucpd.cpd(tensor, 2))[1] < 1.3 * 8 * tensor.size


@ignore_degeneracy
@each_entry()
@pytest.mark.parametrize(
    ("tensor", "rank"),
    [(np.full((4, 5, 6), 2.0), 3), (low_rank(SHAPE, 1), 4)],
    ids=["constant", "rank 1"],
)
def test_singular_normal_equations(backend, fit, tensor, rank):
    result = fit(backend.put(tensor), rank)
    assert_normal_form(result)
    assert true_error(tensor, result) < 1e-10
    assert result.converged


@each_entry()
def test_zeros_give_zero_weights(backend, fit):
    result = fit(backend.put(np.zeros((4, 5, 6))), 2)
    assert_normal_form(result)
    assert not backend.get(result.weights).any()
    assert result.rel_error == 0
    assert result.converged


@ignore_degeneracy
@pytest.mark.parametrize(
    "tensor", [low_rank((9, 8, 2), 5), normal((30, 2, 2))], ids=["9x8x2", "30x2x2"]
)
def test_rank_above_the_size_of_a_mode(backend, tensor):
    assert true_error(tensor, gpucpd.cpd(backend.put(tensor), 5)) < 1e-6


@ignore_degeneracy
@each_entry("rank")
def test_every_solver_gains_at_a_rank_above_the_size_of_a_mode(fit):
    tensor = normal((30, 2, 2))
    result = fit.briefly(tensor, 5, max_iter=20)
    assert true_error(tensor, result) < 1e-6


@each_entry()
def test_integers_are_fitted_exactly_and_reported_so(backend, fit):
    tensor = np.einsum("i,j,k", [1, 2, 3], [1, 2, 4, 5], [3, 7, 10, 12, 16]).astype(np.uint8)
    result = fit(backend.put(tensor), 1)
    assert true_error(tensor, result) < 1e-13
    assert result.rel_error < 1e-13


@each_entry()
def test_single_precision_stays_single_and_is_reported_truly(fit):
    tensor = low_rank(SHAPE, fit.rank(3), dtype=np.float32)
    result = fit(tensor, 3)
    assert {a.dtype for a in (result.weights, *result.factors)} == {tensor.dtype}
    assert true_error(tensor, result) < 1e-5
    assert result.rel_error == pytest.approx(true_error(tensor, result), abs=3e-7)


@ignore_degeneracy
@each_entry()
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(np.float32, 1e20), (np.float32, 1e-25), (np.float64, 1e200), (np.float64, 1e-200)],
)
def test_extreme_scales_give_the_same_relative_fit(backend, fit, dtype, scale):
    tensor = (scale * NOISY).astype(dtype)
    result, slack = fit.briefly(backend.put(tensor), 3), 1000 * float(np.finfo(dtype).eps)
    assert result.rel_error == pytest.approx(
        fit.briefly(NOISY.astype(dtype), 3).rel_error, abs=slack
    )
    assert result.rel_error == pytest.approx(true_error(tensor, result), abs=slack)


@each_entry()
def test_complex_data_is_conjugated_rightly(fit):
    tensor = low_rank(SHAPE, fit.rank(3), dtype=complex)
    result = fit(tensor, 3)
    assert_normal_form(result)
    assert true_error(tensor, result) < 1e-7


@ignore_degeneracy
@each_entry("init")
def test_the_callers_arrays_are_left_alone(fit):
    tensor, weights, factors = (
        X.copy(),
        np.full(fit.rank(3), 2.0),
        random_factors(SHAPE, fit.rank(3), 1),
    )
    arrays, listed = [tensor, weights, *factors], list(factors)
    before = [array.copy() for array in arrays]
    for writeable in (True, False):
        for array in arrays:
            array.flags.writeable = writeable
        result = fit.briefly(tensor, 3, init=(weights, factors))
        assert all(map(np.array_equal, arrays, before))
        assert all(a is b for a, b in zip(factors, listed, strict=True))
        assert not any(np.shares_memory(a, b) for a in arrays for b in (result[0], *result[1]))


LAYOUTS = {
    "fortran": np.asfortranarray,
    "transposed": lambda tensor: stored_as(tensor, (1, 2, 0)),
    "strided": lambda tensor: np.repeat(tensor, 2, axis=1)[:, ::2],
    "reversed": lambda tensor: tensor[::-1].copy()[::-1],
    "big-endian": lambda tensor: tensor.astype(">f8"),
    "lists": np.ndarray.tolist,
}


@ignore_degeneracy
@each_entry()
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_does_not_change_the_fit(fit, layout):
    result, expected = (fit.briefly(tensor, 3) for tensor in (LAYOUTS[layout](NOISY), NOISY))
    for ours, theirs in zip((result[0], *result[1]), (expected[0], *expected[1]), strict=True):
        assert_close(ours, theirs, 1e-9)


@each_entry(any_order=True)
def test_a_matrix_gets_the_error_of_its_truncated_svd(fit):
    matrix = normal((9, 5))
    values = np.linalg.svd(matrix, compute_uv=False)
    expected = norm(values[fit.rank(2) :]) / norm(values)
    assert true_error(matrix, fit(matrix, 2)) == pytest.approx(expected, rel=1e-6)


@ignore_degeneracy
@each_entry(any_order=True)
def test_modes_of_size_1(fit):
    tensor = normal((8, 6, 1, 1)) if fit.rank(7) == 7 else low_rank((8, 6, 1, 1), 1)
    assert true_error(tensor, fit(tensor, 7)) < 1e-10


@each_entry()
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 5, 1)], ids=str)
def test_a_single_cell_or_fibre(backend, fit, shape):
    tensor = -np.abs(normal(shape))
    assert_close(reconstruct(*fit(backend.put(tensor), 1)), tensor)


def test_correlated_factors_are_fitted_exactly(backend):
    tensor = low_rank(SHAPE, 3, uniform=True)
    assert true_error(tensor, gpucpd.cpd(backend.put(tensor), 3)) < 1e-8


@ignore_degeneracy
@each_entry("rank")
def test_slow_convergence_is_never_silent(fit):
    tensor = low_rank(SHAPE, 3, uniform=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gpucpd.ConvergenceWarning)
        result = fit(tensor, 3, max_iter=30)
    assert true_error(tensor, result) < 1e-8 or not result.converged
    assert len(caught) == (not result.converged)


@pytest.mark.filterwarnings("ignore::gpucpd.ConvergenceWarning")
@pytest.mark.parametrize("name", [name for name in DECOMPOSITIONS if name != "dcpd-thosvd"])
def test_a_tensor_without_a_best_approximation_warns(name):
    """This tensor's THOSVD is zero, so deflation by it stalls and has nothing to diverge."""
    tensor = np.zeros((2, 2, 2))
    tensor[0, 0, 1] = tensor[0, 1, 0] = tensor[1, 0, 0] = 1
    with pytest.warns(gpucpd.DegeneracyWarning, match="diverge and cancel") as caught:
        result = DECOMPOSITIONS[name](tensor, 2)
    assert {warning.filename for warning in caught} == {__file__}
    assert_normal_form(result)
    assert result.rel_error == pytest.approx(true_error(tensor, result), abs=1e-9)

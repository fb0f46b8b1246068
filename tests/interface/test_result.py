"""What a result holds, and who else accepts it."""

import copy
import pickle

import numpy as np
import pytest

import gpucpd
from tests.interface.entries import each_entry, ignore_degeneracy
from tests.support import assert_close, assert_normal_form, low_rank, reconstruct, true_error

SHAPE = (5, 6, 4)
X = low_rank(SHAPE, 2, noise=0.05)

pytestmark = ignore_degeneracy


@each_entry()
@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_a_result_is_a_pair_in_normal_form_beside_its_input(backend, fit, dtype):
    tensor, rank = low_rank(SHAPE, 2, 1, dtype, 0.05), fit.rank(2)
    slack = 100 * float(np.finfo(dtype).eps)
    weights, factors = result = fit.briefly(backend.put(tensor), 2)
    assert isinstance(result, gpucpd.CPResult)
    assert isinstance(result, tuple)
    assert weights is result.weights
    assert type(factors) is list
    assert (result.shape, result.rank, weights.shape) == (SHAPE, rank, (rank,))
    assert [factor.shape for factor in factors] == [(size, rank) for size in SHAPE]
    assert backend.get(weights).dtype == tensor.real.dtype
    assert {backend.get(factor).dtype for factor in factors} == {tensor.dtype}
    assert_normal_form(result)
    assert_close(backend.get(result.to_tensor()), reconstruct(*result), slack)
    assert type(result.rel_error) is float
    assert result.rel_error == pytest.approx(true_error(tensor, result), abs=slack)
    assert result.history.shape == (result.n_iter,)
    assert isinstance(result.status, gpucpd.Status)

    on_host = result.to_numpy()
    assert {type(array) for array in (on_host.weights, *on_host.factors)} == {np.ndarray}
    assert on_host.rel_error == result.rel_error


@each_entry("seed")
def test_every_library_starts_alike(backend, fit):
    result, expected = (fit.briefly(t, 2, init="random", seed=3) for t in (backend.put(X), X))
    assert_close(result.history, expected.history)
    for ours, theirs in zip(result.factors, expected.factors, strict=True):
        assert_close(ours, theirs, 1e-8)


@each_entry()
@pytest.mark.parametrize(
    ("stored", "worked"),
    [
        (bool, "f8"),
        ("i1", "f8"),
        ("u8", "f8"),
        ("f2", "f4"),
        (">f4", "f4"),
        ("g", "f8"),
        ("G", "c16"),
    ],
)
def test_other_types_are_promoted(fit, stored, worked):
    tensor = np.abs(10 * X).round().astype(stored)
    result = fit.briefly(tensor, 2)
    assert result.factors[0].dtype == worked
    assert result.rel_error == pytest.approx(true_error(tensor.astype(worked), result), abs=1e-5)


@each_entry()
@pytest.mark.parametrize("noise", [1e-3, 1e-7, 1e-12])
def test_the_error_is_true_down_to_rounding(fit, noise):
    tensor = low_rank(SHAPE, 1, noise=noise)
    result = fit(tensor, 1)
    assert result.rel_error < 1.01 * noise
    assert result.rel_error == pytest.approx(true_error(tensor, result), rel=1e-8, abs=1e-15)
    assert result.history[-1] == pytest.approx(result.rel_error, rel=1e-8, abs=1e-15)


@each_entry()
@pytest.mark.parametrize("noise", [0.02, 1e-4])
def test_the_error_of_a_large_tensor_is_true_in_single_precision(fit, noise):
    tensor = low_rank((70, 60, 65), 1, dtype=np.float32, noise=noise)
    result = fit(tensor, 1)
    assert result.rel_error == pytest.approx(true_error(tensor, result), rel=2e-3)


@pytest.mark.parametrize("duplicate", [lambda r: pickle.loads(pickle.dumps(r)), copy.deepcopy])
def test_a_result_pickles_with_all_that_it_holds(duplicate):
    for result in (gpucpd.dcpd(X, 2, diagnostics=True), gpucpd.best_rank1(X, certify=True)):
        twin = duplicate(result)
        assert type(twin) is gpucpd.CPResult
        assert (twin.status, twin.rel_error, repr(twin)) == (
            result.status,
            result.rel_error,
            repr(result),
        )
        assert twin.upper_bound == result.upper_bound
        np.testing.assert_equal((tuple(twin), twin.history), (tuple(result), result.history))
        if result.diagnostics:
            np.testing.assert_equal(twin.diagnostics.angles, result.diagnostics.angles)


def test_tensorly_accepts_a_result():
    tl = pytest.importorskip("tensorly")
    result = gpucpd.cpd(X, 2)
    dense, matrix = result.to_tensor(), np.arange(12.0).reshape(2, 6)
    assert_close(tl.cp_to_tensor(result), dense)
    assert_close(tl.cp_to_tensor(tl.cp_normalize(result)), dense)
    for copied in (True, False):
        product = tl.cp_mode_dot(result.cp_copy(), matrix, 1, copy=copied)
        assert_close(tl.cp_to_tensor(product), matrix @ dense)
    refined = tl.decomposition.parafac(X, 2, init=result, n_iter_max=2)
    assert true_error(X, refined) == pytest.approx(result.rel_error, rel=1e-6)
    assert_close(result.to_tensor(), dense)


def test_tensorlys_model_is_accepted_as_init():
    tl = pytest.importorskip("tensorly")
    theirs = tl.decomposition.parafac(X, 2, n_iter_max=5)
    assert gpucpd.cpd(X, 2, init=theirs).history[0] <= true_error(X, theirs) * (1 + 1e-12)


def test_tlviz_accepts_a_result():
    tlviz = pytest.importorskip("tlviz")
    result = gpucpd.cpd(X, 2)
    assert tlviz.factor_tools.factor_match_score(result, result) == pytest.approx(1)
    assert tlviz.model_evaluation.fit(result, X) == pytest.approx(1 - result.rel_error**2)
    assert tlviz.model_evaluation.core_consistency(result, X) > 99
    assert_close(reconstruct(*tlviz.postprocessing.postprocess(result)), result.to_tensor())


@each_entry()
@pytest.mark.parametrize("batched", [False, True])
def test_labels_of_xarray_carry_through(fit, batched):
    xr = pytest.importorskip("xarray")
    cells = xr.DataArray(
        X, dims=["sample", "nm", "day"], coords={"sample": list("abcde"), "nm": range(6)}
    )
    given = cells.expand_dims(batch=2) if batched else cells
    result = fit.briefly(given, 2, batched=batched)
    assert result.labels.dims == ("sample", "nm", "day")
    samples, wavelengths, days = result.labels.coords
    assert (samples.tolist(), wavelengths.tolist(), days) == (list("abcde"), list(range(6)), None)
    assert_close(result.weights, fit.briefly(given.values, 2, batched=batched).weights)


def test_an_xarray_mask_is_matched_by_the_names_of_its_dimensions():
    xr = pytest.importorskip("xarray")
    cells = xr.DataArray(low_rank((5, 5, 5), 1, noise=0.1), dims=["a", "b", "c"])
    mask = cells > -0.2
    expected = gpucpd.cpd(cells.values, 1, mask=mask.values).rel_error
    assert gpucpd.cpd(cells, 1, mask=mask.transpose()).rel_error == pytest.approx(expected)

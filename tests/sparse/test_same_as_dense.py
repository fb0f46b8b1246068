"""Every method gives the same result on a sparse tensor as on its dense copy."""

import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import gpucpd
from tests.interface.entries import ENTRIES, each_entry, ignore_degeneracy
from tests.sparse.entries import listed, thinned
from tests.support import assert_close, low_rank, normal, random_factors, true_error

pytestmark = [pytest.mark.usefixtures("kept_sparse"), ignore_degeneracy]

SHAPE = (9, 8, 7)
examples = settings(
    max_examples=4, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
kinds = {
    "shape": st.lists(st.integers(3, 7), min_size=2, max_size=4).map(tuple),
    "dtype": st.sampled_from([np.float64, np.complex128]),
    "seed": st.integers(0, 99),
}


def test_threads_share_the_runs(monkeypatch):
    monkeypatch.setattr("gpucpd.operands.sparse.sources._THREADED_ENTRIES", 20)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    cells = thinned(SHAPE)
    result, expected = (gpucpd.als(each, 2, tol=0, max_iter=3) for each in (listed(cells), cells))
    assert_close(result.to_tensor(), expected.to_tensor())


@each_entry()
@examples
@given(**kinds)
def test_each_method(fit, shape, dtype, seed):
    shape = (
        (*shape, 5)[:3] if fit.needs_order_3 or (len(shape) == 2 and fit.name == "cpd") else shape
    )
    cells = thinned(shape, seed, dtype)
    if fit.name == "cpd":  # its routes differ, so it is their ends that agree
        start = gpucpd.cpd(cells, 2, ridge=0.01, tol=1e-3)
        result, expected = (
            fit(tensor, 2, init=start, ridge=0.01, tol=1e-13) for tensor in (listed(cells), cells)
        )
    else:
        result, expected = (fit.briefly(tensor, 2) for tensor in (listed(cells), cells))
    assert result.rel_error == pytest.approx(true_error(cells, result), abs=1e-7)
    assert_close(result.to_tensor(), expected.to_tensor(), 1e-3 if fit.name == "cpd" else 1e-7)


@pytest.mark.parametrize("fit", ENTRIES[1:], ids=repr)
def test_modes_too_long_for_a_gram_matrix(fit, monkeypatch):
    monkeypatch.setattr("gpucpd.operands.sparse.sources._CACHED_FIBRES", 1500)
    monkeypatch.setattr("gpucpd.operands.sparse.sources._THREADED_ENTRIES", 10**6)
    cells = low_rank((70, 68, 66), 2, uniform=True) * (normal((70, 68, 66)) > 1.5)
    result, expected = (fit.briefly(tensor, 2) for tensor in (listed(cells), cells))
    assert result.rel_error == pytest.approx(expected.rel_error, rel=1e-4)


@examples
@given(**kinds)
def test_completion(shape, dtype, seed):
    cells, known = (
        low_rank((*shape, 6), 2, seed, dtype, noise=0.1),
        thinned((*shape, 6), share=0.7) != 0,
    )
    start = gpucpd.cpd(cells, 2, mask=known, ridge=0.01, tol=1e-3)
    options = {"init": start, "ridge": 0.01, "tol": 1e-12}
    result = gpucpd.cpd(listed(cells, known), 2, mask="stored", **options)
    assert result.rel_error == pytest.approx(true_error(cells, result, known))
    assert_close(result.to_tensor(), gpucpd.cpd(cells, 2, mask=known, **options).to_tensor(), 1e-3)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nonneg": True},
        {"nonneg": [0], "n_starts": 3},
        {"ridge": 0.1},
        {"init": "random"},
        {"init": (None, [None, *random_factors(SHAPE, 2)[1:]]), "fixed_modes": [1, 2]},
    ],
    ids=list,
)
def test_the_options_of_cpd(options, stored):
    known = normal(SHAPE, 3) > -0.5
    cells = low_rank(SHAPE, 2, noise=0.05, uniform=True) * known
    result = gpucpd.cpd(listed(cells), 2, mask="stored" if stored else None, **options)
    expected = gpucpd.cpd(cells, 2, mask=known if stored else None, **options)
    assert result.rel_error == pytest.approx(true_error(cells, result, known | (not stored)))
    assert result.rel_error == pytest.approx(expected.rel_error, rel=0.01)


@pytest.mark.parametrize("stored", [False, True])
def test_a_scan_and_the_core(stored):
    factors = [np.abs(f) * (f > 0) for f in random_factors((10, 9, 8), 2)]
    cells = np.einsum("ir,jr,kr->ijk", *factors)
    known = normal(cells.shape) > 0 if stored else None
    tensor, mask = listed(cells, known), "stored" if stored else None
    assert gpucpd.scan_ranks(tensor, range(1, 3), mask=mask, n_starts=2).suggested_rank == 2
    model = gpucpd.als(cells, 2, tol=0, max_iter=2)
    expected = gpucpd.core_consistency(cells, model, mask=known)
    assert gpucpd.core_consistency(tensor, model, mask=mask) == pytest.approx(expected)


@pytest.mark.parametrize("stored", [False, True])
def test_a_checkpoint_of_the_dense_copy_resumes(tmp_path, stored):
    cells, path = thinned(SHAPE, share=0.6), tmp_path / "fit.npz"
    options = {"checkpoint": path, "tol": 0, "max_iter": 4}
    first = gpucpd.cpd(cells, 2, mask=cells != 0 if stored else None, **options)
    options["mask"] = "stored" if stored else None
    assert gpucpd.cpd(listed(cells), 2, **options).rel_error <= first.rel_error * 1.001
    with pytest.raises(ValueError, match="differs in data"):
        gpucpd.cpd(listed(cells[::-1]), 2, **options)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("shape", "rank"), [((9, 8), 5), (SHAPE, 16), ((6, 5, 7, 4), 21)], ids=str)
def test_the_compiled_kernel_equals_scipys(monkeypatch, shape, rank, dtype):
    compiled = pytest.importorskip("gpucpd.operands.sparse.compiled")
    tensor, calls = listed(thinned(shape, dtype=dtype, share=0.6)), []
    options = {"init": (None, random_factors(shape, rank)), "tol": 0, "max_iter": 1}
    expected = gpucpd.cg(tensor, rank, **options)
    monkeypatch.setattr("gpucpd.operands.sparse.sources._COMPILED_ENTRIES", 0)
    panel = compiled._panel
    monkeypatch.setattr(compiled, "_panel", lambda *given: calls.append(1) or panel(*given))
    assert_close(gpucpd.cg(tensor, rank, **options).to_tensor(), expected.to_tensor(), 1e-4)
    assert calls


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_dask_array_of_sparse_chunks(on_cluster):
    array, sparse = pytest.importorskip("dask.array"), pytest.importorskip("sparse")
    from contextlib import nullcontext

    from distributed import Client

    cells = thinned(SHAPE)
    cells[:3, :4] = 0
    chunked = array.from_array(sparse.COO(cells), (3, 4, 7), asarray=False)
    settings = {"processes": False, "dashboard_address": None, "n_workers": 2}
    with (
        warnings.catch_warnings(action="ignore"),
        Client(**settings) if on_cluster else nullcontext(),
    ):
        for fit in (gpucpd.als, gpucpd.dcpd):
            result, expected = (fit(each, 2, tol=0, max_iter=2) for each in (chunked, cells))
            assert_close(result.to_tensor(), expected.to_tensor(), 1e-7)
        result = gpucpd.cpd(chunked, 1, mask="stored", tol=0, max_iter=3)
    assert result.rel_error == pytest.approx(true_error(cells, result, cells != 0))

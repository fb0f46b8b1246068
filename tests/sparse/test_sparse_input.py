"""Whose sparse arrays are taken, and tensors that could never be dense."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import gpucpd
from gpucpd.backend.transfer import Place, to_host
from gpucpd.model.sparse import SparseTensor
from gpucpd.operands.sparse.opening import survey_entries
from tests.interface.entries import each_entry, ignore_degeneracy
from tests.sparse.entries import listed, sampled, thinned
from tests.support import (
    assert_close,
    low_rank,
    normal,
    random_factors,
    true_error,
    with_peak_bytes,
)

pytestmark = ignore_degeneracy

CELLS = thinned((9, 8, 7))
ENTRIES = listed(CELLS)
HUGE = (10**6, 10**6, 2)
THREE = SparseTensor(
    HUGE, tuple(np.array([[5, 70, 999_999], [3, 0, 41], [0, 1, 1]])), np.array([2, 3, 4])
)


def in_scipy(tensor):
    from scipy import sparse

    try:
        return sparse.coo_array((tensor.values, tensor.indices), tensor.shape)
    except (TypeError, ValueError):
        pytest.skip("this SciPy has no sparse arrays of order 3")


def in_pydata(tensor):
    return pytest.importorskip("sparse").COO(np.array(tensor.indices), tensor.values, tensor.shape)


def in_torch(tensor):
    torch = pytest.importorskip("torch")
    arrays = map(torch.from_numpy, (np.array(tensor.indices), tensor.values))
    return torch.sparse_coo_tensor(*arrays, tensor.shape, check_invariants=False)


def in_pyttb(tensor):
    indices = np.array(tensor.indices).T
    return pytest.importorskip("pyttb").sptensor(indices, tensor.values[:, None], tensor.shape)


@pytest.mark.parametrize("convert", [in_scipy, in_pydata, in_torch, in_pyttb])
def test_each_library_and_three_entries_in_two_million_million_cells(convert):
    result = gpucpd.cpd(convert(THREE), 2)
    assert result.rel_error == pytest.approx(2 / 29**0.5)
    assert type(result.weights).__module__.startswith("torch" if convert is in_torch else "numpy")
    assert {*np.flatnonzero(to_host(result.factors[0]).any(axis=1))} <= {5, 70, 999_999}
    assert result.shape == HUGE


def test_a_hybrid_tensor_of_pytorch():
    tensor = pytest.importorskip("torch").from_numpy(CELLS).to_sparse(sparse_dim=2)
    assert_close(gpucpd.thosvd(tensor).to_tensor(), gpucpd.thosvd(CELLS).to_tensor())


@each_entry()
def test_no_method_allocates_for_the_product_of_two_modes(fit):
    rng = np.random.default_rng(0)
    indices = tuple(rng.integers(4000, size=(3, 6000)))
    tensor = SparseTensor((4000,) * 3, indices, rng.random(6000) ** -0.5)
    options = {"max_iter": 2} if "tol" in fit.options else {}
    result, peak = with_peak_bytes(lambda: fit.briefly(tensor, 2, **options))
    assert peak < 8 * 3000**2
    assert 0 < result.rel_error <= 1.001
    assert not np.delete(result.factors[0], indices[0], axis=0).any()


@pytest.mark.parametrize("forced", [False, True])
def test_repeated_coordinates_are_summed(request, forced):
    if forced:
        request.getfixturevalue("kept_sparse")
    indices = tuple(np.tile(index, 2) for index in ENTRIES.indices)
    twice = SparseTensor(CELLS.shape, indices, np.append(3 * ENTRIES.values, -ENTRIES.values))
    result, expected = (gpucpd.als(t, 2, tol=0, max_iter=3) for t in (twice, 2 * CELLS))
    assert_close(result.to_tensor(), expected.to_tensor())


@pytest.mark.usefixtures("kept_sparse")
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(np.float32, 1e20), (np.float32, 1e-25), (np.float64, 1e200), (np.int16, 100)],
)
def test_precision_and_scale(dtype, scale):
    cells = (scale * CELLS).astype(dtype)
    result = gpucpd.cpd(listed(cells), 2)
    assert result.weights.dtype == (np.float32 if dtype is np.float32 else np.float64)
    assert result.rel_error == pytest.approx(true_error(cells, result), rel=1e-5)


def test_no_entries_give_zero_weights():
    result = gpucpd.cpd(SparseTensor(HUGE, (np.zeros(0, int),) * 3, np.zeros(0)), 2)
    assert (result.rel_error, result.weights.tolist(), result.shape) == (0, [0, 0], HUGE)


@pytest.mark.parametrize("draw", [np.random.Generator.standard_normal, np.random.Generator.random])
def test_a_planted_tensor_is_completed_from_one_cell_in_a_thousand(draw):
    truth, tensor = sampled((300, 300, 300), 3, 27_000, noise=0.1, draw=draw)
    result = gpucpd.cpd(tensor, 3, mask="stored")
    assert gpucpd.match_score(result, truth) > 0.99


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_dense_tensor_with_few_observed_cells_is_fitted_as_a_list(order, monkeypatch):
    cells, known = low_rank((70, 66, 62), 3), normal((70, 66, 62)) > 1.9
    monkeypatch.setattr("gpucpd.operands.masked.Masked.contraction", None)
    result = gpucpd.cpd(np.asarray(np.where(known, cells, np.nan), order=order), 3)
    assert true_error(cells, result) < 1e-6


@pytest.mark.usefixtures("kept_sparse")
@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_products_of_pytorch(dtype):
    place = Place.of(pytest.importorskip("torch").zeros(0))
    tensor, factors = (
        listed(thinned((9, 8, 7), dtype=dtype)),
        random_factors((9, 8, 7), 3, 1, dtype),
    )
    theirs, ours = (survey_entries(tensor, p, 2**20).operand for p in (place, Place.of(CELLS)))
    model = [factor[None, None] for factor in factors]
    (descent, error), expected = (
        theirs.descent(list(map(place.put, model)), True),
        ours.descent(model, True),
    )
    for actual, wanted in zip([*descent, error], [*expected[0], expected[1]], strict=True):
        assert_close(actual, wanted)


def test_nan_among_the_entries_is_a_gap_among_zeros():
    cells = thinned((50, 40, 30), share=0.02)
    cells[1, 2, 3] = np.nan
    result = gpucpd.cpd(listed(cells), 1)
    assert result.rel_error == pytest.approx(true_error(cells, result, ~np.isnan(cells)))


def _scattered_with(value):
    return SparseTensor((10**5,) * 3, (np.arange(10**5),) * 3, np.append(np.ones(10**5 - 1), value))


def _with(value):
    return SparseTensor(CELLS.shape, ENTRIES.indices, np.append(ENTRIES.values[1:], value))


@pytest.mark.usefixtures("kept_sparse")
@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gpucpd.cpd(_with(np.inf), 2), "1 infinite cells"),
        (lambda: gpucpd.cpd(_scattered_with(np.nan), 2), "NaN among its entries"),
        (lambda: gpucpd.cpd(CELLS, 2, mask="stored"), "is for a sparse tensor"),
        (lambda: gpucpd.cpd(ENTRIES, 2, mask="listed"), "or 'stored'"),
        (lambda: gpucpd.cpd(THREE, 2, batched=True), "a stack needs dense cells"),
        (lambda: gpucpd.cpd(THREE, 10**6), "factors .* would take"),
        (
            lambda: SparseTensor((3, 3), (np.array([1]), np.array([3])), np.ones(1)),
            "index 3 is out",
        ),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_blas_gives_way_to_the_fits_own_threads_and_is_restored(monkeypatch):
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def fail(_):
        during.append(blas_threads())
        raise KeyError

    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    tensor, during = listed(thinned((100, 100, 100), share=0.1)), []
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        for _ in range(2):
            with pytest.raises(KeyError):
                gpucpd.als(tensor, 2, callback=fail)
            assert blas_threads() == before != {1}
    assert during == [{1}, {1}]


@pytest.mark.parametrize("spread", [1, 4])
def test_signed_components_are_found_where_the_spectrum_of_the_cells_does_not_show_them(spread):
    """Each row has 20 pairs of cells in a fibre, and the spectrum needs several times R² = 16."""
    weights = np.geomspace(1, spread, 4)

    def draw(rng, shape):
        return rng.standard_normal(shape) * weights ** (1 / 3)

    truth, tensor = sampled((400, 400, 400), 4, 36_000, 0.1, draw=draw)
    assert gpucpd.match_score(gpucpd.cpd(tensor, 4, mask="stored"), truth) > 0.99

"""Each loss: its value and slope, its optimum, and the data that it is for."""

import numpy as np
import pytest
from scipy.optimize import minimize

import gpucpd
from gpucpd.api.job import running
from gpucpd.api.request import Options, Terms, checked, read_for
from gpucpd.backend.transfer import to_host
from gpucpd.model.sparse import SparseTensor
from gpucpd.operands.gapped import pairs
from tests import oracles
from tests.large.forms import Recorded, dask_array
from tests.losses.data import LOSSES, cell_losses, drawn, positive_model, rare_counts, spoilt_scans
from tests.sparse.conftest import kept_sparse  # noqa: F401
from tests.sparse.entries import listed
from tests.support import low_rank, member, reconstruct, true_error

SHAPE = (9, 8, 7)
TRUTH = positive_model(SHAPE, 2)
WEIGHTS = np.random.default_rng(1).random((9, 1, 7)) + 0.1
SEEN = np.random.default_rng(2).random(SHAPE) < 0.8
each_loss = pytest.mark.parametrize("loss", LOSSES)


@pytest.mark.usefixtures("kept_sparse")
@pytest.mark.parametrize("form", ["weighted with gaps", "Fortran order", "sparse", "listed"])
@each_loss
def test_the_slope_is_that_of_the_value_by_finite_differences(loss, form):
    cells = drawn(loss, TRUTH)
    tensor, mask, weights = {
        "weighted with gaps": (cells, SEEN, WEIGHTS),
        "Fortran order": (np.asfortranarray(cells), None, 1),
        "sparse": (listed(cells), None, 1 if loss == "squared" else None),
        "listed": (listed(cells, SEEN), "stored", 1 if loss == "squared" else None),
    }[form]
    terms = Terms(loss=loss, cell_weights=weights)
    with running(checked("", read_for(terms, tensor, mask), 2, Options(), terms), gaps=True) as job:
        misfit, norm = job.objective(2).misfit, job.norm[0]
        model = [f[None, None] / norm ** (1 / 3) for f in positive_model(SHAPE, 2, seed=5)]
        scale = misfit.loss.scale.item() * norm
        counted = (1 if mask is None else SEEN) * (1 if weights is None else weights)
        literal = counted * cell_losses(
            loss, cells, norm * oracles.full([f[0, 0] for f in model]), scale
        )
        assert misfit.loss.reported(misfit(model), norm).item() == pytest.approx(literal.sum())

        for mode, factor in enumerate(model):
            step = 1e-6 * factor * np.random.default_rng(mode).standard_normal(factor.shape)
            ahead, behind = (
                misfit([*model[:mode], factor + sign * step, *model[mode + 1 :]]).item() ** 2
                for sign in (1, -1)
            )
            descent, matrix = misfit.equations(model, list(map(pairs, model)), mode)
            assert (behind - ahead) / 4 == pytest.approx((descent * step).sum(), rel=1e-5)
            assert np.linalg.eigvalsh(matrix).min() > -1e-12


@each_loss
def test_a_general_optimiser_gains_nothing_on_the_result(loss):
    cells = drawn(loss, TRUTH)
    result = gpucpd.cpd(cells, 2, mask=SEEN, loss=loss, cell_weights=WEIGHTS, ridge=1e-9, tol=1e-11)

    def total(vector):
        model = oracles.full(np.split(vector.reshape(-1, 2), np.cumsum(SHAPE)[:-1]))
        return (SEEN * WEIGHTS * cell_losses(loss, cells, model, result._setting.scale)).sum()

    start = np.vstack(result.factors) * result.weights ** (1 / 3)
    least = 1e-12 if loss in ("poisson", "bernoulli") else None
    best = minimize(total, start.ravel(), bounds=[(least, None)] * start.size)
    assert result.loss == pytest.approx(total(start), rel=1e-7)
    assert best.fun > result.loss * (1 - 1e-5)
    assert result.rel_error == pytest.approx(true_error(cells, result, SEEN))


@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_outlying_scans_do_not_bend_a_robust_fit(seed, nonneg):
    truth, maps = spoilt_scans(seed)
    result = gpucpd.cpd(maps, 4, loss="robust", nonneg=nonneg)
    assert gpucpd.match_score(result, truth) > 0.99
    assert 60 < result.discounted <= 41 + 22 + 41 + 2
    assert gpucpd.match_score(gpucpd.cpd(maps, 4, nonneg=True), truth) < 0.8


def test_rare_events_are_found_by_their_likelihood():
    truth, counts = rare_counts(0)
    assert gpucpd.match_score(gpucpd.cpd(counts, 5, loss="poisson"), truth) > 0.9
    assert gpucpd.match_score(gpucpd.cpd(counts, 5, nonneg=True), truth) < 0.8


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_on_gaussian_noise_the_robust_fit_is_the_plain_one(dtype):
    tensor = low_rank((20, 18, 16), 3, dtype=dtype, noise=0.2)
    robust = gpucpd.cpd(tensor, 3, loss="robust")
    assert gpucpd.match_score(robust, gpucpd.cpd(tensor, 3)) > 0.999
    assert robust.discounted == 0
    assert robust.factors[0].dtype == dtype


def test_the_robust_scale_follows_the_noise_and_not_the_zeros():
    tensor = np.pad(low_rank((20, 18, 16), 2, noise=0.1), [(0, 0), (0, 40), (0, 0)])
    noise = 0.1 * np.sqrt(np.mean(tensor[:, :18] ** 2))
    assert gpucpd.cpd(tensor, 2, loss="robust")._setting.scale == pytest.approx(
        2.385 * noise, rel=0.1
    )


def test_exact_data_under_spikes_is_recovered():
    clean = low_rank((15, 14, 13), 3)
    spikes = np.random.default_rng(0).random(clean.shape) < 0.05
    result = gpucpd.cpd(clean + 40 * spikes, 3, loss="robust")
    assert true_error(clean, result) < 1e-7
    assert result.discounted == spikes.sum()


@pytest.mark.parametrize("seed", range(10))
def test_raw_fluorescence_gives_the_true_concentrations(real_data, seed):
    from scipy.io import loadmat

    file = loadmat(real_data / "dorrit.mat", squeeze_me=True, struct_as_record=False)
    amounts = (
        getattr(file["Y"], "data", None) if file["Y"].__class__ is not np.ndarray else file["Y"]
    )
    amounts = amounts[file["EEM"].includ[0, 0].astype(int) - 1]
    tensor = gpucpd.load(real_data / "dorrit.mat")
    scores = gpucpd.cpd(tensor, 4, nonneg=True, loss="robust", seed=seed).factors[0]
    correlations = np.corrcoef(scores.T, amounts.T)[:4, 4:].max(axis=0)
    assert (np.sort(correlations) >= [0.96, 0.98, 0.99, 0.99]).all()


def test_weights_of_zero_are_gaps_whatever_their_cells_hold():
    cells = drawn("squared", TRUTH)
    weighted = gpucpd.cpd(
        np.where(SEEN, cells, np.inf), 2, cell_weights=3 * SEEN, ridge=0, tol=1e-12
    )
    masked = gpucpd.cpd(cells, 2, mask=SEEN, ridge=0, tol=1e-12)
    np.testing.assert_allclose(weighted.to_tensor(), masked.to_tensor(), atol=1e-4)
    assert weighted.loss == pytest.approx(3 * masked.loss)


def test_a_weight_of_two_is_a_sample_given_twice():
    cells, twice = drawn("poisson", TRUTH), np.where(np.arange(9) < 3, 2, 1)
    weighted = gpucpd.cpd(cells, 2, loss="poisson", cell_weights=twice[:, None, None], tol=1e-12)
    repeated = gpucpd.cpd(cells.repeat(twice, axis=0), 2, loss="poisson", tol=1e-12)
    assert weighted.loss == pytest.approx(repeated.loss)


def test_weights_with_named_dimensions_are_aligned():
    import xarray

    tensor = xarray.DataArray(drawn("squared", TRUTH), dims=("a", "b", "c"))
    named = xarray.DataArray(WEIGHTS[:, 0].T, dims=("c", "a"))
    losses = [gpucpd.cpd(tensor, 2, cell_weights=weights).loss for weights in (named, WEIGHTS)]
    assert losses[0] == pytest.approx(losses[1])


@each_loss
def test_every_backend_agrees(backend, loss):
    cells = drawn(loss, TRUTH)
    options = {"loss": loss, "mask": SEEN, "init": (None, TRUTH), "tol": 0, "max_iter": 4}
    result = gpucpd.cpd(backend.put(cells), 2, cell_weights=backend.put(WEIGHTS), **options)
    expected = gpucpd.cpd(cells, 2, cell_weights=WEIGHTS, **options)
    np.testing.assert_allclose(backend.get(result.weights), expected.weights, rtol=1e-6)
    assert result.n_iter == 4


@pytest.mark.parametrize("form", ["streamed", "dask", "dask weights"])
@each_loss
def test_a_tensor_in_blocks_gives_the_same_fit(loss, form):
    truth = positive_model((40, 30, 28), 2)
    cells = drawn(loss, truth)
    weights = np.random.default_rng(0).random(cells.shape if "weights" in form else (40, 1, 28))
    options = {"loss": loss, "init": (None, truth), "tol": 0, "max_iter": 2}
    expected = gpucpd.cpd(cells, 2, cell_weights=weights, **options)
    stored = Recorded(cells) if form == "streamed" else dask_array(cells, chunks=(25, 30, 15))
    weights = dask_array(weights) if "weights" in form else weights
    result = gpucpd.cpd(stored, 2, cell_weights=weights, memory_limit="600KB", **options)
    assert result.loss == pytest.approx(expected.loss, rel=1e-9)
    assert form != "streamed" or stored.passes > 6


@each_loss
def test_a_stack_equals_its_members(loss):
    stack = np.stack([drawn(loss, positive_model((14, 13, 12), 2, s), s) for s in range(3)])
    stack *= 1 if loss == "bernoulli" else np.array([1, 1e3, 1e-3])[:, None, None, None]
    result = gpucpd.cpd(stack, 2, loss=loss, cell_weights=1, batched=True, tol=1e-9)
    for k, cells in enumerate(stack):
        alone = gpucpd.cpd(cells, 2, loss=loss, cell_weights=1, tol=1e-9)
        assert gpucpd.match_score(member(result, k), alone) > 0.9999
        assert result.loss[k] == pytest.approx(alone.loss, rel=0.02 if loss == "robust" else 1e-6)


def test_poisson_visits_only_the_entries_of_a_sparse_tensor():
    """With all its cells the tensor would take a petabyte."""
    rng = np.random.default_rng(0)
    source = rng.integers(2, size=4000)
    indices = tuple(25_000 * source + rng.zipf(1.6, 4000).clip(max=20_000) for _ in range(3))
    result = gpucpd.cpd(SparseTensor((50_000,) * 3, indices, np.ones(4000)), 2, loss="poisson")
    shares = [[np.bincount(i[source == r], minlength=50_000) for r in (0, 1)] for i in indices]
    assert gpucpd.match_score(result, (None, [np.transpose(s) for s in shares])) > 0.9999
    total = result.weights @ np.prod([factor.sum(axis=0) for factor in result.factors], axis=0)
    assert total == pytest.approx(4000, rel=1e-4)


def test_a_dense_tensor_of_rare_counts_is_fitted_as_its_entries(monkeypatch):
    counts = np.tile(rare_counts(0)[1], (3, 2, 1))
    expected = gpucpd.cpd(listed(counts), 5, loss="poisson")
    monkeypatch.setattr("gpucpd.operands.cellwise.kernel", None)
    assert gpucpd.cpd(counts, 5, loss="poisson").loss == pytest.approx(expected.loss, rel=0.02)


@pytest.mark.parametrize("loss", LOSSES[1:])
def test_zeros_give_a_model_of_zeros(loss):
    result = gpucpd.cpd(np.zeros((4, 5, 6)), 2, loss=loss)
    assert np.abs(reconstruct(*result)).max() < 1e-8
    assert result.loss == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("scale", [1e-25, 1e20])
@pytest.mark.parametrize("loss", ["robust", "poisson"])
def test_the_scale_of_the_data_does_not_matter(loss, scale):
    cells = drawn(loss, TRUTH).astype(np.float32)
    result, expected = (gpucpd.cpd(t, 2, loss=loss) for t in (cells * np.float32(scale), cells))
    np.testing.assert_allclose(to_host(result.weights) / scale, expected.weights, rtol=0.01)


ONES = np.ones(SHAPE)


@pytest.mark.parametrize(
    ("tensor", "options", "error", "message"),
    [
        (ONES - 2 * (ONES.cumsum(2) == 7), {"loss": "poisson"}, ValueError, "72 of .* negative"),
        (listed(-ONES), {"loss": "poisson"}, ValueError, "504 of .* negative"),
        (2 * ONES, {"loss": "bernoulli"}, ValueError, "0 or 1, and 504"),
        (ONES / 2, {"loss": "bernoulli"}, ValueError, "0 or 1"),
        (ONES * 1j, {"loss": "poisson"}, ValueError, "poisson.* complex"),
        (ONES, {"loss": "huber"}, ValueError, "loss must be one of 'squared'"),
        (ONES, {"loss": None}, TypeError, "loss must be one of"),
        (ONES, {"cell_weights": -WEIGHTS}, ValueError, "finite and not negative"),
        (ONES, {"cell_weights": np.nan}, ValueError, "finite and not negative"),
        (ONES, {"cell_weights": np.ones(9)}, ValueError, "does not broadcast"),
        (ONES, {"cell_weights": 1j}, TypeError, "real numbers"),
        (ONES, {"cell_weights": 0}, ValueError, "every cell of the tensor is missing"),
        (
            SparseTensor((10**5,) * 3, (np.zeros(1, int),) * 3, np.ones(1)),
            {"loss": "robust"},
            ValueError,
            "loss='robust' needs dense cells",
        ),
    ],
)
def test_bad_input_names_its_cause(tensor, options, error, message):
    with pytest.raises(error, match=message):
        gpucpd.cpd(tensor, 2, **options)


def test_what_is_missing_need_not_be_a_count():
    cells = np.where(SEEN, drawn("poisson", TRUTH), -1)
    assert gpucpd.cpd(cells, 2, mask=SEEN, loss="poisson").converged


def test_odds_keep_the_ridge_only_where_they_would_diverge():
    uncertain = drawn("bernoulli", positive_model((20, 18, 16), 2))
    assert gpucpd.cpd(uncertain, 2, loss="bernoulli").ridge == 0
    certain = np.random.default_rng(0).random((12, 12, 12)) < 0.1
    certain[:5, :5, :5] = True
    certain[:5, :5, 5:] = certain[:5, 5:, :5] = certain[5:, :5, :5] = False
    result = gpucpd.cpd(certain, 2, loss="bernoulli")
    assert result.ridge > 0
    assert 5 < result.to_tensor().max() < 200

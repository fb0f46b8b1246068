"""Standard errors, against a literal Jacobian and against many draws of the noise."""

from functools import partial

import numpy as np
import pytest

import gpucpd
from gpucpd.constraints import Simplex, Symmetric, Unimodal
from gpucpd.model.labels import Labels
from tests import oracles
from tests.large.forms import dask_array
from tests.losses.data import drawn, positive_model
from tests.sparse.conftest import kept_sparse  # noqa: F401
from tests.sparse.entries import listed
from tests.support import assert_close, low_rank, member, normal, random_factors


def flattened(weights, factors):
    return np.concatenate([weights, *(factor.ravel() for factor in factors)])


def literal_errors(tensor, result, weights):
    """From the bordered Gauss-Newton matrix, with each column held to unit length."""
    theta, rank, sizes = flattened(*result), result.rank, np.cumsum(result.shape)[:-1]

    def functions(vector):
        factors = np.split(vector[rank:].reshape(-1, rank), sizes)
        lengths = [(factor**2).sum(axis=0) for factor in factors]
        return oracles.full([factors[0] * vector[:rank], *factors[1:]]).ravel(), np.concatenate(
            lengths
        )

    steps = [functions(theta + 1e-30j * unit) for unit in np.eye(len(theta))]
    model, lengths = (np.array(each).imag.T * 1e30 for each in zip(*steps, strict=True))
    weights = np.broadcast_to(weights, tensor.shape).ravel()
    matrix = model.T @ (weights[:, None] * model)
    bordered = np.block([[matrix, lengths.T], [lengths, np.zeros((len(lengths),) * 2)]])
    freedom = np.count_nonzero(weights) - len(theta) + len(lengths)
    noise = weights @ (tensor.ravel() - functions(theta)[0]) ** 2 / freedom
    return np.sqrt(noise * np.linalg.inv(bordered).diagonal()[: len(theta)])


@pytest.mark.usefixtures("kept_sparse")
@pytest.mark.parametrize("shape", [(7, 9, 6), (5, 2, 6, 4)])
@pytest.mark.parametrize("form", ["complete", "gaps", "weights", "listed", "dask"])
def test_linear_errors_are_those_of_the_literal_jacobian(shape, form):
    cells = np.asfortranarray(low_rank(shape, 3, noise=0.02))
    seen, uneven = normal(shape, 1) < 1, np.exp(normal(shape[1:], 2))
    tensor, options, weights = {
        "complete": (cells, {}, 1),
        "gaps": (cells, {"mask": seen}, seen),
        "weights": (cells, {"cell_weights": uneven}, uneven),
        "listed": (listed(cells, seen), {"mask": "stored"}, seen),
        "dask": (dask_array(cells), {"mask": seen}, seen),
    }[form]
    result = gpucpd.cpd(cells, 3, cell_weights=weights * 1.0, ridge=0)
    errors = gpucpd.uncertainty(tensor, result, **options)
    np.testing.assert_allclose(
        flattened(errors.weights, errors.factors), literal_errors(cells, result, weights), rtol=1e-6
    )


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("shape", [(12, 10, 8), (7, 6, 5, 6)])
def test_95_percent_intervals_hold_the_truth_95_times_in_100(shape, gaps):
    units = [f / np.linalg.norm(f, axis=0) for f in (f + 0.5 for f in random_factors(shape, 2))]
    weights = np.array([10.0, 6.0])
    seen = normal(shape, 1) < (0.6 if gaps else np.inf)
    draws = oracles.full([units[0] * weights, *units[1:]]) + 0.05 * normal((300, *shape), 2)
    draws = np.where(seen, draws, np.nan)
    fits, held = gpucpd.cpd(draws, 2, batched=True), []
    for k, tensor in enumerate(draws):
        found, factors = model = member(fits, k)
        errors = gpucpd.uncertainty(tensor, model)
        upright = [
            f * np.sign((f * unit).sum(axis=0)) for f, unit in zip(factors, units, strict=True)
        ]
        off = flattened(found, upright) - flattened(weights, units)
        held.append(abs(off) < 1.96 * flattened(errors.weights, errors.factors))
    assert 0.93 < np.mean(held) < 0.97
    assert 0.93 < np.mean(held, axis=0)[:2].mean() < 0.97


@pytest.mark.parametrize(
    ("shape", "mode", "dtype", "gaps"),
    [
        ((60, 15, 12), 0, float, False),
        ((12, 60, 9, 5), 1, np.float32, False),
        ((15, 12, 150), 2, float, True),
    ],
)
def test_on_white_noise_the_jackknife_agrees_within_a_quarter(shape, mode, dtype, gaps):
    tensor = low_rank(shape, 3, dtype=dtype, noise=0.1)
    mask = normal(shape, 1) < (0.6 if gaps else np.inf)
    result = gpucpd.cpd(tensor, 3, mask=mask)
    linear, jackknife = (
        gpucpd.uncertainty(tensor, result, method=method, mode=mode, mask=mask)
        for method in ("linear", "jackknife")
    )
    np.testing.assert_allclose(jackknife.weights, linear.weights, rtol=0.25)
    for ours, theirs in zip(jackknife.factors, linear.factors, strict=True):
        assert np.median(ours / theirs) == pytest.approx(1, abs=0.1)
        # From 60 Gaussian samples each entry scatters by 18%, so five in six are within a quarter.
        assert np.mean(abs(ours / theirs - 1) < 0.25) > 0.75


@pytest.mark.parametrize("options", [{}, {"nonneg": True}, {"loss": "poisson"}], ids=str)
def test_the_jackknife_is_that_of_literal_refits(backend, options):
    cells = drawn("poisson", [5 * f for f in positive_model((8, 7, 6), 2)])
    result = gpucpd.cpd(cells, 2, tol=1e-13, **options)
    errors = gpucpd.uncertainty(backend.put(cells), result, method="jackknife")
    refits = []
    for i in range(8):
        start = result.weights, [np.delete(result.factors[0], i, 0), *result.factors[1:]]
        factor = gpucpd.cpd(np.delete(cells, i, 0), 2, init=start, tol=1e-13, **options).factors[1]
        refits.append(factor[:, abs(result.factors[1].T @ factor).argmax(axis=1)])
    assert_close(errors.factors[1], np.sqrt(7 * np.var(refits, axis=0)), 0.05)


@pytest.mark.parametrize("kind", ["poisson", "robust", "complex"])
def test_the_jackknife_gives_the_spread_over_draws_where_linear_errors_do_not(kind):
    truth = positive_model((30, 8, 7), 2)
    truth[0] *= [12, 4]
    loss = "squared" if kind == "complex" else kind
    draws = np.stack([drawn(loss, truth, seed) for seed in range(60)])
    draws = draws + 0.05j * normal(draws.shape) if kind == "complex" else draws
    fits = gpucpd.cpd(draws, 2, loss=loss, batched=True, init=(None, truth))
    errors = gpucpd.uncertainty(draws[0], gpucpd.cpd(draws[0], 2, loss=loss), method="jackknife")
    np.testing.assert_allclose(errors.weights, fits.weights.std(axis=0), rtol=0.35)
    for error, factors in zip(errors.factors, fits.factors, strict=True):
        assert np.median(error / factors.std(axis=0)) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("mode", [0, 1])
def test_the_jackknife_under_a_simplex_gives_the_spread_over_draws(mode):
    truth = [np.random.default_rng(0).dirichlet([2, 2], 40), *positive_model((30, 7), 2)]
    truth[2] *= [9, 3]
    draws, shares = np.stack([drawn("squared", truth, seed) for seed in range(60)]), [Simplex(0)]
    fits = gpucpd.cpd(draws, 2, constraints=shares, batched=True, tol=1e-10)
    first = gpucpd.cpd(draws[0], 2, constraints=shares, tol=1e-10)
    errors = gpucpd.uncertainty(draws[0], first, method="jackknife", mode=mode)
    np.testing.assert_allclose(errors.weights, fits.weights.std(axis=0), rtol=0.4)
    for error, factors in zip(errors.factors[1:], fits.factors[1:], strict=True):
        assert np.median(error / factors.std(axis=0)) == pytest.approx(1, abs=0.3)


def test_a_fixed_factor_has_no_error_and_scores_have_that_of_a_regression():
    cells = low_rank((20, 9, 8), 2, noise=0.1)
    scored = gpucpd.project(gpucpd.cpd(cells[:10], 2), cells[10:])
    errors = gpucpd.uncertainty(cells[10:], scored)
    design = np.einsum("r,jr,kr->jkr", scored.weights, *scored.factors[1:]).reshape(72, 2)
    variances = scored.residual.sum() / 700 * np.linalg.inv(design.T @ design).diagonal()
    assert_close(errors.factors[0], np.tile(np.sqrt(variances), (10, 1)))
    assert not np.any([errors.weights.any(), errors.factors[1].any(), errors.factors[2].any()])


def test_a_row_with_no_observed_cell_has_no_bound():
    cells = low_rank((8, 7, 6), 2, noise=0.1)
    cells[:, 2] = np.nan
    with pytest.warns(UserWarning, match="no observed cell"):
        result = gpucpd.cpd(cells, 2)
    errors = gpucpd.uncertainty(cells, result).factors[1]
    assert np.isinf(errors).all(axis=1).tolist() == [row == 2 for row in range(7)]
    assert not np.isnan(errors).any()


BORDER = np.zeros((4, 4, 4)) + 0.001 * normal((4, 4, 4))
BORDER[0, 0, 1] = BORDER[0, 1, 0] = BORDER[1, 0, 0] = 1
PEAKED = oracles.full([np.eye(8)[:, :2] + np.eye(8)[:, 1:3], *positive_model((7, 6), 2)])


@pytest.mark.filterwarnings("ignore::gpucpd.DegeneracyWarning")
@pytest.mark.parametrize(
    ("tensor", "options", "reason"),
    [
        (PEAKED + 0.01 * normal(PEAKED.shape), {"nonneg": True}, "at their bound of zero"),
        (BORDER, {"ridge": 1e-6}, "degenerate"),
        (PEAKED, {"loss": "poisson"}, "the loss is poisson"),
        (PEAKED, {"constraints": [Unimodal(0)]}, "constraint Unimodal"),
        (low_rank((9, 8), 2, noise=0.1), {}, "not unique"),
    ],
)
def test_where_linear_errors_do_not_hold_it_says_so(tensor, options, reason):
    result = gpucpd.cpd(tensor, 2, **options)
    with pytest.warns(UserWarning, match=f"{reason}.*method='jackknife'"):
        gpucpd.uncertainty(tensor, result)


@pytest.mark.parametrize(
    ("tensor", "fit", "options", "message"),
    [
        (low_rank((6, 6, 5), 2), {}, {"method": "bootstrap"}, "method must be one of"),
        (low_rank((6, 6, 5), 2), {}, {"mode": "sample"}, "names mode 'sample'"),
        (
            low_rank((2, 6, 5), 2),
            {},
            {"method": "jackknife"},
            "2 samples, and the jackknife needs 3",
        ),
        (low_rank((2, 2, 2), 2), {}, {}, "as many unknowns as cells"),
        (low_rank((6, 6, 5), 2, dtype=complex), {}, {}, "real tensors; use method='jackknife'"),
        (
            np.ones((6, 6, 5)),
            {"constraints": [Symmetric(0, 1)]},
            {"method": "jackknife"},
            "Symmetric binds",
        ),
    ],
)
def test_bad_input_names_its_cause(tensor, fit, options, message):
    with pytest.raises(ValueError, match=message):
        gpucpd.uncertainty(tensor, gpucpd.cpd(tensor, 2, **fit), **options)


def test_they_are_drawn_as_bands_and_as_whiskers_on_what_has_no_order():
    tensor = low_rank((40, 9, 8), 2, noise=0.3)
    result = gpucpd.cpd(tensor, 2)
    errors = gpucpd.uncertainty(tensor, result)
    result.labels = Labels(("who", "b", "c"), (np.array([f"n{i}" for i in range(40)]), None, None))
    points, curves, _ = gpucpd.plot_components(result, errors).axes
    assert {line.get_linestyle() for line in points.lines[1:]} == {"None"}
    whiskers = np.array(points.collections[1].get_segments())[..., 1]
    assert_close(np.diff(whiskers)[:, 0], 2 * 1.96 * errors.factors[0][:, 1])
    band = curves.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 3, 1]) == pytest.approx(2 * 1.96 * errors.factors[1][3, 0])
    with pytest.raises(ValueError, match="another model"):
        gpucpd.plot_components(gpucpd.cpd(tensor, 1), errors)


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((12, 30, 10), float, {"ridge": 0.01}),
        ((6, 30, 5, 7), complex, {}),
        ((12, 30, 10), float, {"nonneg": True}),
    ],
)
def test_small_changes_take_one_shared_step_to_the_same_errors(
    backend, monkeypatch, shape, dtype, options
):
    tensor = oracles.full(
        [f + 4 * ("nonneg" in options) for f in random_factors(shape, 2, dtype=dtype)]
    )
    tensor = tensor + 0.05 * normal(shape, 1, dtype)
    result = gpucpd.cpd(tensor, 2, tol=1e-14, **options)
    jackknife = partial(gpucpd.uncertainty, backend.put(tensor), result, method="jackknife", mode=1)
    with monkeypatch.context() as patch:
        patch.setattr("gpucpd.strategy.leaving_out._iterated", None)
        quick = jackknife()
    monkeypatch.setattr("gpucpd.strategy.thresholds.SMALL_STEP", 0)
    slow = jackknife()
    assert_close(quick.weights, slow.weights, 0.02)
    for ours, theirs in zip(quick.factors, slow.factors, strict=True):
        assert_close(ours, theirs, 0.02)

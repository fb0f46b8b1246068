"""What each constraint does to a fit, and what is refused."""

import numpy as np
import pytest
import xarray

import gpucpd
from gpucpd.constraints import L1, Known, Orthogonal, Simplex, Smooth, Symmetric, Unimodal
from tests import oracles
from tests.losses.test_combinations import assert_keeps
from tests.support import normal, true_error

RNG = np.random.default_rng(0)
PEAKS = np.exp(-(((np.arange(40)[:, None] - [12, 19, 28]) / 5.0) ** 2))
FIRST, LAST = RNG.random((12, 3)), RNG.random((10, 3))
PLANTED = {
    "unimodal": (Unimodal(1), PEAKS),
    "simplex": (Simplex(1), RNG.dirichlet([1, 1, 1], 40)),
    "orthogonal": (Orthogonal(1), np.linalg.qr(normal((40, 3)))[0]),
    "known": (Known(1, 3 * PEAKS[:, [2, 0]]), PEAKS),
}


def noisy(factors, noise):
    clean = oracles.full(factors)
    return clean + noise * np.sqrt(np.mean(clean**2)) * normal(clean.shape, 1)


@pytest.mark.parametrize("name", PLANTED)
@pytest.mark.parametrize("init", [None, "random"])
def test_a_model_that_keeps_the_constraint_is_recovered(name, init):
    constraint, factor = PLANTED[name]
    tensor = oracles.full([FIRST, factor, LAST])
    result = gpucpd.cpd(tensor, 3, constraints=[constraint], init=init)
    assert true_error(tensor, result) < 1e-6
    assert_keeps(result, constraint)


@pytest.mark.parametrize("name", PLANTED)
def test_under_noise_it_fits_as_well_as_the_truth_and_is_nearer_to_it(backend, name):
    constraint, factor = PLANTED[name]
    truth = np.ones(3), [FIRST, factor, LAST]
    tensor = noisy(truth[1], 0.3)
    result = gpucpd.cpd(backend.put(tensor), 3, constraints=[constraint])
    assert backend.get(result.weights).dtype == float
    free = gpucpd.cpd(tensor, 3)
    assert free.rel_error < result.rel_error < true_error(tensor, truth)
    assert result.rel_error == pytest.approx(true_error(tensor, result))
    clean = oracles.full(truth[1])
    assert true_error(clean, result) < true_error(clean, free)
    assert_keeps(result.to_numpy(), constraint)


@pytest.mark.parametrize("seed", range(4))
def test_three_constraints_leave_no_mode_free_to_take_the_signs(seed):
    rng = np.random.default_rng(seed)
    factors = [rng.dirichlet([0.6] * 3, 10), PEAKS, rng.random((8, 3))]
    constraints = [Simplex(0), Unimodal(1), Known(2, factors[2][:, 0])]
    assert gpucpd.cpd(oracles.full(factors), 3, constraints=constraints).rel_error < 1e-6


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("constraint", [Simplex(0), Unimodal(1)], ids=str)
def test_a_true_constraint_costs_a_robust_or_a_random_fit_nothing(constraint, seed):
    rng = np.random.default_rng(seed)
    clean = 15 * oracles.full([rng.dirichlet([0.6] * 3, 10), PEAKS[::3], rng.random((8, 3))])
    tensor, spikes = clean + 0.05 * normal(clean.shape, seed), 30 * (rng.random(clean.shape) < 0.02)
    robust = gpucpd.cpd(tensor + spikes, 3, loss="robust", constraints=[constraint])
    assert true_error(clean, robust) < 0.01
    assert true_error(clean, gpucpd.cpd(tensor, 3, init="random", constraints=[constraint])) < 0.01


def test_known_columns_and_weights_are_matched_by_label():
    tensor = xarray.DataArray(
        noisy([FIRST, PEAKS, LAST], 0.1), {"nm": np.arange(40)}, ("a", "nm", "c")
    )
    peak = xarray.DataArray(PEAKS[:, 0], {"nm": np.arange(40)})
    for given in (peak[::-1], peak[::-1].to_series()):
        known = gpucpd.cpd(tensor, 3, constraints=[Known("nm", given)]).factors[1][:, 0]
        np.testing.assert_array_equal(known, peak)
    losses = [gpucpd.cpd(tensor, 3, cell_weights=0.1 + w).loss for w in (peak, peak[::-1])]
    assert losses[0] == losses[1]
    with pytest.raises(ValueError, match=r"cell_weights lacks 1 .* 'nm': 0"):
        gpucpd.cpd(tensor, 3, cell_weights=peak[1:])


def test_every_mode_may_be_orthogonal():
    factors = [np.linalg.qr(normal((n, 3), n))[0] for n in (6, 7, 8)]
    tensor = noisy([factors[0] * [3, 2, 1], *factors[1:]], 0.05)
    result = gpucpd.cpd(tensor, 3, constraints=[Orthogonal(n) for n in range(3)])
    np.testing.assert_allclose(result.weights, [3, 2, 1], atol=0.05)
    for n in range(3):
        assert_keeps(result, Orthogonal(n))


def test_a_symmetric_tensor_is_exact_at_a_rank_that_leaves_its_factors_free():
    cells = normal((10, 10, 20))
    tensor = cells + cells.transpose(1, 0, 2)
    result = gpucpd.cpd(tensor, 100, constraints=[Symmetric(0, 1)], ridge=0)
    assert true_error(tensor, result) < 1e-10
    assert_keeps(result, Symmetric(0, 1))


@pytest.mark.parametrize(
    ("size", "order", "rank", "dtype", "signed"),
    [
        (20, 4, 40, float, False),
        (8, 4, 5, float, True),
        (7, 5, 3, float, True),
        (6, 3, 3, complex, True),
        (6, 2, 6, float, True),
    ],
)
def test_a_fully_symmetric_tensor_is_exact(size, order, rank, dtype, signed):
    factor, signs = normal((size, rank), 0, dtype), (-1) ** (np.arange(rank) * signed)
    tensor, tie = oracles.full([factor * signs, *[factor] * (order - 1)]), Symmetric(*range(order))
    result = gpucpd.cpd(tensor, rank, constraints=[tie])
    assert true_error(tensor, result) < 1e-10
    assert_keeps(result, tie)
    assert (result.weights < 0).sum() == (signs < 0).sum() * (order % 2 == 0)


def test_two_ties():
    a, b = normal((6, 2)), normal((5, 2), 1)
    ties, tensor = [Symmetric(0, 2), Symmetric(3, 1)], noisy([a, b, a, b], 0.1)
    result = gpucpd.cpd(tensor, 2, constraints=ties)
    assert gpucpd.match_score(result, (None, [a, b, a, b])) > 0.999
    for tie in ties:
        assert_keeps(result, tie)


def test_a_stronger_l1_gives_more_zeros_whatever_the_scale_and_shrinks_no_weight():
    spikes = RNG.random((40, 3)) * (np.random.default_rng(1).random((40, 3)) < 0.3)
    tensor = noisy([FIRST, spikes, LAST], 0.3)
    fits = [gpucpd.cpd(tensor, 3, constraints=[L1(1, s)]) for s in (0, 0.01, 0.1, 1)]
    zeros = [np.mean(fit.factors[1] == 0) for fit in fits]
    assert zeros[0] == 0 < zeros[1] < zeros[2] < zeros[3]
    scaled = gpucpd.cpd(1e6 * tensor, 3, constraints=[L1(1, 1)])
    np.testing.assert_allclose(scaled.factors[1], fits[-1].factors[1], atol=1e-6)
    model = fits[-1].to_tensor()
    assert np.vdot(model, tensor) == pytest.approx(np.vdot(model, model), rel=1e-3)


def test_smoothing_brings_a_noisy_fit_nearer_the_truth():
    clean, tensor = oracles.full([FIRST, PEAKS, LAST]), noisy([FIRST, PEAKS, LAST], 0.7)
    errors = [
        true_error(clean, gpucpd.cpd(tensor, 3, constraints=[Smooth(1, s)])) for s in (0, 0.05)
    ]
    assert errors[1] < 0.85 * errors[0]


def test_smoothness_and_peaks_follow_coordinates_that_are_uneven_and_out_of_order():
    times = np.random.default_rng(0).permutation(np.geomspace(1, 100, 25))
    cells = oracles.full([FIRST[:, :1], 3 + times[:, None], LAST[:, :1]])
    labelled = xarray.DataArray(cells, dims=("a", "time", "c"), coords={"time": times})
    for constraint in (Smooth("time", 1), Unimodal("time")):
        assert gpucpd.cpd(labelled, 1, constraints=[constraint]).rel_error < 1e-6
    assert gpucpd.cpd(cells[:, np.argsort(times)], 1, constraints=[Smooth(1, 1)]).rel_error > 0.005


def test_a_smooth_factor_bridges_a_slice_that_is_missing():
    clean = oracles.full([FIRST, PEAKS, LAST])
    tensor = np.where(np.arange(40)[:, None] == 15, np.nan, clean)
    assert true_error(clean, gpucpd.cpd(tensor, 3, constraints=[Smooth(1, 0.01)])) < 0.02


def test_a_stopped_fit_keeps_its_constraints():
    constraints = [Unimodal(1), Simplex(0)]
    tensor = noisy([FIRST, PEAKS, LAST], 0.5)
    result = gpucpd.cpd(tensor, 3, constraints=constraints, callback=lambda _: True)
    assert result.status is gpucpd.Status.STOPPED
    assert result.rel_error == pytest.approx(true_error(tensor, result))
    for constraint in constraints:
        assert_keeps(result, constraint)


@pytest.mark.parametrize(
    ("constraints", "options", "error", "message"),
    [
        (lambda: [Symmetric(0, 1)], {}, ValueError, r"equal length, and theirs are \[12, 40\]"),
        (lambda: [Symmetric(0, -3)], {}, ValueError, "twice"),
        (lambda: [Symmetric(0)], {}, ValueError, "two or more"),
        (lambda: [Unimodal(3)], {}, ValueError, "mode 3, but the modes are 0 to 2"),
        (lambda: [Unimodal("time")], {}, ValueError, "have no names"),
        (lambda: [Unimodal(1.0)], {}, TypeError, "number or its name"),
        (lambda: [Smooth(1, -1)], {}, ValueError, "strength of Smooth"),
        (lambda: [L1(1, "a")], {}, TypeError, "strength of L1"),
        (lambda: [L1(1, 1), L1(1, 2)], {}, ValueError, "one strength"),
        (lambda: Unimodal(1), {}, TypeError, "must be a list"),
        (lambda: ["unimodal"], {}, TypeError, "must come from gpucpd.constraints"),
        (lambda: [Orthogonal(2)], {"rank": 11}, ValueError, "11 orthogonal columns"),
        (lambda: [Known(1, PEAKS)], {"rank": 2}, ValueError, "from 1 to 2 columns"),
        (lambda: [Known(1, 0 * PEAKS)], {}, ValueError, "all zeros"),
        (lambda: [Known(1, 1j * PEAKS)], {}, TypeError, "unlike the tensor"),
        (lambda: [Known(1, -PEAKS)], {"nonneg": True}, ValueError, "negative entries"),
        (lambda: [Known(1, -PEAKS), Unimodal(1)], {}, ValueError, "a column that is not"),
        (lambda: [Simplex(n) for n in range(3)], {}, ValueError, "none to carry"),
    ],
)
def test_bad_constraints_name_their_cause(constraints, options, error, message):
    with pytest.raises(error, match=message):
        gpucpd.cpd(np.ones((12, 40, 10)), **{"rank": 3, **options}, constraints=constraints())

"""DCPD against its transcription, sweep by sweep, and the paper's convergence analysis."""

import itertools

import numpy as np
import pytest
from numpy.linalg import norm

import gpucpd
from gpucpd.backend.transfer import to_host
from gpucpd.linalg.lanczos import EIGH_SIZE
from tests import oracles
from tests.support import assert_close, low_rank, normal, random_factors, reconstruct, stored_as

LONG = EIGH_SIZE + 6

pytestmark = pytest.mark.filterwarnings("ignore::gpucpd.DegeneracyWarning")


def assert_same_sweeps(result, tensor, sweeps):
    errors = [norm(residual) / norm(tensor) for _, residual, _ in sweeps]
    assert_close(result.history, errors, 1e-9)
    assert_close(reconstruct(*result), sum(sweeps[np.argmin(errors)][0]), 1e-7)


@pytest.mark.parametrize(
    ("shape", "axes", "noise"),
    [
        ((4, 5, 6), (0, 1, 2), 0.0),
        ((5, 5, 5), (2, 1, 0), 100.0),
        ((3, 5, 4, 3), (2, 0, 3, 1), 0.1),
        ((3, 2, 4, 3, 3), (0, 1, 2, 3, 4), 100.0),
        ((8, LONG, 9), (0, 1, 2), 100.0),
        ((3, 4, 6, LONG), (3, 2, 1, 0), 0.1),
        ((9, 400, 8), (1, 2, 0), 0.1),
        ((3, 2100, 4), (0, 1, 2), 100.0),
    ],
    ids=str,
)
@pytest.mark.parametrize("rank1", ["thosvd", "seroap"])
def test_history_equals_the_transcription(backend, rank1, shape, axes, noise, dtype):
    tensor = low_rank(shape, 3, 1, dtype, noise)
    rank, count = (3, 4) if max(shape) <= EIGH_SIZE else (2, 2)
    stored = backend.put(stored_as(tensor, axes))
    result = gpucpd.dcpd(stored, rank, rank1=rank1, tol=0, max_iter=count)
    sweeps = oracles.first(count, oracles.dcpd(tensor, rank, getattr(oracles, rank1)))
    assert_same_sweeps(result, tensor, sweeps)


def test_a_function_may_return_a_dense_array_or_a_model(backend, dtype):
    tensor = 50 * low_rank((4, 3, 5), 3, 2, dtype, 0.1)
    sweeps = oracles.first(4, oracles.dcpd(tensor, 3, oracles.thosvd))
    given = []

    def dense(residual):
        given.append(backend.get(residual))
        return backend.put(oracles.thosvd(given[-1]))

    for function in (dense, gpucpd.thosvd):
        result = gpucpd.dcpd(backend.put(tensor), 3, rank1=function, tol=0, max_iter=4)
        assert_same_sweeps(result, tensor, sweeps)
    assert len(given) == 3 * 4
    assert_close(given[0], tensor)


def test_the_best_sweep_is_returned_when_the_error_rises(backend):
    stack = np.array([low_rank((4, 4, 4), 3, seed, noise=0.5) for seed in range(20)])
    result = gpucpd.dcpd(backend.put(stack), 3, rank1="thosvd", tol=0, max_iter=15, batched=True)
    assert (result.history[-1] > result.rel_error + 1e-4).any()
    np.testing.assert_array_equal(result.rel_error, result.history.min(axis=0))
    residuals = stack - backend.get(result.to_tensor())
    assert_close(
        result.rel_error,
        norm(residuals.reshape(20, -1), axis=1) / norm(stack.reshape(20, -1), axis=1),
    )


def sweep_with_ce(tensor, factors):
    """One half step of CE for each component from its dense Y, holding x and then y."""
    gamma = []
    for held, mode in ((0, 1), (1, 0)):
        for r, old in enumerate(oracles.components(factors)):
            residual = tensor - oracles.full(factors)
            gamma.append(oracles.angle(residual, old))
            x = factors[held][:, r] / norm(factors[held][:, r])
            matrix = np.tensordot(x.conj(), residual + old, (0, held))
            y = oracles.first_singular_vectors(matrix)[0]
            factors[held][:, r], factors[mode][:, r], factors[2][:, r] = x, y, y.conj() @ matrix
    return gamma[: len(gamma) // 2]


def sweep_with_als(tensor, factors):
    """One sweep of rank-1 ALS for each component from its dense Y."""
    gamma = []
    for r, old in enumerate(oracles.components(factors)):
        residual = tensor - oracles.full(factors)
        gamma.append(oracles.angle(residual, old))
        new = next(oracles.als(residual + old, [factor[:, [r]] for factor in factors]))
        for factor, column in zip(factors, new, strict=True):
            factor[:, [r]] = column
    return gamma


@pytest.mark.parametrize(
    ("rank1", "sweep", "shape"),
    [
        ("ce", sweep_with_ce, (6, 5, 4)),
        ("als", sweep_with_als, (4, 6, 5)),
        ("als", sweep_with_als, (3, 4, 2, 3)),
    ],
    ids=["ce", "als", "als at order 4"],
)
def test_monotone_sweeps_and_their_angles_equal_dense_ones(backend, rank1, sweep, shape, dtype):
    tensor, factors = low_rank(shape, 3, 3, dtype, 0.1), random_factors(shape, 3, 4, dtype)
    result = gpucpd.dcpd(
        backend.put(tensor),
        3,
        rank1=rank1,
        init=(None, factors),
        tol=0,
        max_iter=5,
        diagnostics=True,
    )
    angles, errors = [], []
    for _ in range(5):
        angles.append(sweep(tensor, factors))
        errors.append(norm(tensor - oracles.full(factors)) / norm(tensor))
    assert_close(result.history, errors)
    assert_close(result.diagnostics.angles, angles[1:], 1e-8)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_angles_equal_those_of_dense_residuals(backend, noise, dtype):
    tensor = low_rank((6, 7, 8), 2, 5, dtype, noise)
    report = gpucpd.dcpd(backend.put(tensor), 2, tol=0, max_iter=6, diagnostics=True).diagnostics
    sweeps = oracles.first(6, oracles.dcpd(tensor, 2, oracles.seroap))
    gamma = np.array([angles for _, _, angles in sweeps[1:]])
    assert_close(report.angles, gamma, 1e-5)
    assert_close(report.contractions, np.sin(gamma).prod(axis=1), 1e-5)
    assert report.cone_angle == pytest.approx(gamma.min(axis=1).max(), abs=1e-5)


def test_each_update_by_the_best_approximation_shrinks_the_residual_by_sin_gamma(backend):
    tensor, left = low_rank((2, 3, 3), 3, 6), []

    def best(y):
        fit = gpucpd.best_rank1(to_host(y), certify=True)
        assert fit.certificate.optimal
        left.append(fit.rel_error * norm(to_host(y)))
        return fit

    result = gpucpd.dcpd(backend.put(tensor), 2, rank1=best, tol=0, max_iter=4, diagnostics=True)
    shrinkage = np.divide(left[2:], left[1:-1])
    assert (shrinkage <= np.sin(result.diagnostics.angles).ravel() + 1e-12).all()


@pytest.mark.parametrize("rank1", ["ce", "als"])
def test_a_monotone_sweep_shrinks_the_residual_by_c_and_by_sin_beta(backend, rank1, dtype):
    stack = np.array([low_rank((4, 5, 4), 3, seed, dtype, seed % 2 / 10) for seed in range(20)])
    report = gpucpd.dcpd(
        backend.put(stack), 3, rank1=rank1, tol=0, max_iter=10, batched=True, diagnostics=True
    ).diagnostics
    errors = report.errors
    assert report.contractions.min() < 0.99
    assert (errors[1:] <= report.contractions * errors[:-1] + 1e-12).all()
    assert (errors[-1] <= np.sin(report.cone_angle) ** 9 * errors[0] + 1e-12).all()


def test_cone_probability_is_the_share_of_dense_runs_that_keep_falling(backend):
    stack = np.array([low_rank((4, 4, 4), 3, seed) for seed in range(20)])
    runs = (oracles.first(6, oracles.dcpd(tensor, 3, oracles.seroap)) for tensor in stack)
    z = np.array([[norm(residual) for _, residual, _ in run] for run in runs])
    report = gpucpd.dcpd(
        backend.put(stack), 3, tol=0, max_iter=6, batched=True, diagnostics=True
    ).diagnostics
    betas = np.linspace(0, np.pi / 2, 30)
    for sweeps in (2, 4, 6):
        expected = [(z[:, 1:sweeps] <= np.sin(b) * z[:, : sweeps - 1]).all(1).mean() for b in betas]
        assert len(set(expected)) > 4
        assert_close(report.cone_probability(betas, sweeps), expected)
    assert report.cone_probability(betas[25]) == expected[25]
    with pytest.raises(ValueError, match="sweeps"):
        report.cone_probability(1.0, 7)


def test_diagnostics_hold_nan_once_a_member_has_ended():
    stack = np.array([low_rank((6, 7, 8), 1), low_rank((6, 7, 8), 2)])
    result = gpucpd.dcpd(stack, 2, batched=True, diagnostics=True)
    report = result.diagnostics
    assert report.angles.shape == (result.n_iter - 1, 2, 2)
    assert np.isnan(report.errors[-1]).tolist() == [True, False]
    assert np.isfinite(report.cone_angle).all()
    assert report.cone_probability(1e-3) == 0.5


def test_resting_short_of_an_optimum_is_reported_as_stalled(backend):
    tensor = normal((4, 4, 4), 0)
    with pytest.warns(gpucpd.ConvergenceWarning, match="stalled"):
        result = gpucpd.dcpd(backend.put(tensor), 2, rank1="thosvd")
    assert result.status is gpucpd.Status.STALLED
    assert not result.converged
    assert (
        gpucpd.als(tensor, 2, init=result, tol=0, max_iter=5).rel_error < 0.999 * result.rel_error
    )


def test_wandering_without_a_new_best_is_reported_as_stalled():
    rng = np.random.default_rng(0)

    def erratic(y):
        return oracles.projection(y, low_rank(y.shape, 1, rng))

    with pytest.warns(gpucpd.ConvergenceWarning, match="stalled"):
        result = gpucpd.dcpd(normal((3, 3, 3)), 1, rank1=erratic)
    assert result.status is gpucpd.Status.STALLED
    assert result.n_iter == np.argmin(result.history) + 51


def symmetric(*index):
    tensor = np.zeros((max(index) + 1,) * 3)
    for permuted in itertools.permutations(index):
        tensor[permuted] = 1
    return tensor


SADDLES = pytest.mark.parametrize(("index", "rank"), [((0, 0, 1), 2), ((0, 1, 2), 4)])


@pytest.mark.filterwarnings("ignore::gpucpd.DegeneracyWarning")
@pytest.mark.parametrize("rank1", ["seroap", "ce", "als"])
@SADDLES
def test_tied_singular_values_do_not_hold_deflation_on_a_saddle(backend, index, rank, rank1):
    """Taking whole cells, as basis vectors would, leaves 0.577 in both."""
    result = gpucpd.dcpd(backend.put(symmetric(*index)), rank, rank1=rank1, tol=0, max_iter=20)
    assert result.rel_error < 0.45


@SADDLES
def test_a_deflation_that_finds_nothing_says_so(index, rank):
    with pytest.warns(gpucpd.ConvergenceWarning, match="stalled"):
        result = gpucpd.dcpd(symmetric(*index), rank, rank1="thosvd")
    assert (result.rel_error, result.status) == (pytest.approx(1), gpucpd.Status.STALLED)

"""Finding the optimum: `best_rank1` with its bounds, and `cpd` on the paper's tensors."""

import itertools

import numpy as np
import pytest
from numpy.linalg import norm

import gpucpd
from tests import oracles
from tests.support import low_rank, normal, reconstruct


def kolda_mayo():
    cells = [-0.1281, 0.0516, -0.0954, -0.1958, -0.1790, -0.2676, 0.3251, 0.2513, 0.1773, 0.0338]
    tensor = np.zeros((3, 3, 3))
    for index, cell in zip(
        itertools.combinations_with_replacement(range(3), 3), cells, strict=True
    ):
        for permuted in itertools.permutations(index):
            tensor[permuted] = cell
    return tensor


def cui_dai_nie():
    term = (-1.0) ** np.arange(1, 6) / np.arange(1, 6)
    return term[:, None, None] + term[:, None] + term


def quaternions():
    products = [[1, 2, 3, 4], [2, -1, 4, -3], [3, -4, -1, 2], [4, 3, -2, -1]]
    return np.sign(products)[..., None] * np.eye(4)[np.abs(products) - 1]


@pytest.mark.parametrize(
    ("make", "weight"), [(kolda_mayo, 0.8729851), (cui_dai_nie, 9.9778928), (quaternions, 1)]
)
def test_known_weights_are_found_and_proved(backend, make, weight):
    result = gpucpd.best_rank1(backend.put(make()), certify=True)
    found = backend.get(result.weights)[0]
    assert found == pytest.approx(weight, abs=1e-7)
    assert found <= result.upper_bound <= found * (1 + 1e-7)
    assert (result.certificate.method, result.certificate.optimal) == ("relaxation", True)


def test_a_local_optimum_is_not_certified(backend):
    tensor = kolda_mayo()
    fits = (gpucpd.ce(tensor, init="random", seed=seed) for seed in range(50))
    local = next(fit for fit in fits if fit.weights[0] < 0.87)
    result = gpucpd.best_rank1(backend.put(tensor), init=local, n_starts=1, certify=True)
    assert not result.certificate.optimal
    assert result.upper_bound == pytest.approx(0.8729851, abs=1e-6)


def test_the_bound_proves_nearly_all_random_3x3x3_optimal():
    stack = np.random.default_rng(0).uniform(-1, 1, (100, 3, 3, 3))
    result = gpucpd.best_rank1(stack, certify=True, batched=True)
    assert result.certificate.optimal.mean() >= 0.99
    assert (result.upper_bound >= result.weights[:, 0]).all()


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((3, 4, 5), complex), ((3, 2, 4, 3), float), ((7, 7, 7), float), ((30, 2, 3), complex)],
    ids=["complex", "order 4", "large", "long"],
)
def test_other_tensors_are_bounded_by_their_unfoldings(backend, shape, dtype):
    tensor = 5 * normal(shape, 1, dtype)
    result = gpucpd.best_rank1(backend.put(tensor), certify=True, n_starts=4)
    least = min(norm(oracles.unfold(tensor, n), 2) for n in range(len(shape)))
    assert least <= result.upper_bound <= least * (1 + 1e-12)
    assert (result.certificate.method, result.certificate.optimal) == ("unfolding", False)
    assert result.rel_error <= gpucpd.seroap(tensor).rel_error


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@pytest.mark.parametrize("shape", [(5, 4), (3, 1, 4), (3, 4, 5), (2, 3, 4, 2)], ids=str)
@pytest.mark.parametrize("scale", [0, 1e-20, 3], ids=str)
def test_a_tensor_of_rank_1_or_0_is_proved_optimal(backend, shape, dtype, scale):
    tensor = scale * low_rank(shape, 1, dtype=dtype)
    result = gpucpd.best_rank1(backend.put(tensor), certify=True, n_starts=2)
    assert result.certificate.optimal
    assert result.upper_bound >= norm(tensor.astype(complex))


@pytest.mark.filterwarnings("ignore::gpucpd.ConvergenceWarning", "ignore::gpucpd.DegeneracyWarning")
@pytest.mark.parametrize("size", range(3, 9))
def test_cpd_is_exact_on_the_papers_rank_3_tensors(size):
    factors = np.random.default_rng(size).uniform(-1, 1, (3, 100, size, 3))
    stack = np.einsum("bir,bjr,bkr->bijk", *factors)
    residuals = stack - gpucpd.cpd(stack, 3, batched=True).to_tensor()
    assert (norm(residuals.reshape(100, -1), axis=1) <= 1e-6).mean() >= 0.98


@pytest.mark.filterwarnings("ignore::gpucpd.DegeneracyWarning")
@pytest.mark.parametrize(("shape", "rank"), [((5, 6, 4), 2), ((6, 7, 8), 3)], ids=str)
def test_the_deflation_start_is_good_and_not_left_to_rounding(shape, rank):
    stack = np.array([low_rank(shape, rank, seed, noise=0.05) for seed in range(40)])
    first, rescaled = (
        gpucpd.cpd(cells, rank, n_starts=1, tol=0, max_iter=2, batched=True).history[0]
        for cells in (stack, 3 * stack)
    )
    assert (first < 0.06).mean() >= 0.95
    assert first == pytest.approx(rescaled, abs=1e-9)


@pytest.mark.filterwarnings("ignore::gpucpd.DegeneracyWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_rank_far_too_low_still_takes_the_strongest_components(seed):
    values = np.arange(20.0, 0, -1)
    tensor = np.zeros((60, 60, 60))
    tensor[np.arange(20), np.arange(20), np.arange(20)] = values
    np.testing.assert_allclose(gpucpd.cpd(tensor, 3, seed=seed).weights, values[:3], rtol=1e-3)


def test_a_mode_much_shorter_than_the_rank_does_not_crawl():
    result = gpucpd.cpd(low_rank((2, 60, 60), 10), 10, max_iter=600)
    assert result.converged
    assert result.rel_error < 1e-10


@pytest.mark.parametrize("seed", range(3))
def test_single_precision_resolves_nearly_collinear_components(seed):
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(n, 1)) + 0.1 * rng.normal(size=(n, 4)) for n in (70, 60, 50)]
    tensor = np.einsum("ir,jr,kr->ijk", *factors)
    tensor += 1e-4 * tensor.std() * rng.normal(size=tensor.shape)
    assert gpucpd.cpd(tensor.astype(np.float32), 4).rel_error < 1.1e-4


@pytest.mark.parametrize(("shape", "weight"), [((70, 60, 80), 0.013), ((24,) * 4, 0.015)], ids=str)
def test_compression_loses_no_weak_component_that_the_full_tensor_shows(shape, weight):
    """The weights are at the edge of what ALS from the HOSVD can tell from the noise."""
    shown, found = np.array([finds_weak_component(shape, weight, seed) for seed in range(6)]).T
    assert shown.sum() >= 3
    assert found[shown].all()


def finds_weak_component(shape, weight, seed):
    rng = np.random.default_rng(seed)
    factors = [np.linalg.qr(rng.standard_normal((size, 4)))[0] for size in shape]
    noise = rng.standard_normal(shape)
    tensor = reconstruct(np.array([0.8, 0.48, 0.36, weight]), factors) + 0.3 * noise / norm(noise)
    unfoldings = (oracles.unfold(tensor, mode) for mode in range(len(shape)))
    hosvd = [np.linalg.eigh(matrix @ matrix.T)[1][:, -4:] for matrix in unfoldings]
    fits = gpucpd.als(tensor, 4, init=(None, hosvd), tol=0, max_iter=60), gpucpd.cpd(tensor, 4)
    return [gpucpd.match_score(fit, (None, [f[:, 3:] for f in factors])) > 0.6 for fit in fits]

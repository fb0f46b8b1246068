"""With no options, `cpd` reaches the known optimum."""

import numpy as np
import pytest

import gpucpd
from tests.support import low_rank, true_error


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((40, 30), 4),
        ((6, 7, 8), 3),
        ((40, 50, 30), 5),
        ((300, 12, 10), 4),
        ((12, 14, 11, 13), 3),
        ((5, 4, 6, 5, 4), 2),
    ],
    ids=str,
)
def test_noise_free_tensors(backend, shape, rank, dtype):
    tensor = low_rank(shape, rank, dtype=dtype)
    result = gpucpd.cpd(backend.put(tensor), rank)
    assert result.converged
    assert max(result.rel_error, true_error(tensor, result)) < 1e-10


@pytest.mark.parametrize(("nonneg", "error"), [(False, 0.025049), (True, 0.025142)])
def test_amino_acids(real_data, nonneg, error):
    tensor = gpucpd.load(real_data / "claus.mat")
    result = gpucpd.cpd(tensor, 3, nonneg=nonneg)
    assert true_error(np.asarray(tensor), result) == pytest.approx(error, abs=1e-6)


@pytest.mark.filterwarnings("ignore::gpucpd.DegeneracyWarning", "ignore::ResourceWarning")
def test_indian_pines():
    tensor = pytest.importorskip("tensorly.datasets").load_indian_pines().tensor
    assert true_error(tensor, gpucpd.cpd(tensor, 16)) <= 0.0652


@pytest.mark.filterwarnings("ignore::gpucpd.DegeneracyWarning", "ignore::ResourceWarning")
def test_kinetic_fluorescence_with_its_missing_cells():
    data = pytest.importorskip("tensorly.datasets").load_kinetic()
    observed = ~data.missing_values_position
    result = gpucpd.cpd(data.tensor, 4, mask=observed)
    assert round(true_error(data.tensor, result, observed), 4) <= 0.0287


@pytest.mark.parametrize("seed", range(3))
def test_weak_components_are_found_at_a_rank_above_every_mode(seed):
    """The weights of a symmetric tensor spread a hundredfold, and annealing loses the least."""
    factor = np.random.default_rng(seed).standard_normal((20, 40))
    tensor = np.einsum("ir,jr,kr,lr->ijkl", *[factor] * 4, optimize=True)
    assert gpucpd.cpd(tensor, 40).rel_error < 1e-10

"""Residuals, leverages and outliers."""

import numpy as np
import pytest

import gpucpd
from tests import oracles
from tests.losses.data import cell_losses, drawn, positive_model
from tests.sparse.conftest import kept_sparse  # noqa: F401
from tests.sparse.entries import listed, thinned
from tests.support import assert_close, low_rank, normal, random_factors


def by_slice(cells):
    return [np.moveaxis(cells, n, 0).reshape(size, -1).sum(1) for n, size in enumerate(cells.shape)]


@pytest.mark.parametrize("dtype", [float, complex])
def test_they_are_what_their_definitions_say(backend, dtype):
    tensor, factors = normal((7, 6, 5, 4), 9, dtype), random_factors((7, 6, 5, 4), 3, dtype=dtype)
    seen, weights = normal(tensor.shape, 1) < 1, np.arange(1.0, 5)
    found = gpucpd.influence(backend.put(tensor), (None, factors), mask=seen, cell_weights=weights)
    for n, residual in enumerate(
        by_slice(seen * weights * abs(tensor - oracles.full(factors)) ** 2)
    ):
        assert_close(found.residual[n], residual)
        assert_close(found.leverage[n], np.diag(factors[n] @ np.linalg.pinv(factors[n])).real)


@pytest.mark.usefixtures("kept_sparse")
@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_the_zeros_of_a_sparse_tensor_count(loss):
    cells, factors = abs(thinned((9, 8, 7))), positive_model((9, 8, 7), 2)
    found = gpucpd.influence(listed(cells), (None, factors), loss=loss)
    for n, residual in enumerate(by_slice(cell_losses(loss, cells, oracles.full(factors)))):
        assert_close(found.residual[n], residual, 1e-8)


def test_a_noisy_sample_and_one_with_its_own_component_are_the_outliers():
    factors = random_factors((30, 20, 15), 3)
    factors[0][:, 2] = 5.0 * (np.arange(30) == 4)
    tensor = oracles.full(factors) + 0.1 * normal((30, 20, 15), 1)
    tensor[11] += 0.15 * normal((20, 15), 2)
    found = gpucpd.influence(tensor, gpucpd.cpd(tensor, 3))
    assert np.flatnonzero(found.outliers[0]).tolist() == [4, 11]
    assert (found.leverage[0].argmax(), found.residual[0].argmax()) == (4, 11)


def test_ordinary_slices_are_seldom_marked():
    tensors = (low_rank((30, 20, 15), 2, seed, noise=0.2 * (seed > 2)) for seed in range(40))
    marked = [o.any() for t in tensors for o in gpucpd.influence(t, gpucpd.cpd(t, 2)).outliers]
    assert np.mean(marked) < 0.05


def test_new_samples_are_judged_through_their_projection():
    cells = drawn("squared", positive_model((30, 12, 10), 2))
    model, new = gpucpd.cpd(cells[:10], 2), cells[10:].copy()
    new[3] += 0.2 * normal((12, 10))
    projected = gpucpd.project(model, new)
    assert_close(gpucpd.influence(new, projected).residual[0], projected.residual)
    assert gpucpd.influence(new, projected).outliers[0][3]


def test_the_samples_that_its_authors_left_out_have_the_most_leverage(real_data):
    from scipy.io import loadmat

    maps = loadmat(real_data / "dorrit.mat", squeeze_me=True, struct_as_record=False)["EEM"]
    samples, emission, excitation = (kept.astype(int) - 1 for kept in maps.includ[:, 0])
    tensor = maps.data[:, emission][:, :, excitation]
    with pytest.warns(
        gpucpd.DegeneracyWarning, match="mostly in the gaps"
    ):  # their peaks are cut off
        result = gpucpd.cpd(tensor, 4, nonneg=True)
    leverage = gpucpd.influence(tensor, result).leverage[0]
    assert set(np.argsort(-leverage)[:4]) == set(range(27)) - set(samples)


def test_a_model_of_another_tensor_is_refused():
    with pytest.raises(ValueError, match=r"shape \(3, 4, 5\) and the tensor \(3, 4, 6\)"):
        gpucpd.influence(np.ones((3, 4, 6)), (None, random_factors((3, 4, 5), 2)))

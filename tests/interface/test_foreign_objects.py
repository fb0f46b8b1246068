"""The objects of other libraries work, or are refused at entry by name."""

from types import ModuleType

import array_api_strict
import numpy as np
import pytest
from scipy import sparse

import gpucpd
from tests.interface.entries import each_entry, ignore_degeneracy
from tests.support import low_rank, normal

pytestmark = ignore_degeneracy

TENSOR = low_rank((6, 5, 4), 2, noise=0.1) * (normal((6, 5, 4), 1) < 1)


@pytest.fixture
def pyttb():
    return pytest.importorskip("pyttb", reason="pyttb is not installed")


@each_entry()
def test_the_tensors_of_pyttb(pyttb, fit):
    dense, expected = pyttb.tensor(TENSOR), fit.briefly(TENSOR, 2).to_tensor()
    for given in (dense, dense.to_sptensor()):
        np.testing.assert_allclose(fit.briefly(given, 2).to_tensor(), expected, atol=1e-6)


def test_a_model_and_a_mask_of_pyttb(pyttb):
    weights, factors = start = gpucpd.als(TENSOR, 2, tol=0, max_iter=1)
    model, mask = pyttb.ktensor(factors, weights), TENSOR != 0
    result = gpucpd.cpd(TENSOR, 2, init=model, mask=pyttb.tensor(1.0 * mask).to_sptensor())
    np.testing.assert_allclose(result.history, gpucpd.cpd(TENSOR, 2, init=start, mask=mask).history)
    assert gpucpd.match_score(model, start) == pytest.approx(1)
    with pytest.raises(TypeError, match=r"not a pyttb\.ktensor"):
        gpucpd.cpd(model, 2)


def test_a_sparse_tensor_that_is_empty(pyttb):
    assert not gpucpd.cpd(pyttb.sptensor(shape=(3, 4, 5)), 1).weights.any()


def test_a_sparse_matrix_of_scipy():
    expected = gpucpd.cpd(TENSOR[0], 1).rel_error
    assert gpucpd.cpd(sparse.csr_matrix(TENSOR[0]), 1).rel_error == pytest.approx(expected)


@each_entry("seed")
def test_a_random_state_is_a_seed(fit):
    def history(seed):
        return fit.briefly(TENSOR, 2, init="random", seed=seed).history.tolist()

    state = np.random.RandomState(3)
    assert history(np.random.RandomState(3)) == history(state)
    assert state.random() != np.random.RandomState(3).random()


class Exotic:
    """An array of a library that gpucpd has never heard of."""

    library = ModuleType("exotic")
    library.asarray = lambda cells, device: Exotic(cells)
    device = "its own"

    def __init__(self, cells):
        self.cells, self.shape = cells, cells.shape

    def __array_namespace__(self, api_version=None):
        return self.library

    def __dlpack__(self, **options):
        return self.cells.__dlpack__(**options)


def test_an_unknown_library_works_if_numpy_can_borrow_its_memory():
    weights = gpucpd.cpd(Exotic(TENSOR), 2).weights
    np.testing.assert_array_equal(weights.cells, gpucpd.cpd(TENSOR, 2).weights)


def test_an_unknown_library_is_otherwise_refused_by_name(monkeypatch):
    def elsewhere(*_, **__):
        raise BufferError("not on the host")

    monkeypatch.setattr(Exotic, "__dlpack__", elsewhere)
    with pytest.raises(TypeError, match=r"the mask is a \w+\.Exotic.*not on the host"):
        gpucpd.cpd(TENSOR, 2, mask=Exotic(TENSOR != 0))
    monkeypatch.delattr(Exotic, "__array_namespace__")
    monkeypatch.setattr(Exotic, "__array__", lambda *_, **__: int(None), raising=False)
    with pytest.raises(TypeError, match=r"the tensor is a \w+\.Exotic, which NumPy cannot read"):
        gpucpd.cpd(Exotic(TENSOR), 2)


def test_a_device_without_double_precision_says_what_to_do():
    device = array_api_strict.Device("no_float64")
    counts = array_api_strict.asarray(np.ones((3, 4, 5), np.int16), device=device)
    with pytest.raises(TypeError, match=r"int16 are fitted in float64.*no_float64.*to float32"):
        gpucpd.cpd(counts, 1)


def test_a_long_dataframe_is_not_taken_for_a_matrix_in_silence():
    import pandas as pd

    index = np.indices(TENSOR.shape).reshape(3, -1)
    frame = pd.DataFrame({**dict(zip("ijk", index, strict=True)), "value": TENSOR.ravel()})
    with pytest.warns(UserWarning, match=r"gpucpd\.load\(frame") as caught:
        gpucpd.cpd(frame, 1)
    assert caught[0].filename == __file__
    with pytest.raises(TypeError, match=r"not numeric; gpucpd\.load\(frame"):
        gpucpd.cpd(frame.astype({"i": str}), 1)
    assert gpucpd.cpd(pd.DataFrame(TENSOR[0]), 1).shape == TENSOR.shape[1:]

"""Every loss and constraint keeps CuPy's rules, reads nothing in a step, and agrees with NumPy."""

import numpy as np
import pytest

import gpucpd
from tests.losses.data import LOSSES, drawn, positive_model
from tests.losses.test_combinations import CONSTRAINTS
from tests.residency.simulator.machine import machine
from tests.residency.test_entry_functions import sealed_steps  # noqa: F401
from tests.sparse.conftest import kept_sparse  # noqa: F401
from tests.sparse.entries import listed

pytestmark = pytest.mark.filterwarnings(
    "ignore::gpucpd.ConvergenceWarning", "ignore::gpucpd.DegeneracyWarning"
)


@pytest.fixture(autouse=True)
def _nothing_goes_to_the_host(monkeypatch):
    monkeypatch.setattr("gpucpd.strategy.thresholds.HOST_CELLS", 0)


def assert_agrees(tensor, rel, **options):
    result = gpucpd.cpd(tensor, 2, device="cuda", max_iter=12, **options)
    assert machine.operations > 1000
    assert result.loss == pytest.approx(gpucpd.cpd(tensor, 2, max_iter=12, **options).loss, rel=rel)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_loss_with_weights(xp, loss, dtype):
    cells = drawn(loss, positive_model((8, 8, 12), 2)).astype(dtype)
    assert_agrees(cells, 1e-3, loss=loss, cell_weights=np.arange(12) / 4 + 0.1)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_constraint(xp, name, loss):
    cells = drawn(loss, positive_model((8, 8, 12), 2)).astype(np.float32)
    assert_agrees(cells, 1e-2, loss=loss, constraints=[CONSTRAINTS[name]])


@pytest.mark.usefixtures("kept_sparse")
@pytest.mark.parametrize(("loss", "mask"), [("poisson", None), ("robust", "stored")])
def test_a_sparse_tensor(xp, loss, mask):
    cells = drawn(loss, positive_model((8, 6, 5), 2))
    assert_agrees(listed(cells, cells > 0.5), 1e-6, loss=loss, mask=mask)


def test_a_smooth_mode_too_long_for_a_device_is_refused(xp):
    with pytest.raises(ValueError, match="Smooth takes up to 8192 rows"):
        gpucpd.cpd(np.ones((2, 9000, 2)), 1, device="cuda", constraints=[CONSTRAINTS["Smooth"]])


def test_the_checks_of_a_model_run_on_the_device(xp):
    cells = drawn("squared", positive_model((10, 8, 7), 2))
    cells[0, :2] = np.nan
    model = gpucpd.cpd(cells, 2, nonneg=True)
    for check in (
        lambda tensor: gpucpd.project(model, tensor).residual,
        lambda tensor: gpucpd.influence(tensor, model).residual[1],
        lambda tensor: gpucpd.uncertainty(tensor, model).weights,
        lambda tensor: gpucpd.uncertainty(tensor, model, method="jackknife").weights,
        lambda tensor: gpucpd.split_half(tensor, 2, splits=1).congruence,
        lambda tensor: gpucpd.scan_ranks(tensor, [2], holdout=0.2, n_starts=2).holdout_error,
    ):
        np.testing.assert_allclose(check(xp.asarray(cells)), check(cells), rtol=1e-3)

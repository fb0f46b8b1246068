"""Held-out cells, split halves, and a scan that shares its core."""

import numpy as np
import pytest

import gpucpd
from gpucpd.analysis.suggestion import Data, Row, suggest
from gpucpd.api.holdout import held_out
from gpucpd.api.job import running
from gpucpd.api.request import Options, Terms, checked, read_for
from gpucpd.constraints import Smooth
from gpucpd.operands.gapped import gapped
from tests.interface.hard_data import discs, slowly_decaying
from tests.large.forms import Recorded, dask_array
from tests.losses.data import drawn, positive_model
from tests.sparse.conftest import kept_sparse  # noqa: F401
from tests.sparse.entries import listed
from tests.support import low_rank, normal, true_error

PLANTED = low_rank((24, 16, 14), 3, noise=0.3)
SEEN = np.random.default_rng(0).random(PLANTED.shape) < 0.8


@pytest.mark.parametrize("form", [np.array, dask_array])
def test_the_two_sides_part_the_observed_cells(form):
    request = checked("", read_for(Terms(), form(PLANTED), SEEN), 1, Options())
    with running(request, gaps=True) as job, held_out(job, 0.25, request.rng) as sides:
        kept, held = (gapped(side.operand).pattern.cells_in_memory()[0] for side in sides)
    np.testing.assert_array_equal(kept + held, SEEN)
    assert held.sum() / SEEN.sum() == pytest.approx(0.25, abs=0.02)
    # They are as patternless as random cells, whose spectrum ends near √rows + √columns.
    centred = (held - 0.25 * SEEN).reshape(24, -1)
    assert np.linalg.norm(centred, 2) < 1.15 * centred.std() * (24**0.5 + 224**0.5)


@pytest.mark.parametrize("seed", range(3))
def test_the_held_out_error_is_least_at_the_true_rank(seed):
    tensor = low_rank((20, 18, 16), 3, seed, noise=0.3)
    scan = gpucpd.scan_ranks(tensor, range(2, 6), holdout=0.2, n_starts=2)
    assert scan.holdout_error.argmin() == 1
    assert scan.holdout_error[1] == pytest.approx(0.3 / 1.09**0.5, rel=0.15)
    assert scan.suggested_rank == 3
    assert f"{scan.holdout_error[1]:.6g}  suggested" in str(scan)
    drawn_errors = gpucpd.plot_scan(scan).axes[0].lines[1].get_ydata()
    np.testing.assert_array_equal(drawn_errors, scan.holdout_error)


@pytest.mark.usefixtures("kept_sparse")
def test_a_list_of_known_cells_holds_out_the_same_ones():
    dense, sparse = (
        gpucpd.scan_ranks(tensor, [3], mask=mask, holdout=0.2, n_starts=2).holdout_error
        for tensor, mask in ((PLANTED, SEEN), (listed(PLANTED, SEEN), "stored"))
    )
    assert sparse == pytest.approx(dense, rel=0.01)


@pytest.mark.parametrize("loss", ["robust", "poisson"])
def test_a_scan_follows_its_loss(loss):
    cells = drawn(loss, positive_model((20, 18, 16), 2))
    scan = gpucpd.scan_ranks(cells, range(1, 4), loss=loss, holdout=0.2, n_starts=2)
    assert scan.suggested_rank == 2
    assert scan.holdout_error.argmin() == 1


def test_a_rank_that_predicts_no_better_is_not_suggested():
    rows = [Row(rank, error, 99, 1, False) for rank, error in enumerate([0.6, 0.4, 0.3, 0.2], 1)]
    data = Data((30, 30, 30), 30**3, 2e-16)
    assert suggest(rows, data)[0] == 4
    assert suggest(rows, data, np.array([0.6, 0.4, 0.45, 0.41])) == (
        2,
        "no higher rank predicts the held-out cells better",
    )


def test_on_amino_acids_prediction_keeps_gaining_but_the_rank_is_three(real_data):
    scan = gpucpd.scan_ranks(gpucpd.load(real_data / "claus.mat"), range(1, 6), holdout=0.1)
    assert (np.diff(scan.holdout_error) < 0).all()
    assert scan.suggested_rank == 3


@pytest.mark.parametrize("nonneg", [False, True])
def test_a_large_scan_reads_the_tensor_a_few_times_a_rank(nonneg):
    tensor = low_rank((90, 80, 70), 4, noise=0.1, uniform=nonneg)
    stored = Recorded(tensor)
    scan = gpucpd.scan_ranks(stored, range(1, 7), nonneg=nonneg, memory_limit="12MB")
    assert scan.suggested_rank == 4
    assert 6 < stored.passes < 6 * 10
    assert scan.rows[3].rel_error == pytest.approx(
        gpucpd.cpd(tensor, 4, nonneg=nonneg).rel_error, rel=1e-4
    )
    assert scan.rows[3].agreement > 0.99
    assert scan.rows[5].agreement < 0.9


def test_on_measured_data_a_large_scan_is_as_good_as_single_fits():
    tensor = slowly_decaying((60, 55, 50))
    for row in gpucpd.scan_ranks(tensor, [2, 6]).rows:
        assert row.rel_error < 1.01 * gpucpd.cpd(tensor, row.rank).rel_error


@pytest.mark.parametrize(
    ("holdout", "error"), [(0, ValueError), (1.5, ValueError), (True, TypeError)]
)
def test_a_bad_share_is_refused(holdout, error):
    with pytest.raises(error, match="holdout must be a share"):
        gpucpd.scan_ranks(PLANTED, [1], holdout=holdout)


def test_too_few_cells_to_hold_out():
    with pytest.raises(ValueError, match="too few cells"):
        gpucpd.scan_ranks(np.ones((2, 2, 2)), [1], holdout=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_validated_ridge_predicts_the_missing_pixels(seed):
    image, seen = discs(seed)
    result = gpucpd.cpd(image, 15, mask=seen, nonneg=True, ridge="validate")
    assert true_error(image, result, ~seen) < 0.30


def test_a_validated_ridge_follows_the_noise_of_each_member():
    stack = np.stack([low_rank((12, 11, 10), 4, noise=noise) for noise in (0.001, 1.5)])
    ridges = gpucpd.cpd(stack, 4, ridge="validate", batched=True).ridge
    assert ridges[0] < 1e-5 < 1e-2 < ridges[1]


@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_halves_agree_at_the_true_rank_and_not_at_two_more(seed, nonneg):
    tensor = low_rank((25, 20, 18), 3, seed, noise=0.1, uniform=nonneg)
    right, wrong = (gpucpd.split_half(tensor, rank, nonneg=nonneg) for rank in (3, 5))
    assert right.agrees
    assert right.congruence.min() > 0.99
    assert not wrong.agrees
    assert wrong.congruence.shape == (5,)


def test_the_component_that_only_one_sample_has_is_the_one_marked():
    factors = [normal((n, 3), n) for n in (9, 20, 8)]
    factors[1][:, 1] = 4.0 * (np.arange(20) == 6)
    tensor = np.einsum("r,ir,jr,kr->ijk", [9, 3, 1], *factors) + 0.1 * normal((9, 20, 8))
    halves = gpucpd.split_half(tensor, 3, mode=1)
    assert (halves.congruence > 0.95).tolist() == [True, False, True]


@pytest.mark.usefixtures("kept_sparse")
@pytest.mark.parametrize("form", ["stored", "dask", "listed"])
def test_halves_of_every_form_of_tensor(form):
    expected = gpucpd.split_half(PLANTED, 3, mask=SEEN, splits=1)
    tensor, mask = {
        "stored": (Recorded(PLANTED), SEEN),
        "dask": (dask_array(PLANTED, chunks=-1), SEEN),
        "listed": (listed(PLANTED, SEEN), "stored"),
    }[form]
    halves = gpucpd.split_half(tensor, 3, mask=mask, splits=1)
    np.testing.assert_allclose(halves.congruence, expected.congruence, atol=1e-3)


def test_halves_on_every_backend_with_weights(backend):
    weights = backend.put(np.linspace(1, 2, 24)[:, None, None])
    assert gpucpd.split_half(backend.put(PLANTED), 3, splits=1, cell_weights=weights).agrees


@pytest.mark.parametrize(
    ("tensor", "options", "message"),
    [
        (PLANTED[:3], {}, "3 samples, too few to split"),
        (PLANTED, {"mode": 5}, "names mode 5"),
        (PLANTED, {"splits": 0}, "splits must be a positive integer"),
        (PLANTED, {"constraints": [Smooth(0, 1)]}, "Smooth binds its rows"),
    ],
)
def test_what_cannot_be_split(tensor, options, message):
    with pytest.raises(ValueError, match=message):
        gpucpd.split_half(tensor, 2, **options)


def test_match_score_skips_modes():
    a, b = ((None, [normal((n, 2), n), normal((5, 2)), normal((6, 2))]) for n in (3, 4))
    assert gpucpd.match_score(a, b, skip_modes=[-3]) == pytest.approx(1)
    with pytest.raises(ValueError, match="different shapes"):
        gpucpd.match_score(a, b, skip_modes=[1])
    with pytest.raises(ValueError, match="nothing to compare"):
        gpucpd.match_score(a, b, skip_modes=range(3))

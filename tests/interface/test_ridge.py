"""`ridge` in `cpd`: what it minimises, and what "auto" decides."""

import warnings

import numpy as np
import pytest

import gpucpd
from tests import oracles
from tests.interface.entries import ignore_degeneracy
from tests.support import assert_close, low_rank, member, normal, true_error

NOISY = low_rank((9, 8, 7), 3, noise=0.2)
MASK = normal(NOISY.shape, 3) > -0.5


def inflation(tensor, result):
    return float(np.sum(result.weights.astype(float) ** 2) / np.sum(np.abs(tensor) ** 2))


def gradient(tensor, result, mask, ridge):
    """Of ‖T − M‖² / s + λ Σ weights², mode by mode, with the weights in that mode."""
    residual = (result.to_tensor() - tensor) * mask / np.mean(mask)
    weights, factors = result
    for n, factor in enumerate(factors):
        others = oracles.others_khatri_rao(factors, n)
        yield oracles.unfold(residual, n) @ others.conj() + ridge * factor * weights


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("mask", [np.ones(NOISY.shape, bool), MASK], ids=["complete", "gaps"])
@pytest.mark.parametrize("ridge", [0, 0.01, 0.5])
@ignore_degeneracy
def test_a_given_ridge_is_minimised(ridge, mask, dtype):
    tensor = low_rank(NOISY.shape, 3, dtype=dtype, noise=0.2)
    result = gpucpd.cpd(tensor, 3, mask=mask, ridge=ridge, tol=1e-13)
    assert result.ridge == ridge
    assert result.rel_error == pytest.approx(true_error(tensor, result, mask))
    for part in gradient(tensor, result, mask, ridge):
        assert np.abs(part).max() < 1e-5 * np.linalg.norm(tensor)


def test_a_ridge_shrinks_one_component_by_its_own_factor(backend):
    tensor = low_rank((6, 5, 4), 1)
    result = gpucpd.cpd(backend.put(tensor), 1, ridge=0.25)
    assert_close(result.weights, [np.linalg.norm(tensor) / 1.25], 1e-6)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_a_ridge_has_no_unit(scale):
    plain, scaled = (gpucpd.cpd(s * NOISY, 3, ridge=0.1) for s in (1, scale))
    assert_close(scaled.weights / scale, plain.weights, 1e-6)


@pytest.mark.parametrize(
    ("tensor", "rank"),
    [(NOISY, 3), (low_rank((40, 35, 30), 8, noise=0.3), 8), (low_rank((20, 19, 18), 6), 4)],
    ids=["small", "compressed", "rank too low"],
)
def test_auto_gives_least_squares_where_its_weights_are_moderate(tensor, rank):
    result, plain = gpucpd.cpd(tensor, rank), gpucpd.cpd(tensor, rank, ridge=0)
    assert result.ridge == 0
    assert result.rel_error == pytest.approx(plain.rel_error, rel=1e-7)


def test_auto_gives_least_squares_to_components_that_cancel_but_have_an_optimum():
    factors = [normal((n, 1), n) + 0.15 * normal((n, 2), n + 1) for n in (9, 8, 7)]
    clean = oracles.full([factors[0] * [1, -1], *factors[1:]])
    tensor = clean + 1e-3 * normal(clean.shape)
    with pytest.warns(gpucpd.DegeneracyWarning):
        result = gpucpd.cpd(tensor, 2)
    assert result.ridge == 0
    assert inflation(tensor, result) > 3
    assert gpucpd.match_score(result, (None, factors)) > 0.999


@pytest.mark.parametrize(
    ("shape", "rank", "dtype"),
    [((32, 32, 3, 3), 32, "f8"), ((24, 20, 5), 24, "f4")],
    ids=str,
)
def test_components_that_would_diverge_stay_bounded_at_next_to_no_cost(shape, rank, dtype):
    tensor = np.random.default_rng(0).random(shape).astype(dtype)
    with pytest.warns(gpucpd.DegeneracyWarning, match="cancel"):
        result = gpucpd.cpd(tensor, rank)
    with warnings.catch_warnings(action="ignore"):
        plain = gpucpd.cpd(tensor, rank, ridge=0)
        freed = gpucpd.cpd(tensor, rank, ridge=0, init=result, tol=0, max_iter=50)
    assert result.ridge > 0
    assert result.converged
    assert result.factors[0].dtype == dtype
    assert inflation(tensor, result) < 30 < inflation(tensor, plain)
    assert result.rel_error == pytest.approx(true_error(tensor, result), rel=1e-5)
    assert result.rel_error < 1.005 * min(plain.rel_error, freed.rel_error)


def test_each_member_of_a_stack_has_its_own_ridge():
    stack = np.array([low_rank((16, 15, 4), 18, noise=1), low_rank((16, 15, 4), 18, 1)])
    with pytest.warns(gpucpd.DegeneracyWarning, match="in 1 of 2"):
        result = gpucpd.cpd(stack, 18, batched=True)
    assert result.ridge.shape == (2,)
    assert result.ridge[0] > 1e-7 > result.ridge[1]
    for n, tensor in enumerate(stack):
        assert result.rel_error[n] == pytest.approx(true_error(tensor, member(result, n)), abs=1e-9)


def test_the_ridge_is_saved(tmp_path):
    result = gpucpd.cpd(NOISY, 3, mask=MASK)
    result.save(tmp_path / "model.npz")
    assert gpucpd.load_result(tmp_path / "model.npz").ridge == result.ridge > 0
    assert gpucpd.als(NOISY, 3).ridge == 0


def test_a_checkpoint_of_another_ridge_is_refused(tmp_path):
    gpucpd.cpd(NOISY, 3, checkpoint=tmp_path / "fit.npz", ridge=0.1)
    with pytest.raises(ValueError, match="differs in ridge"):
        gpucpd.cpd(NOISY, 3, checkpoint=tmp_path / "fit.npz")


@pytest.mark.parametrize(
    "ridge", [-1e-9, np.inf, np.nan, 1e300, "automatic", None, True, [0.1], 1j]
)
@pytest.mark.parametrize("fit", [gpucpd.cpd, gpucpd.scan_ranks])
def test_a_bad_ridge_is_named(fit, ridge):
    with pytest.raises((ValueError, TypeError), match=r"^ridge "):
        fit(NOISY, 3 if fit is gpucpd.cpd else [3], ridge=ridge)


def test_a_scan_marks_a_rank_whose_components_cancel():
    tensor = np.zeros((6, 6, 6))
    tensor[0, 0, 1] = tensor[0, 1, 0] = tensor[1, 0, 0] = 1
    rows = gpucpd.scan_ranks(tensor + 0.005 * normal(tensor.shape), [1, 2]).rows
    assert [row.degenerate for row in rows] == [False, True]

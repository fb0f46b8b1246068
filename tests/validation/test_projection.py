"""`project`, and matching by label."""

import numpy as np
import pytest
import xarray
from scipy.optimize import minimize, nnls

import gpucpd
from gpucpd.constraints import Known, Simplex
from gpucpd.linalg.nnls import on_simplex
from tests import oracles
from tests.large.forms import Recorded, dask_array
from tests.losses.data import LOSSES, drawn, positive_model
from tests.sparse.conftest import kept_sparse  # noqa: F401
from tests.sparse.entries import listed
from tests.support import assert_close, low_rank, normal

TRUTH = positive_model((14, 12, 10), 3)
CELLS = drawn("squared", TRUTH)
SEEN = np.random.default_rng(0).random(CELLS.shape) < 0.7
MODEL = gpucpd.cpd(CELLS, 3)


@pytest.mark.parametrize("mode", [0, 2])
@pytest.mark.parametrize("mask", [None, SEEN], ids=["complete", "gaps"])
@pytest.mark.parametrize(
    "options", [{"nonneg": True}, {"ridge": 0.05}, *({"loss": loss} for loss in LOSSES)], ids=str
)
def test_the_training_samples_get_their_own_scores(options, mask, mode, tmp_path):
    cells = drawn(options.get("loss", "squared"), TRUTH)
    gpucpd.cpd(cells, 3, mask=mask, tol=1e-12, **options).save(tmp_path / "model.npz")
    model = gpucpd.load_result(tmp_path / "model.npz")
    projected = gpucpd.project(model, cells, mode=mode, mask=mask)
    assert_close(projected.factors[mode], model.factors[mode], 1e-4)
    assert projected.loss == pytest.approx(model.loss, rel=1e-5)
    assert projected.weights.tobytes() == model.weights.tobytes()
    for n in {0, 1, 2} - {mode}:
        assert projected.factors[n].tobytes() == model.factors[n].tobytes()


@pytest.mark.parametrize("rank", [1, 4, 20])
@pytest.mark.parametrize("gaps", [False, True])
def test_non_negative_scores_are_those_of_scipys_nnls(backend, rank, gaps):
    factors, weights = [normal((n, rank), n) + 1 for n in (5, 9, 8)], np.arange(1.0, rank + 1)
    new = normal((30, 9, 8)) + oracles.full([normal((30, rank)), *factors[1:]])
    seen = np.random.default_rng(1).random(new.shape) < (0.7 if gaps else 1)
    scored = gpucpd.project(
        (weights, factors), backend.put(np.where(seen, new, np.nan)), nonneg=True
    )
    design = np.einsum("r,jr,kr->jkr", weights, *factors[1:])
    expected = [nnls(design[own], sample[own]) for sample, own in zip(new, seen, strict=True)]
    assert_close(backend.get(scored.factors[0]), [x for x, _ in expected], 1e-9)
    assert_close(scored.residual, [norm**2 for _, norm in expected], 1e-9)


def test_scores_on_the_simplex_are_the_best_there():
    design, targets = normal((10, 4)) * [1, 1, 30, 0.1], normal((20, 10), 1)
    found = on_simplex((design.T @ design)[None], targets @ design)
    for target, x in zip(targets, found, strict=True):
        best = minimize(
            lambda y, t=target: ((design @ y - t) ** 2).sum(),
            np.full(4, 0.25),
            bounds=[(0, 1)] * 4,
            constraints={"type": "eq", "fun": lambda y: y.sum() - 1},
            tol=1e-13,
        )
        np.testing.assert_allclose(x, best.x, atol=1e-5)


def test_a_simplex_carries_over_to_new_samples():
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], 20)
    cells = drawn("squared", [10 * shares, *TRUTH[1:]])
    model = gpucpd.cpd(cells[:14], 3, nonneg=True, constraints=[Simplex(0)], tol=1e-12)
    scores = gpucpd.project(model, cells).factors[0]
    np.testing.assert_allclose(scores.sum(axis=1), 1)
    assert_close(scores[:14], model.factors[0], 1e-4)


def test_spikes_in_new_samples_do_not_move_robust_scores():
    spiked = CELLS + 1000 * (np.random.default_rng(0).random(CELLS.shape) < 0.1)
    assert_close(gpucpd.project(MODEL, spiked, loss="robust").factors[0], MODEL.factors[0], 0.01)


@pytest.mark.usefixtures("kept_sparse")
@pytest.mark.parametrize("form", [listed, dask_array, Recorded])
def test_every_form_of_tensor_gives_the_same_scores_and_residuals(form):
    new = np.where(SEEN, CELLS, 0)
    new[3] = 0
    expected, result = (gpucpd.project(MODEL, tensor) for tensor in (new, form(new)))
    assert_close(result.factors[0], expected.factors[0])
    assert_close(result.residual, ((new - expected.to_tensor()) ** 2).sum(axis=(1, 2)))


@pytest.mark.parametrize(("dtype", "scale"), [(np.complex128, 1), (np.float32, 1e-20)])
def test_complex_and_single_precision(dtype, scale):
    cells = low_rank((6, 7, 8), 2, dtype=dtype) * dtype(scale)
    model = gpucpd.cpd(cells, 2)
    scores = gpucpd.project(model, 2 * cells[:, 1:2], mode=1).factors[1]
    assert scores.dtype == dtype
    assert_close(scores, 2 * model.factors[1][1:2], 1e-5)


def labelled(cells=CELLS):
    coords = {
        "sample": [f"s{i}" for i in range(14)],
        "nm": 300 + 0.1 * np.arange(12),
        "dye": list("abcdefghij"),
    }
    return xarray.DataArray(cells, coords, list(coords))


def test_modes_and_slices_are_matched_by_label():
    model = gpucpd.cpd(labelled(oracles.full(TRUTH)), 3)
    new = labelled(oracles.full(TRUTH))[4:7, ::-2, [3, 0, 9, 5]].transpose("dye", "sample", "nm")
    new["nm"] = new["nm"].astype(np.float32)
    projected = gpucpd.project(model, new, mode="sample")
    assert_close(projected.factors[0], model.factors[0][4:7], 1e-8)
    assert projected.shape == (3, 12, 10)
    assert projected.labels.coords[0].tolist() == ["s4", "s5", "s6"]


def test_fixed_factors_are_matched_by_label():
    model, shuffled = gpucpd.cpd(labelled(), 3), labelled()[:, ::-1, ::-1]
    result = gpucpd.cpd(shuffled, 3, init=model, fixed_modes=[1, 2])
    np.testing.assert_array_equal(result.factors[2], model.factors[2][::-1])
    assert result.rel_error == pytest.approx(model.rel_error)


def test_labels_that_the_model_lacks_are_named():
    model, other = gpucpd.cpd(labelled(), 3), labelled().assign_coords(dye=list("abcdefghXY"))
    message = "lacks 2 of the tensor's labels in mode 'dye': X, Y"
    with pytest.raises(ValueError, match=message):
        gpucpd.project(model, other)
    with pytest.raises(ValueError, match=message):
        gpucpd.cpd(other, 3, init=model, fixed_modes=[2])
    assert gpucpd.cpd(other, 3, init=model, fixed_modes=[1]).converged


def test_a_sample_with_no_cell_gets_zeros_and_a_warning():
    with pytest.warns(UserWarning, match="no observed cell in slice 1"):
        scores = gpucpd.project(MODEL, np.stack([CELLS[0], np.nan * CELLS[0]])).factors[0]
    assert_close(scores, [MODEL.factors[0][0], np.zeros(3)], 1e-5)


@pytest.mark.parametrize(
    ("tensor", "options", "message"),
    [
        (CELLS[:, :5], {}, r"shape \(14, 12, 10\) and the tensor \(14, 5, 10\).* do in mode 1"),
        (CELLS[0], {}, "needs an axis of samples"),
        (CELLS, {"mode": 3}, "names mode 3"),
        (CELLS, {"mode": "sample"}, "have no names"),
        (CELLS, {"ridge": "validate"}, "is for a fit"),
        (CELLS, {"constraints": [Known(0, np.ones(14))]}, "no meaning"),
        (CELLS, {"constraints": [Simplex(1)]}, "mode 1 is fixed"),
    ],
)
def test_bad_input_names_its_cause(tensor, options, message):
    with pytest.raises(ValueError, match=message):
        gpucpd.project(MODEL, tensor, **options)

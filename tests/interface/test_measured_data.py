"""`cpd` on data that is not a model plus noise, and on gaps that components could hide in."""

import warnings

import numpy as np
import pytest

import gpucpd
from tests.interface.entries import ignore_degeneracy
from tests.interface.hard_data import discs, slowly_decaying, spectra
from tests.support import low_rank, member, normal, true_error

DECAYING = slowly_decaying((90, 80, 70))
KNOWN = normal(DECAYING.shape) < 1


@pytest.mark.parametrize("nonneg", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_spectra_do_not_grow_in_the_gaps(seed, nonneg):
    truth, maps, clear = spectra(seed, 4)
    assert gpucpd.match_score(gpucpd.cpd(maps, 4, mask=clear, nonneg=nonneg), truth) >= 0.95


@ignore_degeneracy
@pytest.mark.parametrize("seed", range(3))
def test_hidden_pixels_are_predicted_better_than_by_the_mean(seed):
    image, seen = discs(seed)
    result = gpucpd.cpd(image, 15, mask=seen, nonneg=True)
    by_mean = np.linalg.norm(image[~seen] - image[seen].mean()) / np.linalg.norm(image[~seen])
    assert true_error(image, result, ~seen) < by_mean


@pytest.mark.parametrize("seed", range(2))
def test_samples_of_very_different_strength_are_fitted_down_to_the_noise(seed):
    truth, maps, clear = spectra(seed, 5, decades=3)
    noise = true_error(maps, (np.ones(5), truth[1]), clear)
    assert gpucpd.cpd(maps, 5, mask=clear).rel_error < noise


@ignore_degeneracy
@pytest.mark.parametrize("seed", range(3))
def test_a_small_tensor_with_gaps_and_many_minima_ends_near_the_best(seed):
    tensor = np.asarray(pytest.importorskip("tensorly.datasets").load_IL2data().tensor)
    best_known = 0.17348
    assert gpucpd.cpd(tensor, 6, seed=seed).rel_error < 1.01 * best_known


def test_a_tenth_of_the_cells_with_much_noise_predict_the_rest():
    clean = low_rank((30, 30, 30), 4)
    noisy = clean + 0.5 * clean.std() * normal(clean.shape, 7)
    result = gpucpd.cpd(noisy, 4, mask=normal(clean.shape, 8) > 1.28)
    assert true_error(clean, result) < 0.25


def test_a_component_in_the_gaps_is_reported_without_harmful_advice():
    image, seen = discs(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gpucpd.cpd(image, 15, mask=seen, nonneg=True, ridge=0, max_iter=120)
    messages = {warning.category: str(warning.message) for warning in caught}
    assert "mostly in the gaps" in messages[gpucpd.DegeneracyWarning]
    assert "'auto'" in messages[gpucpd.DegeneracyWarning]
    assert "max_iter" not in messages[gpucpd.ConvergenceWarning]


@ignore_degeneracy
@pytest.mark.parametrize("fault", ["zero weight", "zero column", "twin", "two idle"])
@pytest.mark.parametrize("nonneg", [True, False])
@pytest.mark.parametrize("seed", range(2))
def test_an_idle_component_of_init_is_put_to_work(fault, nonneg, seed):
    tensor, idle = low_rank((15, 12, 10), 4, seed, uniform=True), 1 + (fault == "two idle")
    weights, factors = gpucpd.cpd(tensor, 4 - idle, nonneg=nonneg)
    rng = np.random.default_rng(seed)
    spare = [f[:, :1] if fault == "twin" else rng.random((len(f), idle)) for f in factors]
    weights = np.append(weights, [0.0] * idle)
    if fault == "zero column":
        spare[1], weights[-1] = 0 * spare[1], 1
    elif fault == "twin":
        weights[[0, -1]] = weights[0] / 2
    init = weights, [np.hstack(pair) for pair in zip(factors, spare, strict=True)]
    assert true_error(tensor, gpucpd.cpd(tensor, 4, nonneg=nonneg, init=init)) < 1e-8


@ignore_degeneracy
@pytest.mark.parametrize(
    "options",
    [{}, {"nonneg": True}, {"nonneg": [1]}, {"mask": KNOWN}, {"mask": KNOWN, "nonneg": True}],
    ids=list,
)
def test_annealing_on_a_core_ends_near_a_minimum_with_a_true_error(options):
    result, mask = gpucpd.cpd(DECAYING, 18, **options), options.get("mask", True)
    assert result.converged
    assert result.weights.dtype == np.float64
    assert result.rel_error == pytest.approx(true_error(DECAYING, result, mask), rel=1e-9)
    assert result.history[-1] == result.rel_error
    modes = range(3) if options.get("nonneg") is True else options.get("nonneg", ())
    assert all(result.factors[n].min() >= 0 for n in modes)
    further = gpucpd.cpd(DECAYING, 18, init=result, tol=0, max_iter=10, **options)
    assert result.rel_error < 1.005 * further.rel_error


@ignore_degeneracy
def test_annealing_serves_a_file_in_few_reads(tmp_path):
    np.save(path := tmp_path / "cells.npy", DECAYING)
    result = gpucpd.cpd(np.load(path, mmap_mode="r"), 12, memory_limit="6MB")
    assert DECAYING.nbytes < result._usage.bytes_read <= 20 * DECAYING.nbytes
    assert result.rel_error == pytest.approx(gpucpd.cpd(DECAYING, 12).rel_error, rel=0.01)


@ignore_degeneracy
def test_annealing_serves_dask_and_stacks(backend):
    small, array = DECAYING[:40, :36, :32], pytest.importorskip("dask.array")
    expected = gpucpd.cpd(small, 10).rel_error
    assert gpucpd.cpd(array.from_array(small, 20), 10).rel_error == pytest.approx(expected, 0.01)
    stack = np.array([small, low_rank(small.shape, 10, noise=0.1)])
    result = gpucpd.cpd(backend.put(stack), 10, batched=True)
    assert result.rel_error[0] == pytest.approx(expected, rel=0.01)
    assert true_error(stack[1], member(result, 1)) < 0.1


@ignore_degeneracy
def test_annealing_runs_on_the_arrays_own_library(backend, monkeypatch):
    monkeypatch.setattr("gpucpd.strategy.thresholds.HOST_CELLS", 0)
    tensor, mask = DECAYING[:34, :32, :30], KNOWN[:34, :32, :30]
    for options in ({}, {"nonneg": True}, {"mask": mask}):
        result, expected = (
            gpucpd.cpd(cells, 9, tol=0, max_iter=6, **options)
            for cells in (backend.put(tensor), tensor)
        )
        assert result.rel_error == pytest.approx(expected.rel_error, rel=0.02)

"""The benchmark's own logic: its problems are as stated, and its referee is fair."""

import math
import time
from dataclasses import replace

import numpy as np
import pytest
import tensorly as tl
from tensorly.decomposition import parafac

from bench import reliability
from bench.peer_tensorly import TensorLy
from bench.planted import Planted
from bench.planted_file import write_planted
from bench.race import Heat, Race
from bench.race_rows import race_row
from bench.referee import Referee, Run
from bench.reference import RelativeError, to_dense

SMALL = Planted((12, 11, 10), 3, congruence=0.5)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_planted_congruence_and_snr_are_as_stated(dtype):
    tensor, (weights, factors) = Planted((9, 8, 7, 6), 4, 0.9, snr_db=30, dtype=dtype).sample(1)
    assert tensor.dtype == dtype
    assert np.all((weights >= 1) & (weights <= 3))
    for factor in factors:
        np.testing.assert_allclose(factor.conj().T @ factor, 0.9 + 0.1 * np.eye(4), atol=1e-12)
    signal = tl.cp_to_tensor((weights, factors))
    snr_db = 20 * np.log10(np.linalg.norm(signal) / np.linalg.norm(tensor - signal))
    assert snr_db == pytest.approx(30, abs=1e-4)


def test_planted_file_has_the_noise_level_it_reports(tmp_path):
    recipe = Planted((40, 30, 20), 3, congruence=0.5)
    _, noise_level = write_planted(tmp_path / "t.npy", recipe)
    tensor = np.load(tmp_path / "t.npy")
    assert (tensor.shape, tensor.dtype) == (recipe.shape, np.float32)
    truth = recipe.model(np.random.default_rng(0))
    assert RelativeError(tensor)(truth) == pytest.approx(noise_level, rel=1e-5)
    assert noise_level == pytest.approx(0.1, rel=0.03)


@pytest.mark.parametrize("snr_db", [20, 200])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_error_is_true_even_where_the_expansion_cancels(dtype, snr_db):
    tensor, truth = replace(SMALL, snr_db=snr_db, dtype=dtype).sample()
    direct = np.linalg.norm(tensor - to_dense(truth)) / np.linalg.norm(tensor)
    assert RelativeError(tensor)(truth) == pytest.approx(direct, rel=1e-6, abs=0)


def test_error_ignores_hidden_cells():
    _, truth = SMALL.sample()
    mask = np.random.default_rng(0).random(SMALL.shape) > 0.3
    assert RelativeError(np.where(mask, 2 * to_dense(truth), np.nan), mask)(truth) == (
        pytest.approx(0.5)
    )


@pytest.mark.parametrize("changes", [{}, {"dtype": "complex128"}, {"missing": 0.3}])
def test_target_is_a_thousandth_above_the_optimum(changes):
    problem = replace(SMALL, **changes)(0)
    mask = None if problem.mask is None else problem.mask.astype(float)
    optimum = parafac(problem.tensor, 3, init=problem.truth, mask=mask, tol=1e-13, n_iter_max=300)
    assert problem.target / problem.error(optimum) == pytest.approx(1.001, abs=2e-5)


def test_reliability_problems_cover_the_stated_ground():
    recipes = [reliability.recipe(index) for index in range(200)]
    assert {len(recipe.shape) for recipe in recipes} == {3, 4, 5}
    assert max(recipe.congruence for recipe in recipes) == 0.9
    assert max(recipe.weight_spread for recipe in recipes) == 30
    assert sum(recipe.rank > min(recipe.shape) for recipe in recipes) == 40
    assert reliability.recipe(0) == recipes[0] != reliability.recipe(0, seed=1)


def test_referee_restarts_a_stalled_start_and_does_not_charge_its_checks(monkeypatch):
    problem, clock = SMALL(0), [0.0]
    optimum = parafac(problem.tensor, 3, init=problem.truth)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def slowly_fetch(model):
        clock[0] += 100
        return model

    def attempt(referee, seed, is_restart):
        while True:
            clock[0] += 1
            referee.observe(lambda: slowly_fetch(optimum if is_restart else problem.truth))

    run = Referee(problem).supervise(attempt)
    assert (run.reached, run.starts, run.seconds) == (True, 2, 8)
    run = Referee(problem, max_seconds=7.5).supervise(attempt)
    assert (run.reached, run.seconds) == (False, 7.5)


@pytest.mark.parametrize(
    "changes", [{"dtype": "float32"}, {"dtype": "complex128"}, {"missing": 0.3}, {"nonneg": True}]
)
def test_every_tensorly_configuration_stops_on_reaching_the_target(changes):
    problem = replace(SMALL, rank=2, **changes)(0)
    for attempt in TensorLy(problem).configurations().values():
        run = Referee(problem, max_sweeps=1000).supervise(attempt)
        assert run.trace[-1][1] <= problem.target < run.trace[-2][1]


def test_referee_sees_the_error_that_pyttb_returns():
    pyttb = pytest.importorskip("pyttb")
    from bench.peer_pyttb import Pyttb

    problem = SMALL(0)
    attempt = Pyttb(problem).configurations()["ALS, nvecs start"]
    run = Referee(problem, max_sweeps=3).supervise(attempt)
    *_, output = pyttb.cp_als(pyttb.tensor(problem.tensor), 3, maxiters=3, init="nvecs", printitn=0)
    assert run.trace[-1][1] == pytest.approx(1 - output["fit"])


@pytest.mark.parametrize(
    ("peer_seconds", "we_reach", "figure", "verdict"),
    [
        ((30, 20, math.inf), True, "30×", "met"),
        ((3, 2, math.inf), True, "3×", "missed"),
        ((2, math.inf, math.inf), True, "more than 40×", "undecided"),
        ((30, 30, 30), False, "target error not reached in 3 of our runs", "missed"),
    ],
)
def test_row_tells_medians_bounds_and_misses_apart(peer_seconds, we_reach, figure, verdict):
    ours = Run(1.0, we_reach, trace=[(1.0, 0.1)])
    heats = [
        Heat(0, 0.1, ours, 40, {"peer": Run(min(seconds, 40), seconds < 40)})
        for seconds in peer_seconds
    ]
    row = race_row("name", Race(heats), target=50 if verdict == "undecided" else 8)
    assert (row.figure, row.verdict) == (figure, verdict)


@pytest.mark.parametrize("earlier", [(2, 5), (5, 2), (2, math.inf), (math.inf, math.inf)])
@pytest.mark.parametrize("last", [1, 3, 9, math.inf])
def test_stopping_the_last_seed_early_changes_no_median(earlier, last):
    def heat(seconds, cap=40):
        return Heat(0, 0.1, Run(1.0, True), cap, {"peer": Run(min(seconds, cap), seconds < cap)})

    before = [heat(seconds) for seconds in earlier]
    cap = min(Race(before).longest_that_matters(3), 40)
    full, cut = Race([*before, heat(last)]), Race([*before, heat(last, cap)])
    assert cap == min(max(earlier), 40)
    assert (cut.peer_seconds, cut.peer_was_capped) == (full.peer_seconds, full.peer_was_capped)


def test_a_close_second_outranks_those_that_never_finish():
    runs = {
        "far": Run(3.0, False, trace=[(1.0, 0.9)]),
        "second": Run(3.1, True, trace=[(3.1, 0.1)]),
        "near": Run(3.0, False, trace=[(1.0, 0.2)]),
        "first": Run(3.0, True, trace=[(3.0, 0.1)]),
    }
    assert Heat(0, 0.1, Run(), 5, runs).ranking() == ["first", "second", "near", "far"]

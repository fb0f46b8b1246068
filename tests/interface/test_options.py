"""The options that the iterative methods share."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpucpd
from gpucpd import Status
from tests.interface.entries import ENTRIES, each_entry, ignore_degeneracy
from tests.support import (
    assert_close,
    assert_normal_form,
    low_rank,
    normal,
    random_factors,
    true_error,
)

SHAPE = (6, 7, 8)
X = low_rank(SHAPE, 3, noise=0.1)
NOISE = normal(SHAPE)
COMPRESSIBLE = low_rank((30, 32, 34), 3, noise=0.1)

pytestmark = ignore_degeneracy


@each_entry("tol")
@pytest.mark.parametrize("tensor", [X, low_rank(SHAPE, 1), 0 * X], ids=["noisy", "exact", "zero"])
def test_zero_tolerance_runs_exactly_max_iter(fit, tensor):
    seen = []
    result = fit(tensor, 3, tol=0, max_iter=12, callback=seen.append)
    assert result.n_iter == 12
    assert [state.iteration for state in seen] == list(range(1, 13))
    assert [state.rel_error for state in seen] == result.history.tolist()


@pytest.mark.parametrize("max_iter", [1, 2, 5, 12])
@pytest.mark.parametrize("options", [{}, {"nonneg": True}, {"mask": COMPRESSIBLE > -3}], ids=list)
def test_cpd_keeps_its_budget_and_a_true_error_across_its_stages(options, max_iter):
    result = gpucpd.cpd(COMPRESSIBLE, 3, tol=0, max_iter=max_iter, **options)
    assert result.n_iter == max_iter
    error = true_error(COMPRESSIBLE, result, options.get("mask", True))
    assert result.rel_error == pytest.approx(error, rel=1e-9)
    assert result.history[-1] == pytest.approx(error, rel=1e-9)


@each_entry("tol")
def test_running_out_of_iterations_is_reported(backend, fit):
    with pytest.warns(gpucpd.ConvergenceWarning, match="within 2 iterations") as caught:
        result = fit(backend.put(NOISE), 3, max_iter=2)
    assert (result.status, result.converged, result.n_iter) == (Status.MAX_ITER, False, 2)
    assert caught.pop(gpucpd.ConvergenceWarning).filename.endswith("entries.py")


@pytest.mark.filterwarnings("ignore:dcpd stalled")
@each_entry("tol")
def test_a_looser_tolerance_stops_sooner(fit):
    loose, tight = (fit(X, 3, init="random", tol=tol) for tol in (0.5, 1e-6))
    assert loose.n_iter < tight.n_iter
    assert tight.rel_error <= loose.rel_error


@each_entry("callback")
@pytest.mark.parametrize("tensor", [NOISE, normal((25, 24, 26))], ids=["small", "compressible"])
def test_a_callback_stops_the_fit(fit, tensor):
    result = fit(tensor, 3, callback=lambda state: state.iteration == 3)
    assert (result.status, result.n_iter) == (Status.STOPPED, 3)
    assert result.rel_error == pytest.approx(true_error(tensor, result))


@each_entry("callback")
def test_an_error_in_a_callback_reaches_the_caller(fit):
    before = np.geterr()
    with pytest.raises(ZeroDivisionError):
        fit(X, 3, callback=lambda state: 1 / 0)
    assert np.geterr() == before


@each_entry("progress")
def test_only_the_progress_bar_prints(fit, capsys):
    fit.briefly(X, 3)
    assert capsys.readouterr() == ("", "")
    result = fit.briefly(X, 3, progress=True)
    printed = capsys.readouterr()
    assert not printed.out
    assert "3/3" in printed.err
    assert f"{result.history[-1]:.6g}" in printed.err


@each_entry("seed")
def test_the_seed_alone_decides_the_result(fit):
    def factors(seed):
        return np.vstack(fit.briefly(NOISE, 3, init="random", seed=seed).factors)

    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    assert np.array_equal(factors(7), factors(7))
    assert np.array_equal(factors(7), factors(np.random.default_rng(7)))
    assert not np.array_equal(factors(7), factors(8))
    assert not np.array_equal(factors(None), factors(None))
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


@each_entry("init")
def test_an_exact_init_stays_exact(backend, fit):
    weights, factors = np.array([3.0, -2, 1])[: fit.rank(3)], random_factors(SHAPE, fit.rank(3))
    tensor = np.einsum("r,ir,jr,kr->ijk", weights, *factors)
    init = backend.put(weights), list(map(backend.put, factors))
    result = fit(backend.put(tensor), 3, init=init)
    assert result.history[0] < 1e-13
    assert result.converged
    assert result.n_iter <= 3


@each_entry("init")
@pytest.mark.parametrize("scale", [0, 1e-200, 1e30, 1e200])
def test_an_init_of_any_size_gets_going(fit, scale):
    tensor = low_rank(SHAPE, 1, dtype=np.float32)
    init = None, [scale * factor for factor in random_factors(SHAPE, 1, 1)]
    result = fit(tensor, 1, init=init)
    assert_normal_form(result)
    assert true_error(tensor, result) < 1e-5


@each_entry("init")
def test_an_init_may_leave_factors_to_chance(fit):
    tensor = low_rank(SHAPE, 1)
    assert (
        fit(tensor, 1, init=(None, [None, np.ones((7, 1), int).tolist(), None])).rel_error < 1e-12
    )


def test_concurrent_calls_from_threads_do_not_meet():
    def run(fit):
        return fit.briefly(COMPRESSIBLE, 3, max_iter=4) if "tol" in fit.options else fit(X, 1)

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(run, 2 * ENTRIES))
    for result, alone in zip(together, 2 * list(map(run, ENTRIES)), strict=True):
        assert_close(result.history, alone.history, 1e-12)
        assert_close(np.vstack(result.factors), np.vstack(alone.factors), 1e-12)

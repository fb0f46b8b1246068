"""`gpucpd fit`: its options, and the files that it leaves."""

import errno
import re
import signal
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import gpucpd
from gpucpd.cli import fit
from tests.support import low_rank, normal, reconstruct, true_error

pytestmark = pytest.mark.usefixtures("tensor")


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize(
    ("options", "method", "arguments"),
    [
        ("--n-starts 2 --seed 3", gpucpd.cpd, {"n_starts": 2, "seed": 3}),
        ("--init random", gpucpd.cpd, {"init": "random"}),
        ("--method dcpd --rank1 ce", gpucpd.dcpd, {"rank1": "ce"}),
        ("--method als", gpucpd.als, {}),
        ("--method cg", gpucpd.cg, {}),
    ],
)
def test_options_reach_the_solver(run, tensor, options, method, arguments):
    record = run(f"fit t.npy --rank 2 --tol 0 --max-iter 3 --json {options}").json
    expected = method(tensor, 2, tol=0, max_iter=3, **arguments)
    assert record["weights"] == pytest.approx(expected.weights, rel=1e-7)
    assert record["rel_error"] == pytest.approx(expected.rel_error, rel=1e-7)
    assert (record["shape"], record["rank"], record["n_iter"]) == ([6, 7, 8], 2, 3)
    assert (record["status"], record["device"]) == (expected.status, "cpu")
    assert record["bytes_read"] == tensor.nbytes


def test_the_report_tells_gaps_and_device_and_notes_go_to_standard_error(run, tensor):
    tensor[0, 0, :3] = np.nan
    np.savez("gaps.npz", signal=tensor, time=np.arange(7))
    np.save("mask.npy", np.arange(tensor.size).reshape(tensor.shape) < tensor.size - 2)
    code, out, err = run("fit gaps.npz --rank 2 --mask mask.npy")
    assert code == 0
    assert "5 of 336 cells" in out
    assert "cpu" in out
    assert err.startswith("gpucpd: note: labelled mode 1")
    assert run("fit gaps.npz --rank 2 --quiet").err == ""


def test_a_warning_is_one_line(run):
    code, _, err = run("fit t.npy --rank 2 --method als --max-iter 2 --quiet")
    assert (code, err.count("\n")) == (0, 1)
    assert err.startswith("gpucpd: warning: als did not converge")


def test_out_holds_the_model_in_every_form(run, tensor):
    record = run("fit t.npz --rank 2 --out a/b --json").json
    files = contents("a/b")
    assert sorted(files) == [
        *("components.png", "convergence.png", "mode0.csv", "mode2.csv"),
        *("model.mat", "model.npz", "time.csv", "weights.csv"),
    ]
    assert files["components.png"].startswith(b"\x89PNG")
    model = gpucpd.load_result(record["model"])
    assert true_error(tensor, model) == pytest.approx(record["rel_error"])
    table = np.loadtxt("a/b/time.csv", delimiter=",", skiprows=1, encoding="utf-8-sig")
    assert np.array_equal(table, np.column_stack([0.5 * np.arange(7), model.factors[1]]))
    assert np.array_equal(loadmat("a/b/model.mat")["weights"].ravel(), model.weights)


@pytest.mark.usefixtures("without_plots")
class TestOut:
    def test_missing_matplotlib_costs_only_the_plots(self, run):
        code, _, err = run("fit t.npy --rank 1 --out o")
        assert (code, err.count("\n"), len(contents("o"))) == (0, 1, 6)
        assert "gpucpd[plot]" in err

    def test_earlier_results_are_refused_before_the_fit(self, run, monkeypatch):
        run("fit t.npy --rank 1 --out o")
        before = contents("o")
        monkeypatch.setitem(fit._METHODS, "cpd", None)
        assert run("fit t.npy --rank 2 --out o").failed_with("--overwrite")
        assert run("fit t.npy --rank 2 --out t.npy/o").failed_with("cannot write to t.npy")
        assert contents("o") == before

    def test_overwrite_replaces_all_of_a_result_and_nothing_else(self, run):
        run("fit t.npz --rank 1 --out o")
        Path("o/mine.csv").write_text("kept")
        assert run("fit t.npy --rank 2 --out o --overwrite").code == 0
        assert gpucpd.load_result("o/model.npz").rank == 2
        assert "time.csv" not in contents("o")
        assert contents("o")["mine.csv"] == b"kept"

    def test_the_input_is_never_replaced(self, run):
        Path("t.npz").rename("model.npz")
        outcome = run("fit model.npz --rank 1 --out . --overwrite --quiet")
        assert outcome.failed_with("an input file")

    @pytest.mark.parametrize("failing_move", [None, 3, 9])
    def test_a_failed_write_leaves_earlier_results_whole(self, run, monkeypatch, failing_move):
        run("fit t.npy --rank 1 --out o")
        before, moves, replace = contents("o"), [], Path.replace

        def full_disk(*_):
            raise OSError(errno.ENOSPC, "No space left on device")

        def move(source, target):
            moves.append(source)
            return (full_disk if len(moves) == failing_move else replace)(source, target)

        monkeypatch.setattr(Path, "replace", move)
        if failing_move is None:
            monkeypatch.setattr("gpucpd.cli.model_files.write_mat", full_disk)
        code, _, err = run("fit t.npy --rank 2 --out o --overwrite")
        assert code == 1
        assert "No space left" in err
        assert contents("o") == before

    @pytest.mark.parametrize(("modes", "bounded"), [("", 3), ("0,1", 2), ("0 time", 2)])
    def test_nonneg_takes_numbers_and_names(self, run, modes, bounded):
        np.savez("s.npz", signal=low_rank((6, 7, 8), 1), time=np.arange(7))
        assert run(f"fit s.npz --rank 1 --max-iter 12 --out o --nonneg {modes}").code == 0
        factors = gpucpd.load_result("o/model.npz").factors
        assert [factor.min() >= 0 for factor in factors] == [n < bounded for n in range(3)]

    def test_new_samples_are_scored_against_fixed_modes(self, run):
        run("fit t.npy --rank 2 --out known")
        _, *spectra = gpucpd.load_result("known/model.npz").factors
        np.save("new.npy", reconstruct(np.ones(2), [normal((3, 2)), *spectra]))
        outcome = run("fit new.npy --rank 2 --init known/model.npz --fixed-modes 1 -1 --out o")
        assert outcome.code == 0
        weights, (scores, *fixed) = gpucpd.load_result("o/model.npz")
        assert all(map(np.array_equal, fixed, spectra))
        assert weights * scores == pytest.approx(normal((3, 2)))


def test_a_checkpoint_is_resumed(run):
    np.save("slow.npy", low_rank((9, 8, 7), 4, noise=0.01, uniform=True))  # takes many steps
    first, second = (run("fit slow.npy --rank 4 --checkpoint c.npz --json").json for _ in range(2))
    assert second["rel_error"] == pytest.approx(first["rel_error"])
    assert second["n_iter"] < first["n_iter"]


def press_ctrl_c(monkeypatch, times):
    def interrupted_cpd(*arguments, callback, **options):
        def pressing(state):
            for _ in range(times * (state.iteration == 3)):
                signal.raise_signal(signal.SIGINT)
            return callback(state)

        return gpucpd.cpd(*arguments, callback=pressing, **options)

    monkeypatch.setitem(fit._METHODS, "cpd", interrupted_cpd)


@pytest.mark.usefixtures("without_plots")
@pytest.mark.parametrize(
    ("options", "path"), [("", "gpucpd-interrupted-2.npz"), ("--out o", "o/model.npz")]
)
def test_ctrl_c_saves_the_best_model_so_far(run, tensor, monkeypatch, options, path):
    handler = signal.getsignal(signal.SIGINT)
    Path("gpucpd-interrupted.npz").write_text("earlier")
    press_ctrl_c(monkeypatch, 1)
    outcome = run(f"fit t.npy --rank 2 --json {options}")
    assert (outcome.code, outcome.json["status"], outcome.json["n_iter"]) == (130, "stopped", 3)
    assert str(Path(path)) in outcome.err
    assert true_error(tensor, gpucpd.load_result(path)) == pytest.approx(outcome.json["rel_error"])
    assert Path("gpucpd-interrupted.npz").read_text() == "earlier"
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_second_ctrl_c_aborts(run, monkeypatch):
    press_ctrl_c(monkeypatch, 2)
    assert run("fit t.npy --rank 2 --out o")[:2] == (130, "")
    assert sorted(contents(".")) == ["t.npy", "t.npz"]


def test_the_ridge_is_set_and_reported(run, tensor):
    assert run("fit t.npy --rank 2 --json").json["ridge"] == 0
    assert run("fit t.npy --rank 2 --ridge 0.25 --json").json["ridge"] == 0.25
    assert re.search(r"^ridge +0.25$", run("fit t.npy --rank 2 --ridge 0.25").out, re.MULTILINE)
    for bad in ("-1", "inf", "strong"):
        assert run(f"fit t.npy --rank 2 --ridge={bad}").failed_with(
            "ridge must be 'auto', 'validate' or"
        )

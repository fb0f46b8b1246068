"""`checkpoint=`: saving, resuming, refusing, and surviving a kill."""

import errno
import os
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pytest

import gpucpd
from tests.large.forms import Recorded, dask_array, hdf5, memmap
from tests.support import low_rank, normal, true_error

# With components left out, the core misses much and the polish takes several steps.
TENSOR = low_rank((34, 30, 28), 12, noise=0.3)
RANK = 3
MASK = np.random.default_rng(1).random(TENSOR.shape) < 0.9


def stop_at(iteration):
    return lambda progress: progress.iteration >= iteration


@pytest.fixture(scope="module")
def whole():
    return gpucpd.cpd(TENSOR, RANK)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.npz"


@pytest.fixture
def every_iteration(monkeypatch):
    monkeypatch.setattr("gpucpd.api.checkpoint._TIME_RATIO", 0)


@pytest.mark.usefixtures("every_iteration")
def test_the_file_holds_the_model_so_far(path):
    seen = []

    def look(progress):
        saved = gpucpd.load_result(path)
        assert saved.status is gpucpd.Status.STOPPED
        assert saved.rel_error == progress.rel_error
        seen.append(true_error(TENSOR, saved) / saved.rel_error)
        return len(seen) == 6

    gpucpd.cpd(TENSOR, RANK, checkpoint=path, callback=look)
    np.testing.assert_allclose(seen, np.ones(6))


def test_a_finished_fit_is_saved_and_resumes_at_once(path, whole):
    result = gpucpd.cpd(TENSOR, RANK, checkpoint=path)
    np.testing.assert_array_equal(result.weights, whole.weights)
    np.testing.assert_array_equal(gpucpd.load_result(path).weights, whole.weights)
    again = gpucpd.cpd(TENSOR, RANK, checkpoint=path, seed=5, max_iter=50)
    assert again.n_iter <= 3
    assert again.rel_error == pytest.approx(whole.rel_error, rel=1e-7)


def test_resuming_keeps_the_progress_of_the_polish(path):
    # One start and a small budget, so that each run has only a few steps on the tensor itself.
    fit = partial(gpucpd.cpd, TENSOR, RANK, n_starts=1, tol=1e-4)
    history = fit().history
    for stop in range(len(history) - 1, 0, -1):
        path.unlink(missing_ok=True)
        saved = fit(checkpoint=path, callback=stop_at(stop))
        if np.load(path)["checkpoint_searching"]:
            break
    assert fit(checkpoint=path, callback=stop_at(1)).rel_error <= saved.rel_error * (1 + 1e-9)


def test_a_worse_model_never_replaces_the_saved_one(path, whole):
    gpucpd.cpd(TENSOR, RANK, checkpoint=path, callback=stop_at(8))
    saved = gpucpd.load_result(path)
    poor = (None, [normal((size, RANK)) for size in TENSOR.shape])
    gpucpd.cpd(TENSOR, RANK, checkpoint=path, init=poor, callback=stop_at(1))
    assert gpucpd.load_result(path).rel_error <= saved.rel_error


@pytest.mark.parametrize("case", ["mask", "nonneg", "fixed", "stack", "complex", "huge"])
def test_kinds_of_problem_resume(case, path):
    tensor = low_rank((12, 11, 10), 2, noise=0.1, uniform=True)
    tensor, options = {
        "mask": (tensor, {"mask": MASK[:12, :11, :10]}),
        "nonneg": (tensor, {"nonneg": True}),
        "fixed": (tensor, {"init": (None, [normal((12, 2)), None, None]), "fixed_modes": [0]}),
        "stack": (np.stack([tensor, tensor**2]), {"batched": True}),
        "complex": (low_rank((12, 11, 10), 2, dtype=np.complex64, noise=0.1), {}),
        "huge": (tensor * 1e200, {}),
    }[case]
    fit = partial(gpucpd.cpd, tensor, 2, **options)
    assert fit(checkpoint=path, callback=stop_at(1)).status is gpucpd.Status.STOPPED
    result = fit(checkpoint=path)
    assert result.converged
    np.testing.assert_allclose(result.rel_error, fit().rel_error, rtol=1e-5)


@pytest.mark.parametrize(
    "form",
    [
        lambda array, folder: memmap(np.asfortranarray(array), folder),
        lambda array, folder: hdf5(array.astype(">f4"), folder, chunks=(9, 8, 7)),
        partial(dask_array, chunks=(30, -1, -1)),
    ],
    ids=["fortran", "hdf5", "dask"],
)
def test_resuming_from_another_form_of_the_data(form, path, tmp_path):
    tensor = low_rank((40, 30, 30), 2, dtype=np.float32, noise=0.1)
    first = gpucpd.cpd(tensor, 2, checkpoint=path)
    again = gpucpd.cpd(form(tensor, tmp_path), 2, checkpoint=path, memory_limit="500kB")
    assert again.n_iter <= 3
    assert again.rel_error == pytest.approx(first.rel_error, rel=1e-4)


def test_resuming_in_another_library(backend, path):
    tensor = low_rank((8, 7, 6), 2, noise=0.1)
    first = gpucpd.cpd(tensor, 2, checkpoint=path)
    again = gpucpd.cpd(backend.put(tensor), 2, checkpoint=path)
    assert again.n_iter <= 3
    np.testing.assert_allclose(backend.get(again.weights), first.weights, rtol=1e-3)


def changed(tensor, index, value):
    tensor = tensor.copy()
    tensor[index] = value
    return tensor


SINGLE = TENSOR.astype(np.float32)
FIXED = {"init": (None, [normal((34, RANK)), None, None]), "fixed_modes": [0]}
ONE_GAP, OTHER_GAP = (
    changed(np.ones(TENSOR.shape, bool), cell, 0) for cell in [(0, 0, 0), (0, 0, 1)]
)
WITH_ZEROS = changed(TENSOR, (0, 0), 0)


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ({}, {"tensor": TENSOR[::-1]}, "data"),
        ({}, {"tensor": -TENSOR}, "data"),
        ({}, {"tensor": changed(TENSOR, (5, 6, 7), np.nextafter(TENSOR[5, 6, 7], 99))}, "data"),
        (
            {"tensor": SINGLE},
            {"tensor": changed(SINGLE, (3, 2, 1), SINGLE[3, 2, 1] + 1e-5)},
            "data",
        ),
        ({"tensor": TENSOR * 2.0**600}, {"tensor": TENSOR * 2.0**601}, "norm"),
        ({}, {"tensor": TENSOR[1:]}, "shape"),
        ({}, {"tensor": SINGLE}, "type"),
        ({}, {"mask": MASK}, "missing_cells"),
        (
            {"tensor": WITH_ZEROS, "mask": ONE_GAP},
            {"tensor": WITH_ZEROS, "mask": OTHER_GAP},
            "data",
        ),
        ({}, {"rank": 2}, "rank"),
        ({}, {"batched": True}, "batched"),
        ({}, {"nonneg": [1]}, "nonneg"),
        ({}, FIXED, "fixed_modes"),
        (FIXED, FIXED | {"init": (None, [normal((34, RANK), 1), None, None])}, "fixed_factor_0"),
    ],
)
def test_another_problem_is_refused(first, second, cause, path):
    fit = partial(gpucpd.cpd, tensor=TENSOR, rank=RANK, checkpoint=path, callback=stop_at(1))
    fit(**first)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"differs in {cause}.*left alone"):
        fit(**second)
    assert path.read_bytes() == before


@pytest.mark.parametrize("kind", ["result", "truncated", "empty", "text", "arrays"])
def test_any_other_file_is_refused(kind, path, whole):
    whole.save(path)
    if kind == "arrays":
        np.savez(path, tensor=TENSOR)
    elif kind != "result":
        path.write_bytes(
            {"truncated": path.read_bytes()[:900], "empty": b"", "text": b"notes"}[kind]
        )
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"not a (checkpoint|gpucpd result).*left alone"):
        gpucpd.cpd(TENSOR, RANK, checkpoint=path)
    assert path.read_bytes() == before


def test_a_bad_path_is_refused_before_any_read(tmp_path):
    stored = Recorded(TENSOR)
    with pytest.raises(FileNotFoundError, match="directory"):
        gpucpd.cpd(stored, RANK, checkpoint=tmp_path / "absent/fit.npz")
    with pytest.raises(ValueError, match="must name a file"):
        gpucpd.cpd(stored, RANK, checkpoint=tmp_path)
    with pytest.raises(TypeError, match="must be a path"):
        gpucpd.cpd(stored, RANK, checkpoint=True)
    assert not stored.reads


@pytest.mark.usefixtures("every_iteration")
@pytest.mark.parametrize("fault", ["read", "write"])
def test_a_failure_leaves_a_checkpoint_to_resume_from(fault, path, monkeypatch):
    tensor, broken = low_rank((34, 30, 28), RANK, noise=0.1), []

    def fail(*_):
        if broken:
            code = errno.EIO if fault == "read" else errno.ENOSPC
            raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        stored = Recorded(tensor, on_read=fail if fault == "read" else lambda count: None)
        if fault == "write":
            patch.setattr(os, "fsync", fail)
        with pytest.raises(OSError, match=f"cannot {fault}"):
            gpucpd.cpd(stored, RANK, checkpoint=path, memory_limit="600kB", callback=broken.append)
    assert list(path.parent.iterdir()) == [path]
    result = gpucpd.cpd(tensor, RANK, checkpoint=path)
    assert result.rel_error == pytest.approx(gpucpd.cpd(tensor, RANK).rel_error, rel=1e-7)


# Each child dies in an iteration: after its save, or within it. Forking spares their imports.
_KILLED_FITS = """
import os, signal, sys
import numpy as np
import gpucpd, gpucpd.api.checkpoint

gpucpd.api.checkpoint._TIME_RATIO = 0
tensor, rank, saves = np.load("tensor.npy"), int(sys.argv[1]), []
for name, when, last in (plan.split(":") for plan in sys.argv[2:]):
    if child := os.fork():
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
        continue

    def count_down(_):
        saves.append(None)
        if len(saves) == int(last):
            os.kill(os.getpid(), signal.SIGKILL)

    os.fsync = count_down if when == "within" else lambda _: None
    gpucpd.cpd(tensor, rank, checkpoint=name, callback=count_down if when == "after" else None)
    os._exit(0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and SIGKILL")
def test_killed_fits_resume_to_the_same_error(tmp_path, whole):
    np.save(tmp_path / "tensor.npy", TENSOR)
    # The core cannot get within this of the optimum, so it marks the polish.
    polish = 1 + int(np.argmax(whole.history < whole.rel_error * (1 + 1e-4)))
    plans = [
        *("first:within:1", "search:after:2", f"polish:after:{polish}"),
        *(f"late:within:{whole.n_iter}", "often:within:3", "often:within:2", "often:within:4"),
    ]
    command = [sys.executable, "-c", _KILLED_FITS, str(RANK), *plans]
    package = os.path.dirname(gpucpd.__path__[0])  # noqa: PTH120
    environment = os.environ | {"PYTHONPATH": package, "OPENBLAS_NUM_THREADS": "1"}
    codes = subprocess.check_output(command, cwd=tmp_path, env=environment, timeout=120)
    assert list(map(int, codes.split())) == [-signal.SIGKILL] * len(plans)
    assert len(list(tmp_path.glob(".often*"))) == 1

    names = {plan.partition(":")[0] for plan in plans}
    for name in names:
        result = gpucpd.cpd(TENSOR, RANK, checkpoint=tmp_path / name)
        assert result.rel_error == pytest.approx(whole.rel_error, rel=1e-6)
    assert {file.name for file in tmp_path.iterdir()} == {"tensor.npy", *names}


def test_one_from_before_there_were_losses_is_of_least_squares(path):
    result = gpucpd.cpd(TENSOR, RANK, checkpoint=path)
    later = ("loss", "checkpoint_loss", "checkpoint_constraints", "checkpoint_cell_weights")
    with np.load(path) as file:
        arrays = {name: file[name] for name in file if name not in later}
    np.savez(path, **arrays)
    assert gpucpd.load_result(path).loss is None
    with pytest.raises(ValueError, match="differs in loss"):
        gpucpd.cpd(TENSOR, RANK, checkpoint=path, loss="robust")
    assert gpucpd.cpd(TENSOR, RANK, checkpoint=path).rel_error == pytest.approx(result.rel_error)


def test_other_weights_are_another_problem_and_a_stopped_robust_fit_resumes(path):
    options = {"loss": "robust", "cell_weights": np.linspace(1, 2, 28), "checkpoint": path}
    gpucpd.cpd(TENSOR, RANK, callback=stop_at(2), **options)
    with pytest.raises(ValueError, match="differs in cell_weights"):
        gpucpd.cpd(TENSOR, RANK, **options | {"cell_weights": np.linspace(2, 1, 28)})
    resumed = gpucpd.cpd(TENSOR, RANK, **options)
    assert resumed.loss == pytest.approx(
        gpucpd.cpd(TENSOR, RANK, **options | {"checkpoint": None}).loss, rel=0.01
    )
    assert gpucpd.load_result(path).discounted == resumed.discounted

"""`scan`, `info`, `demo` and `doctor`."""

import csv
import sys
from pathlib import Path

import numpy as np
import pytest

import gpucpd
from gpucpd.backend import cuda, inventory
from gpucpd.backend.transfer import HOST, Place
from gpucpd.cli import doctor
from tests.support import low_rank


def test_scan_suggests_three_amino_acids(run, real_data):
    record = run(f"scan '{real_data / 'claus.mat'}' --ranks 1-6 --json").json
    assert record["suggested_rank"] == 3
    assert [row["rank"] for row in record["rows"]] == [1, 2, 3, 4, 5, 6]
    assert record["rows"][2]["rel_error"] == pytest.approx(0.0250485, abs=1e-6)
    assert record["rows"][2]["core_consistency"] > 99


def test_scan_prints_and_writes_its_table(run):
    np.save("exact.npy", low_rank((5, 6, 7), 3))
    command = "scan exact.npy --ranks 2,3-4 --n-starts 2 --out o"
    code, out, err = run(command)
    assert (code, err) == (0, "")
    assert "Suggested rank 3" in out
    rows = list(csv.DictReader(Path("o/scan.csv").read_text().splitlines()))
    assert [float(row["rel_error"]) < 1e-10 for row in rows] == [False, True, True]
    assert Path("o/scan.png").read_bytes().startswith(b"\x89PNG")
    assert run(command).failed_with("--overwrite")


def test_info_describes_the_tensor_that_fit_would_read(run, tensor):
    tensor[0, 0, 0] = np.nan
    np.savez("gaps.npz", signal=tensor, time=0.5 * np.arange(7))
    out = run("info gaps.npz").out
    for fact in ("signal, 6×7×8, float64", "mode 1: time, size 7, 0 to 3", "1 of 336 cells"):
        assert fact in out


def test_info_lists_tensors_that_fit_cannot_choose_between(run, tensor):
    np.savez("two.npz", a=tensor, b=tensor[:2])
    record = run("info two.npz --json").json
    assert [each["shape"] for each in record["tensors"]] == [[6, 7, 8], [2, 7, 8]]
    assert record["selected"] is None
    assert run("info two.npz --json --variable b").json["selected"]["shape"] == [2, 7, 8]
    assert run("fit two.npz --rank 1").failed_with("--variable")
    assert run("fit two.npz --rank 1 --variable b --json").json["shape"] == [2, 7, 8]


def test_info_lists_a_tensor_too_large_to_read(run, tensor, monkeypatch):
    monkeypatch.setenv("GPUCPD_DENSE_LIMIT", "1000")
    code, out, _ = run("info t.npz")
    assert code == 0
    assert "6×7×8" in out
    assert "over the limit" in out


def test_demo_fits_with_a_progress_bar_and_saves_its_picture(run, monkeypatch):
    from tensorly import datasets

    from gpucpd.cli import demo

    scene = datasets.load_indian_pines()
    scene["tensor"] = scene["tensor"][::12, ::12]
    monkeypatch.setattr(datasets, "load_indian_pines", lambda: scene)
    monkeypatch.setattr(demo, "_RANK", 2)
    code, out, err = run("demo")
    assert code == 0
    assert f"{gpucpd.cpd(scene['tensor'], 2, nonneg=True).rel_error:.6g}" in out
    assert "Baumgardner" in out
    assert "cpd: " in err
    assert "warning" not in err
    assert Path("gpucpd-demo.png").read_bytes().startswith(b"\x89PNG")


def test_demo_names_its_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorly.datasets", None)
    assert run("demo").failed_with("gpucpd[demo]")


@pytest.fixture
def without_torch(monkeypatch):
    monkeypatch.setattr(inventory, "_torch_cpu", lambda: inventory.Device("torch", None, "absent"))
    monkeypatch.setattr(inventory, "_jax", list)


@pytest.mark.usefixtures("without_torch")
def test_doctor_runs_every_check(run, monkeypatch):
    def no_gpu():
        raise cuda.NoGPUError("there is no driver")

    checks = [check._replace(shape=(*check.shape[:-3], 14, 13, 12)) for check in doctor.CHECKS]
    monkeypatch.setattr(doctor, "CHECKS", checks)
    monkeypatch.setattr(cuda, "gpu_count", no_gpu)
    code, out, _ = run("doctor")
    assert code == 0
    assert out.count("  ok\n") == len(checks)
    assert np.__version__ in out
    assert "there is no driver" in out


@pytest.mark.parametrize("fault", [None, "DISAGREES", "FAILED"])
def test_doctor_catches_a_faulty_device(run, backend, monkeypatch, fault):
    place = Place.of(backend.put(np.zeros(1)))
    devices = [inventory.Device("numpy", HOST, ""), inventory.Device("other", place, "")]
    monkeypatch.setattr(inventory, "devices", lambda: devices)
    calls = []

    def solve(tensor):
        calls.append(tensor)
        if len(calls) > 2 and fault == "FAILED":
            raise RuntimeError("launch failed")
        return gpucpd.seroap(tensor * (1.001 if len(calls) > 2 and fault else 1))

    monkeypatch.setattr(doctor, "CHECKS", [doctor.Check("seroap", solve, (5, 6, 7))])
    code, out, _ = run("doctor")
    assert code == bool(fault)
    assert (fault or "All checks passed on numpy, other") in out


@pytest.mark.usefixtures("without_torch")
def test_doctor_fails_for_a_gpu_that_is_there_but_cannot_compute(run, monkeypatch):
    def unusable(index):
        raise cuda.NoGPUError("libcublas is missing")

    monkeypatch.setattr(cuda, "gpu_count", lambda: 1)
    monkeypatch.setattr(cuda, "gpu", unusable)
    monkeypatch.setattr(doctor, "CHECKS", [])
    code, out, err = run("doctor")
    assert code == 1
    assert "libcublas is missing" in out
    assert "cuda:0" in err


def test_doctor_takes_json(run, monkeypatch):
    monkeypatch.setattr(doctor, "CHECKS", doctor.CHECKS[:1])
    monkeypatch.setattr(inventory, "devices", lambda: [inventory.Device("numpy", HOST, "")])
    assert run("doctor --json").json["ok"]

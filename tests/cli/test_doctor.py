"""`doctor`'s report as JSON, and its measure of the crossover."""

import importlib.util
import json
from argparse import Namespace

import numpy as np
import pytest

from gpucpd.backend import inventory
from gpucpd.cli import crossover, doctor
from tests.residency.simulator.machine import machine
from tests.residency.simulator.modules import simulated_cupy


@pytest.fixture(autouse=True)
def small_checks(monkeypatch):
    checks = [check for check in doctor.CHECKS if check.name in ("cpd, memory limit", "als")]
    monkeypatch.setattr(doctor, "CHECKS", [check._replace(shape=(14, 13, 12)) for check in checks])
    monkeypatch.setattr(crossover, "SIDES", (12, 14))
    monkeypatch.setattr(crossover, "RANK", 2)


@pytest.fixture
def gpu():
    with simulated_cupy():
        machine.gpus = 1
        yield


def report(capsys):
    code = doctor.run(Namespace(json=True))
    record = json.loads(capsys.readouterr().out)
    assert code == (not record["ok"])
    return record


@pytest.mark.usefixtures("gpu")
def test_the_report_has_each_check_on_each_library(capsys):
    record = report(capsys)
    assert record["ok"]
    assert record["software"]["numpy"] == np.__version__
    used = {device["name"]: device["library"] for device in record["devices"] if device["used"]}
    installed = filter(importlib.util.find_spec, ["torch", "jax"])
    assert set(used.values()) == {"numpy", "cupy", *installed}
    outcomes = {(row["check"], row["device"]): row["verdict"] for row in record["checks"]}
    assert outcomes == {(check.name, name): "ok" for check in doctor.CHECKS for name in used}
    (measured,) = record["crossovers"]
    assert (measured["device"], len(measured["timings"])) == ("cuda:0", 2)


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize(
    ("gpu_seconds", "verdict"),
    [
        ([2, 0.5, 0.5], "cuda:0 is faster from 27 cells"),
        ([0.5, 2, 0.5], "cuda:0 is faster from 64 cells"),
        ([0.5, 0.5, 2], "The CPU is faster than cuda:0"),
    ],
)
def test_the_crossover_is_where_the_gpu_starts_to_win_for_good(monkeypatch, gpu_seconds, verdict):
    def seconds(tensor, device):
        return 1 if device == "cpu" else gpu_seconds[len(tensor) - 2]

    monkeypatch.setattr(crossover, "SIDES", (2, 3, 4))
    monkeypatch.setattr(crossover, "_seconds", seconds)
    assert crossover.lines(crossover.measure("cuda:0"))[-1].startswith(verdict)


@pytest.mark.usefixtures("gpu")
def test_a_gpu_that_runs_out_of_memory_still_leaves_a_report(capsys, monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(crossover, "cpd", exhausted)
    monkeypatch.setattr(doctor, "CHECKS", [])
    record = report(capsys)
    assert not record["ok"]
    assert "out of memory" in record["crossovers"][0]["error"]


def test_pytorch_is_tried_on_each_gpu_that_it_counts(monkeypatch):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    absent = torch.cuda.device_count()
    monkeypatch.setattr(torch.cuda, "device_count", lambda: absent + 1)
    (device,) = (d for d in inventory.devices() if d.name == f"torch:cuda:{absent}")
    assert (device.library, device.place, device.broken) == ("torch", None, True)

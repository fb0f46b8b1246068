"""`--scheduler`, on a cluster of this test's own."""

import threading

import numpy as np
import pytest

import gpucpd
from gpucpd.cli import cluster
from tests.support import normal

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def address():
    settings = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    loopback = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    http = {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(**settings, **loopback, **http) as local:
        yield local.scheduler_address


@pytest.mark.parametrize(("file", "reads"), [("fortran.npy", 3), ("t.npz", 2)])
def test_only_workers_open_the_file(run, tensor, address, monkeypatch, file, reads):
    np.save("fortran.npy", np.asfortranarray(tensor))
    readers = []

    def load(*arguments, **options):
        readers.append(threading.current_thread())
        return gpucpd.load(*arguments, **options)

    monkeypatch.setattr(cluster, "load", load)
    command = f"fit {file} --rank 2 --method als --tol 0 --max-iter 2 --json"
    here, there = run(command).json, run(f"{command} --scheduler {address}").json
    assert there["weights"] == pytest.approx(here["weights"])
    assert (there["modes"], there["bytes_read"]) == (here["modes"], 0)
    assert len(readers) == reads
    assert threading.main_thread() not in readers


def test_a_mask_is_read_by_the_workers_too(run, tensor, address):
    np.save("mask.npy", normal(tensor.shape) < 1)
    gpucpd.seroap(tensor).save("start.npz")
    command = "fit t.npy --rank 1 --mask mask.npy --init start.npz --tol 0 --max-iter 1 --json"
    here, there = run(command).json, run(f"{command} --scheduler {address}").json
    assert there["missing"] == here["missing"] > 0
    assert there["rel_error"] == pytest.approx(here["rel_error"])


def test_a_file_that_workers_cannot_read_is_named(run, address):
    code, out, err = run(f"fit absent.npy --rank 1 --scheduler {address}")
    assert (code, out) == (1, "")
    assert "absent.npy: No such file" in err.splitlines()[-1]

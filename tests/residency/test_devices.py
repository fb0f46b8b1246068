"""Choosing a GPU, and bringing a host tensor to it."""

import sys
import threading

import numpy as np
import pytest

import gpucpd
from gpucpd.backend import cuda, estimate
from gpucpd.backend.devices import choose_place, device_name
from gpucpd.backend.transfer import HOST, Place
from tests.residency.simulator.machine import Device, Event, Stream, Violation, machine
from tests.support import low_rank, normal

LARGE = 2**29
SWEEPS = {"rank": 2, "tol": 0, "max_iter": 2}


@pytest.fixture(autouse=True)
def kernel_cache(tmp_path, monkeypatch):
    """A full cache, beside a CPU of one core."""
    (cache := tmp_path / "kernels").mkdir()
    for number in range(100):
        (cache / f"{number}.cubin").touch()
    monkeypatch.setenv("CUPY_CACHE_DIR", str(cache))
    monkeypatch.setattr(estimate, "cores", lambda: 1)
    return cache


@pytest.mark.parametrize(
    ("device", "cells", "expected"),
    [
        (None, LARGE, "cpu"),
        ("cpu", LARGE, "cpu"),
        ("auto", 2**20, "cpu"),
        ("auto", LARGE, "cuda:1"),
        ("cuda", 1, "cuda:1"),
        ("cuda:0", 1, "cuda:0"),
    ],
)
def test_choice_for_a_host_tensor_while_gpu_1_is_current(xp, device, cells, expected):
    with Device(1):
        assert device_name(choose_place(device, HOST, cells)) == expected
        assert machine.device == 1


def auto(cells, rank):
    return device_name(choose_place("auto", HOST, cells, rank=rank))


def test_auto_weighs_the_rank_and_the_cores(xp, monkeypatch):
    assert [auto(2**21, rank) for rank in (2, 100)] == ["cpu", "cuda:0"]
    monkeypatch.setattr(estimate, "cores", lambda: 64)
    assert auto(2**21, 100) == "cpu"


def test_auto_weighs_the_uploads_of_a_tensor_that_does_not_fit(xp):
    assert auto(LARGE, 2) == "cuda:0"
    machine.free_bytes = LARGE
    assert [auto(LARGE, rank) for rank in (2, 50)] == ["cpu", "cuda:0"]


def test_auto_compiles_kernels_only_for_a_fit_that_repays_it(xp, monkeypatch, tmp_path):
    assert auto(256**3, 10) == "cuda:0"
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path / "absent"))
    assert [auto(cells, 10) for cells in (256**3, 2**33)] == ["cpu", "cuda:0"]


def test_auto_does_not_start_cupy_for_a_short_fit(monkeypatch):
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    assert auto(256**3, 10) == "cpu"
    assert "cupy" not in sys.modules


def test_a_tensor_on_a_gpu_is_never_moved(xp):
    home = Place.of(xp.asarray([1.0], device=Device(1)))
    assert all(choose_place(device, home, 1) == home for device in (None, "auto", "cuda", "cuda:1"))
    for device in ("cpu", "cuda:0"):
        with pytest.raises(ValueError, match="the tensor is on cuda:1"):
            choose_place(device, home, 1)
    assert cuda.gpu_name(home) == "Simulated GPU"


@pytest.mark.parametrize("device", ["gpu", "cuda:", "cuda:-1", "CUDA", 0])
def test_an_unknown_device_is_refused(device):
    with pytest.raises(ValueError if isinstance(device, str) else TypeError, match="'cuda:N'"):
        gpucpd.seroap(np.ones((2, 2)), device=device)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("no CuPy", r"needs CuPy.*\[cuda12\].*device='cpu'"),
        ("no GPU", r"cudaErrorNoDevice.*nvidia-smi.*--gpus all"),
        ("no libraries", r"libcusolver.*\[cuda12\]"),
    ],
)
def test_a_missing_gpu_is_explained_and_auto_does_without(xp, fault, message):
    machine.gpus, machine.libraries_missing = int(fault != "no GPU"), fault == "no libraries"
    with pytest.MonkeyPatch.context() as patch:
        if fault == "no CuPy":
            patch.setitem(sys.modules, "cupy", None)
        with pytest.raises(cuda.NoGPUError, match=message):
            choose_place("cuda", HOST, 1)
        assert choose_place("auto", HOST, LARGE) == HOST


def test_a_wrong_index_lists_the_right_ones(xp):
    with pytest.raises(cuda.NoGPUError, match="no GPU cuda:2; choose from cuda:0 to cuda:1"):
        gpucpd.seroap(np.ones((2, 2)), device="cuda:2")


def test_free_memory_counts_the_pool_and_respects_its_limit(xp):
    machine.free_bytes, machine.pool_idle, machine.pool_used = 1000, 200, 300
    assert cuda.free_memory(cuda.gpu()) == 1200
    machine.pool_limit = 800
    assert cuda.free_memory(cuda.gpu()) == 500


def uploads_of(tensor, **options):
    """Fit on GPU 1, compare with the CPU, and say how many times over the tensor was uploaded."""
    result = gpucpd.als(tensor, device="cuda:1", **SWEEPS, **options)
    expected = gpucpd.als(tensor, **SWEEPS)
    assert type(result.weights) is type(expected.weights)
    np.testing.assert_allclose(result.history, expected.history, rtol=1e-4)
    assert machine.device == 0
    assert not machine.in_flight
    return round(sum(machine.uploads) / tensor.nbytes)


@pytest.mark.parametrize(
    ("free", "memory_limit", "uploads"),
    [(2, None, 1), (1.9, None, 5), (99, "2MB", 5), (0, "9MB", 1)],
)
def test_a_tensor_is_held_if_it_fits_and_else_streamed_for_each_pass(
    xp, free, memory_limit, uploads
):
    tensor = low_rank((44, 42, 40), 2, noise=0.3)
    machine.free_bytes = free * tensor.nbytes
    assert uploads_of(tensor, memory_limit=memory_limit) == uploads


@pytest.mark.parametrize("dtype", ["int16", "bool", "float16", ">f4", "longdouble", "complex64"])
def test_any_type_and_order_reaches_the_gpu(xp, dtype):
    tensor = np.asfortranarray(9 * low_rank((12, 11, 10), 2, noise=0.3)).astype(int).astype(dtype)
    assert uploads_of(tensor[::-1]) <= 2


def test_a_mapped_file_and_its_mask_are_streamed(xp, tmp_path):
    tensor = low_rank((44, 42, 40), 2, noise=0.3)
    np.save(tmp_path / "tensor.npy", tensor)
    options = {"mask": normal(tensor.shape) < 1, "init": gpucpd.als(tensor, 2), **SWEEPS}
    mapped = np.load(tmp_path / "tensor.npy", mmap_mode="r")
    result = gpucpd.cpd(mapped, device="cuda", memory_limit="2MB", **options)
    np.testing.assert_allclose(result.history, gpucpd.cpd(tensor, **options).history)


@pytest.mark.parametrize("dtype", ["float64", "bfloat16"])
def test_a_pytorch_tensor_on_the_host_reaches_the_gpu(xp, dtype):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    tensor = 1e6 * low_rank((6, 5, 4), 2, noise=0.3)  # beyond the range of float16
    uploads_of(torch.from_numpy(tensor).to(getattr(torch, dtype)))


def test_dask_chunks_are_worked_on_their_own_gpus(xp):
    dask = pytest.importorskip("dask", reason="Dask is not installed")
    from dask.array import from_array

    def to_gpu(chunk, block_id):
        return xp.asarray(chunk, device=Device(block_id[0]))

    tensor = low_rank((6, 5, 4), 2, noise=0.3)
    chunked = from_array(tensor, (3, 5, 4)).map_blocks(to_gpu, meta=tensor)
    with dask.config.set(scheduler="synchronous"):
        result = gpucpd.als(chunked, **SWEEPS)
    np.testing.assert_allclose(result.history, gpucpd.als(tensor, **SWEEPS).history)


def feed_and_sum(xp):
    """Blocks of two arrays each, whose sizes make the buffers grow on the way."""
    blocks = [[normal((n, 3), n).T, np.arange(n, dtype=np.int8)] for n in (4, 5, 6, 3, 90, 7, 8)]
    sums = [xp.sum(first * second) for first, second in cuda.feed(blocks)]
    assert not machine.in_flight
    np.testing.assert_allclose([s.get() for s in sums], [np.sum(a * b) for a, b in blocks])


def test_feeding_has_no_race(xp):
    feed_and_sum(xp)


@pytest.mark.parametrize("shape", [(1, 2, 700, 300), (1, 9, 300, 200), (2, 2, 2, 2)])
def test_a_large_block_is_staged_by_several_threads(xp, monkeypatch, shape):
    block, copy, copiers = normal(shape).transpose(0, 1, 3, 2), np.copyto, []

    def recorded(*arrays):
        copiers.append(threading.current_thread())
        copy(*arrays)

    monkeypatch.setattr(cuda, "_STAGING_THREADS", 3)
    monkeypatch.setattr(np, "copyto", recorded)
    (fed,) = (array.get() for (array,) in cuda.feed([[block]]))
    np.testing.assert_array_equal(fed, block)
    assert len(copiers) == (3 if block.size > 16 else 0)
    assert not any(thread.is_alive() for thread in copiers)


def test_feeding_runs_ahead_of_the_device(xp):
    for block in cuda.feed([np.full(4, n)] for n in range(5)):
        xp.sum(block[0])
        pending = len(machine.in_flight)
    assert pending == 2


def test_an_abandoned_feed_waits_for_its_upload(xp):
    blocks = cuda.feed([[np.ones(4)], [np.ones(4)]])
    next(blocks)
    assert machine.in_flight
    blocks.close()
    assert not machine.in_flight


@pytest.mark.parametrize("waiter", ["host", "copying", "computing"])
def test_each_wait_of_the_feed_is_needed(xp, monkeypatch, waiter):
    wait = Stream.wait_event

    def careless(stream, event):
        if (stream is machine.stream) != (waiter == "computing"):
            wait(stream, event)

    if waiter == "host":
        monkeypatch.setattr(Event, "synchronize", lambda event: None)
    else:
        monkeypatch.setattr(Stream, "wait_event", careless)
    with pytest.raises(Violation, match="host overwrote" if waiter == "host" else "device buffer"):
        feed_and_sum(xp)

"""Dask arrays, on the local schedulers and on two worker processes."""

import os
import signal
import sys
import time
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster, wait

import gpucpd
from gpucpd.backend.transfer import HOST
from gpucpd.operands.distributed import Distributed
from gpucpd.operands.storage import Storage
from gpucpd.operands.survey import survey
from tests.backends import BACKENDS
from tests.large.forms import METHODS, assert_same_fit, dask_array, peak_memory
from tests.support import low_rank

TENSOR = low_rank((37, 29, 33), 3, noise=0.05)
MASK = np.random.default_rng(1).random(TENSOR.shape) < 0.8
LARGE = (160, 160, 160)


@pytest.fixture
def synchronous():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.usefixtures("synchronous")
@pytest.mark.parametrize("name", METHODS)
def test_every_method_agrees_with_memory(name):
    tensor = low_rank((40, 9, 48), 3, noise=0.05)
    result = METHODS[name](dask_array(tensor, chunks=(-1, 5, -1)))
    assert isinstance(result.weights, np.ndarray)
    assert_same_fit(result, METHODS[name](tensor))


@pytest.mark.parametrize(
    ("chunks", "scheduler"),
    [
        (-1, "threads"),
        ((15, 20, 20), "threads"),
        ((-1, -1, 5), "synchronous"),
        (((1, 0, 36), (28, 1), (33,)), "synchronous"),
    ],
    ids=str,
)
def test_any_chunking(chunks, scheduler):
    with dask.config.set(scheduler=scheduler):
        result = gpucpd.cpd(dask_array(np.asfortranarray(TENSOR), chunks=chunks), 3)
    assert_same_fit(result, gpucpd.cpd(TENSOR, 3), 1e-7)


@pytest.mark.usefixtures("synchronous")
def test_singular_vector_of_a_mode_that_chunks_split():
    assert_same_fit(gpucpd.seroap(dask_array(TENSOR, chunks=(20, -1, -1))), gpucpd.seroap(TENSOR))


@pytest.mark.usefixtures("synchronous")
@pytest.mark.parametrize("name", ["cpd", "thosvd"])
def test_tiny_first_mode_in_single_slices(name):
    tensor = low_rank((3, 80, 90), 3, noise=0.05)
    chunked = dask_array(tensor, chunks=(1, -1, -1))
    assert_same_fit(METHODS[name](chunked), METHODS[name](tensor), 1e-7)


@pytest.mark.usefixtures("synchronous")
@pytest.mark.parametrize(
    ("tensor", "options"),
    [
        ((100 * TENSOR).astype(">i2"), {}),
        (TENSOR * (1 + 2j), {}),
        (TENSOR * 1e200, {}),
        (TENSOR, {"mask": MASK}),
        (TENSOR, {"mask": dask_array(MASK, chunks=20)}),
        (np.where(MASK, TENSOR, np.nan), {}),
        (np.ma.array(TENSOR, mask=~MASK), {}),
        (np.abs(TENSOR), {"nonneg": True}),
        (TENSOR.reshape(37, 29, 3, 11)[:3], {"batched": True}),
    ],
    ids=["int", "complex", "huge", "mask", "dask-mask", "nan", "ma", "nonneg", "stack"],
)
def test_kinds_of_problem(tensor, options):
    fit = partial(gpucpd.cpd, rank=2, tol=0, max_iter=2, **options)
    init = fit(tensor)
    result = fit(
        dask_array(tensor, chunks=(2, 15, -1, -1) if "batched" in options else (20, -1, 20)),
        init=init,
    )
    expected = fit(tensor, init=init)
    np.testing.assert_allclose(result.history, expected.history, rtol=1e-8)
    np.testing.assert_allclose(result.weights, expected.weights, rtol=1e-8)


@pytest.mark.usefixtures("synchronous")
@pytest.mark.parametrize("library", ["strict", "torch"])
def test_chunks_of_another_library(library, tmp_path):
    module, make = BACKENDS[library]
    pytest.importorskip(module)
    put = make().put
    chunked = dask_array(TENSOR, chunks=(20, 15, -1)).map_blocks(put, meta=np.zeros((0, 0, 0)))
    assert_same_fit(gpucpd.cpd(chunked, 3), init := gpucpd.cpd(TENSOR, 3))
    fit = partial(gpucpd.cpd, rank=3, mask=MASK, init=init, tol=0, max_iter=1)
    assert_same_fit(fit(chunked, checkpoint=tmp_path / "fit.npz"), fit(TENSOR))


@pytest.mark.usefixtures("synchronous")
def test_results_of_chunks_are_not_all_kept():
    chunked = da.ones((32, 200, 200), chunks=(1, -1, -1))
    operand = survey(Storage(chunked, None, False, HOST, None, 0)).operand
    # Each chunk's term of this contraction is as large as the chunk.
    assert peak_memory(lambda: operand.contract({0: np.ones((1, 1, 32, 1))})) < chunked.nbytes / 4


def large_tensor():
    """Of rank 4, and made chunk by chunk wherever it is computed."""
    a, b, c = np.random.default_rng(0).standard_normal((3, LARGE[0], 4))
    rows = da.from_array(a, (40, 4))[:, None, :] * da.from_array(b, (160, 4))
    cells = da.random.default_rng(1).standard_normal(LARGE, chunks=(40, -1, -1))
    return da.map_blocks(
        lambda r, e: r @ c.T + 0.2 * e, rows, cells, chunks=cells.chunks, meta=cells
    )


@pytest.fixture(scope="module")
def expected():
    return gpucpd.cpd(large_tensor().compute(scheduler="synchronous"), 4)


@pytest.fixture(scope="module")
def cluster():
    # Without an address of its own the scheduler would listen on Dask's usual port.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": scheduler}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(n_workers=2, threads_per_worker=2, memory_limit=0, **options) as cluster,
    ):
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        yield client


def bytes_sent(client):
    """All that the client, the scheduler and the workers have written to their connections."""

    def own_count():
        from distributed.comm.tcp import TCP

        if not hasattr(TCP, "sent"):
            from distributed.comm import tcp

            TCP.sent, to_frames = 0, tcp.to_frames

            async def counted(*args, **kwargs):
                frames = await to_frames(*args, **kwargs)
                TCP.sent += sum(memoryview(frame).nbytes for frame in frames)
                return frames

            tcp.to_frames = counted
        return TCP.sent

    # The scheduler lives in the client's process.
    return own_count() + sum(client.run(own_count).values())


def test_only_thin_matrices_travel(client, monkeypatch, expected):
    tensor = large_tensor().persist()
    wait(tensor)
    holders = client.who_has(tensor)
    assert len(set(map(tuple, holders.values()))) > 1
    sent, results, run = [bytes_sent(client)], [], Distributed.run

    def measured(*args):
        totals = run(*args)
        sent.append(bytes_sent(client))
        return totals

    monkeypatch.setattr(Distributed, "run", measured)
    peak = peak_memory(lambda: results.append(gpucpd.cpd(tensor, 4)))
    shares = np.diff(sent) / tensor.nbytes
    print(f"moved in each pass: {shares.round(4)}; the client's peak: {peak / tensor.nbytes:.3f}")
    assert 3 <= len(shares) <= 8
    assert shares.max() < 0.1
    assert peak < 0.1 * tensor.nbytes
    assert client.who_has(tensor) == holders
    assert_same_fit(results[0], expected, 1e-5)

    # The count does see a chunk that travels.
    chunk = tensor.blocks[0].compute()
    assert bytes_sent(client) - sent[-1] > chunk.nbytes


@pytest.mark.usefixtures("client")
def test_masks_checkpoints_and_split_modes_on_a_cluster(tmp_path):
    fit = partial(gpucpd.cpd, rank=3, mask=MASK, init=gpucpd.cpd(TENSOR, 3), tol=0, max_iter=1)
    result = fit(dask_array(TENSOR, chunks=20), checkpoint=tmp_path / "fit.npz")
    assert_same_fit(result, fit(TENSOR))
    assert fit(TENSOR, checkpoint=tmp_path / "fit.npz").rel_error < result.rel_error
    short = TENSOR[:3, :8]
    assert_same_fit(gpucpd.thosvd(dask_array(short, chunks=(1, 4, -1))), gpucpd.thosvd(short))


@pytest.mark.usefixtures("client")
def test_a_chunk_that_cannot_be_made_raises_its_error():
    def unreadable(chunk):
        raise OSError("the store is gone")

    with pytest.raises(OSError, match="the store is gone"):
        gpucpd.cpd(dask_array(TENSOR).map_blocks(unreadable, meta=TENSOR[:0]), 3)


def test_a_persisted_array_is_counted_once(client):
    def managed_bytes():
        return sum(client.run(lambda dask_worker: dask_worker.state.nbytes).values())

    tensor = large_tensor().persist()
    wait(tensor)
    seen = []
    gpucpd.als(tensor, 4, tol=0, max_iter=2, callback=lambda _: seen.append(managed_bytes()))
    assert tensor.nbytes <= min(seen) <= max(seen) < 1.2 * tensor.nbytes


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGKILL")
def test_chunks_that_cannot_be_made_again_leave_a_checkpoint(client, tmp_path):
    client.wait_for_workers(2)
    pids, path = client.run(os.getpid), tmp_path / "fit.npz"
    slabs = [
        da.from_delayed(client.scatter(slab, workers=[worker], hash=False), slab.shape, float)
        for slab, worker in zip(np.array_split(TENSOR, 2), pids, strict=True)
    ]
    tensor, victim, errors = da.concatenate(slabs), next(iter(pids)), []

    def kill(progress):
        errors.append(progress.rel_error)
        if progress.iteration == 2:
            os.kill(pids[victim], signal.SIGKILL)
            while victim in client.nthreads():
                time.sleep(0.01)

    fit = partial(gpucpd.cpd, rank=3, checkpoint=path)
    with pytest.raises(RuntimeError, match=r"lost chunks.*cannot make them again"):
        fit(tensor, callback=kill)
    with pytest.raises(RuntimeError, match="lost chunks"):
        gpucpd.als(tensor, 3)
    assert gpucpd.load_result(path).rel_error in errors
    assert fit(TENSOR).rel_error == pytest.approx(gpucpd.cpd(TENSOR, 3).rel_error)


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGKILL")
def test_the_fit_survives_a_killed_worker(client, expected):
    client.wait_for_workers(2)
    tensor = large_tensor().persist()
    wait(tensor)
    pids = client.run(os.getpid)
    victim = next(iter(client.who_has(tensor).values()))[0]

    def kill(progress):
        if progress.iteration == 1:
            os.kill(pids[victim], signal.SIGKILL)

    result = gpucpd.cpd(tensor, 4, callback=kill)
    assert victim not in client.nthreads()
    assert_same_fit(result, expected, 1e-5)

"""Tensors in files give the fits that they give in memory, and are read with care."""

import os
import sys
import threading
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import gpucpd
from gpucpd.operands import kernels
from tests.large.forms import (
    METHODS,
    Recorded,
    assert_same_fit,
    dask_array,
    hdf5,
    least_limit,
    memmap,
    uneven_chunks,
    zarr_array,
)
from tests.support import low_rank, normal, true_error

SHAPE = (37, 29, 33)
TENSOR = low_rank(SHAPE, 3, noise=0.05)
MASK = np.random.default_rng(1).random(SHAPE) < 0.8

FORMS = {
    "memmap": memmap,
    "fortran": lambda array, folder: memmap(np.asfortranarray(array), folder),
    "hdf5": lambda array, folder: hdf5(array, folder, chunks=uneven_chunks(array.shape)),
    "zarr": zarr_array,
}


def streamed(method, tensor, **options):
    """A fit with too little memory to keep the tensor."""
    limit = least_limit(method, tensor, **options) + 100_000
    result = method(tensor, memory_limit=limit, **options)
    assert result._usage.bytes_read >= 2 * np.prod(tensor.shape) * tensor.dtype.itemsize
    return result


@cache
def in_memory(name):
    return METHODS[name](TENSOR)


@pytest.mark.parametrize(
    ("name", "form"),
    [*product(METHODS, ["fortran", "hdf5"]), *product(["cpd", "seroap"], ["memmap", "zarr"])],
)
def test_every_method_agrees_with_memory(name, form, tmp_path):
    assert_same_fit(streamed(METHODS[name], FORMS[form](TENSOR, tmp_path)), in_memory(name))


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("cpd", "memmap"),
        ("cpd", "fortran"),
        ("cpd", "hdf5"),
        ("dcpd-ce", "memmap"),
        ("seroap", "hdf5"),
    ],
)
def test_tiny_first_mode(name, form, tmp_path):
    tensor = low_rank((2, 130, 110), 2, noise=0.05)
    method = partial(METHODS[name], rank=2) if name == "cpd" else METHODS[name]
    assert_same_fit(streamed(method, FORMS[form](tensor, tmp_path)), method(tensor))


@pytest.mark.parametrize(
    ("dtype", "form"),
    [*product(["i2", ">f4", "f2", "c16"], ["memmap"]), *product(["u1", ">i4", ">c8"], ["hdf5"])],
)
def test_types_of_cell(dtype, form, tmp_path):
    dtype = np.dtype(dtype)
    tensor = low_rank((40, 35, 30), 3, dtype=complex if dtype.kind == "c" else float, noise=0.05)
    tensor = (np.abs(tensor) * 5 if dtype.kind == "u" else tensor * 50).astype(dtype)
    expected = METHODS["als"](tensor.astype(dtype.newbyteorder("=")))
    single = expected.weights.dtype == np.float32
    result = streamed(METHODS["als"], FORMS[form](tensor, tmp_path))
    assert_same_fit(result, expected, 1e-4 if single else 1e-8)


@pytest.mark.parametrize(
    "mask_form",
    [FORMS["fortran"], FORMS["hdf5"]],
)
def test_mask_stored_in_any_form(mask_form, tmp_path):
    (tmp_path / "mask").mkdir()
    fit = partial(gpucpd.cpd, rank=3, init=in_memory("cpd"), tol=0, max_iter=1)
    mask = mask_form(MASK.astype("u1"), tmp_path / "mask")
    assert_same_fit(streamed(fit, memmap(TENSOR, tmp_path), mask=mask), fit(TENSOR, mask=MASK))


def test_dask_mask_of_an_array():
    fit = partial(gpucpd.cpd, TENSOR, 3, init=in_memory("cpd"), tol=0, max_iter=1)
    assert_same_fit(fit(mask=dask_array(MASK)), fit(mask=MASK))


def test_stored_mask_of_weights_is_refused(tmp_path):
    with pytest.raises(ValueError, match="not weights"):
        gpucpd.cpd(TENSOR, 3, mask=hdf5(MASK / 2, tmp_path))


def test_nan_cells_are_missing(tmp_path):
    result = streamed(METHODS["cpd"], memmap(np.where(MASK, TENSOR, np.nan), tmp_path))
    assert_same_fit(result, gpucpd.cpd(TENSOR, 3, mask=MASK), 1e-6)


def test_masked_cells_of_a_netcdf_variable_are_missing():
    variable = Recorded(np.ma.array(np.where(MASK, TENSOR, 1e36), mask=~MASK))
    assert_same_fit(gpucpd.cpd(variable, 3), gpucpd.cpd(TENSOR, 3, mask=MASK))


def test_nonneg(tmp_path):
    tensor = low_rank(SHAPE, 2, noise=0.05, uniform=True)
    fit = partial(gpucpd.cpd, rank=2, nonneg=True, tol=1e-6)
    result = streamed(fit, FORMS["fortran"](tensor, tmp_path))
    assert min(factor.min() for factor in result.factors) >= 0
    assert_same_fit(result, fit(tensor), 1e-5)


@pytest.mark.parametrize("form", ["memmap", "fortran", "hdf5"])
def test_stack(form, tmp_path):
    stack = np.stack([low_rank((32, 30, 28), 2, seed, noise=0.05) for seed in range(3)])
    fit = partial(gpucpd.cpd, rank=2, batched=True)
    assert_same_fit(streamed(fit, FORMS[form](stack, tmp_path)), fit(stack), 1e-6)


@pytest.mark.parametrize(
    "view",
    [
        lambda a: a[3:-2],
        lambda a: a[::-1, :, ::-1],
        lambda a: a[::2, 5:, ::2],
        lambda a: a.transpose(1, 2, 0),
        lambda a: a[:, :, 7:31],
        lambda a: a.reshape(60, 80, 8, 10),
        np.asarray,
    ],
)
def test_views_of_a_memmap(view, tmp_path):
    tensor = normal((60, 80, 80))
    fit = partial(gpucpd.als, rank=2, tol=0, max_iter=1)
    result = fit(view(memmap(tensor, tmp_path)), memory_limit="2MB")
    assert result._usage.bytes_read >= 3 * view(tensor).nbytes
    assert_same_fit(result, fit(view(tensor).copy()))


@pytest.mark.parametrize("offset", [3, 4096, 70_008])
def test_memmap_at_an_offset(offset, tmp_path):
    (tmp_path / "raw").write_bytes(bytes(offset) + TENSOR.tobytes())
    mapped = np.memmap(tmp_path / "raw", float, "r", offset, SHAPE)
    assert_same_fit(streamed(METHODS["als"], mapped), in_memory("als"))


@pytest.mark.parametrize("mode", ["c", "r+"])
def test_unflushed_changes_are_fitted_and_kept(mode, tmp_path):
    mapped = memmap(np.zeros(SHAPE), tmp_path, mode)
    mapped[...] = TENSOR
    assert_same_fit(streamed(METHODS["als"], mapped), in_memory("als"))
    np.testing.assert_array_equal(mapped, TENSOR)


@pytest.mark.parametrize("form", FORMS)
def test_what_load_leaves_on_disk(form, tmp_path, monkeypatch):
    monkeypatch.setattr("gpucpd.io.disk.IN_MEMORY_BYTES", 0)
    FORMS[form](TENSOR.astype(">f8") if form == "fortran" else TENSOR, tmp_path)
    loaded = gpucpd.load(next(tmp_path.iterdir()))
    result = streamed(METHODS["cpd"], loaded)
    assert_same_fit(result, in_memory("cpd"))
    assert result.labels.dims == loaded.labels.dims


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("order", "CF")
def test_a_pass_reads_the_file_from_start_to_end(order, batched):
    stored = Recorded(np.array(normal((12, 20, 30, 25)), order=order))
    gpucpd.als(stored, 1, tol=0, max_iter=1, batched=batched, memory_limit="1MB")
    position = np.arange(stored.array.size).reshape(stored.shape, order=order)
    visited = np.concatenate([position[index].ravel(order) for index in stored.reads])
    assert stored.passes == 3
    assert len(stored.reads) > 30
    np.testing.assert_array_equal(visited, np.tile(position.ravel(order), 3))


@pytest.mark.parametrize("chunks", [(8, 7, 9), (1, 29, 33), (37, 4, 3), (40, 40, 10)])
@pytest.mark.parametrize("name", ["cpd", "als", "cg"])
def test_each_chunk_is_read_whole_and_once_a_pass(name, chunks):
    stored = Recorded(TENSOR, chunks)
    streamed(METHODS[name], stored)
    visits = np.zeros(SHAPE, int)
    for index in stored.reads:
        visits[index] += 1
        for span, side, size in zip(index, chunks, SHAPE, strict=True):
            assert span.start % side == 0
            assert span.stop % side == 0 or span.stop == size
    assert (visits == stored.passes).all()


def test_the_next_block_is_read_while_one_is_in_use(monkeypatch):
    reading, computing, energy = threading.Event(), threading.Event(), kernels.energy

    # Each waits for the other to have begun, so neither can come first.
    def on_read(count):
        if count == 2:
            reading.set()
            assert computing.wait(20)

    def kernel(block):
        computing.set()
        assert reading.wait(20)
        return energy(block)

    monkeypatch.setattr(kernels, "energy", kernel)
    streamed(METHODS["als"], Recorded(TENSOR, on_read=on_read))
    assert computing.is_set()


@pytest.mark.parametrize(
    ("shape", "rank", "dtype", "order"),
    [
        ((130, 120, 110), 10, "f4", "C"),
        ((90, 80, 70), 5, "f8", "F"),
        ((3, 700, 800), 3, "f4", "C"),
        ((30, 28, 26, 24), 4, "f4", "C"),
    ],
)
def test_cpd_reads_low_rank_data_at_most_8_times(shape, rank, dtype, order):
    tensor = np.array(low_rank(shape, rank, dtype=dtype, noise=0.1), order=order)
    stored = Recorded(tensor)
    result = gpucpd.cpd(stored, rank, memory_limit=tensor.nbytes)
    assert 2 <= stored.passes <= 8
    assert result._usage.bytes_read == stored.bytes
    assert true_error(tensor, result) < 0.1 / np.sqrt(1.01)


@pytest.mark.parametrize(
    ("name", "passes"),
    [
        *[("als", 2), ("cg", 2), ("ce", 2), ("best_rank1", 2), ("dcpd-ce", 2)],
        *[("dcpd-seroap", 2 * 2), ("dcpd-als", 2 * 2), ("dcpd-thosvd", 2 * 2)],
    ],
)
def test_reads_of_one_more_iteration(name, passes):
    two, three = Recorded(TENSOR), Recorded(TENSOR)
    METHODS[name](two, memory_limit="1MB")
    METHODS[name](three, memory_limit="1MB", max_iter=3)
    assert three.passes - two.passes == passes


def test_a_small_file_is_read_once():
    stored = Recorded(TENSOR)
    gpucpd.cpd(stored, 3)
    assert stored.passes == 1


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_pages_of_a_memmap_do_not_stay_resident(tmp_path):
    mapped = memmap(np.resize(normal(1001), (100, 100, 200)), tmp_path)

    def resident():
        entry = Path("/proc/self/smaps").read_text().partition(str(tmp_path))[2]
        return 1024 * int(entry.partition("Rss:")[2].split()[0])

    METHODS["als"](mapped, memory_limit="16MB")
    assert resident() < mapped.nbytes / 4
    mapped.sum()
    assert resident() >= mapped.nbytes


@pytest.mark.skipif(sys.platform == "win32", reason="a mapped file cannot be shortened")
def test_file_truncated_during_the_fit(tmp_path):
    def truncate(progress):
        os.truncate(tmp_path / "tensor.npy", TENSOR.nbytes // 2)

    with pytest.raises(OSError, match=r"cannot read cells .* truncated"):
        METHODS["als"](memmap(TENSOR, tmp_path), memory_limit="500kB", callback=truncate)


def test_damaged_chunk(tmp_path):
    stored = zarr_array(TENSOR, tmp_path)
    (tmp_path / "tensor.zarr/c/1/0/1").write_bytes(b"damage")
    with pytest.raises(OSError, match=r"cannot read cells \[\d+:\d+, "):
        gpucpd.cpd(stored, 3)


def test_failed_read_names_its_cause_and_leaves_no_thread():
    def on_read(count):
        if count == 20:
            raise OSError(5, "Input/output error")

    before = set(threading.enumerate())
    with pytest.raises(OSError, match=r"cannot read cells .* Input/output error"):
        gpucpd.cpd(Recorded(TENSOR, on_read=on_read), 3, memory_limit="500kB")
    assert set(threading.enumerate()) <= before

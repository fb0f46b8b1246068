"""The forms in which a tensor can be stored, the methods to try on them, and ways to watch."""

import re
import tracemalloc
from functools import partial

import numpy as np
import pytest

import gpucpd
from gpucpd.backend.memory import parse_bytes
from tests.support import reconstruct

_STEPS = {"tol": 0, "max_iter": 2}

METHODS = {
    "cpd": partial(gpucpd.cpd, rank=3),
    "als": partial(gpucpd.als, rank=3, **_STEPS),
    "cg": partial(gpucpd.cg, rank=3, **_STEPS),
    **{
        f"dcpd-{rank1}": partial(gpucpd.dcpd, rank=2, rank1=rank1, **_STEPS)
        for rank1 in ("seroap", "thosvd", "ce", "als")
    },
    "thosvd": gpucpd.thosvd,
    "seroap": gpucpd.seroap,
    "ce": partial(gpucpd.ce, **_STEPS),
    "best_rank1": partial(gpucpd.best_rank1, n_starts=2, **_STEPS),
}


class Recorded:
    """A stored array that keeps the index of every read, and calls `on_read` with their number."""

    def __init__(self, array, chunks=None, on_read=lambda count: None):
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.chunks, self.fortran_order = chunks, np.isfortran(array)
        self.reads, self.bytes, self.on_read = [], 0, on_read

    def __getitem__(self, index):
        if self.reads is not None:
            self.reads.append(index)
            self.on_read(len(self.reads))
        self.bytes += self.array[index].nbytes
        return self.array[index].copy(order="K")

    @property
    def passes(self):
        return self.bytes / self.array.nbytes


def uneven_chunks(shape):
    return tuple(max(size * 2 // 5, 1) for size in shape)


def memmap(array, folder, mode="r"):
    np.save(folder / "tensor.npy", array)
    return np.load(folder / "tensor.npy", mmap_mode=mode)


def hdf5(array, folder, **options):
    import h5py

    with h5py.File(folder / "tensor.h5", "w") as file:
        file.create_dataset("tensor", data=array, **options)
    return h5py.File(folder / "tensor.h5")["tensor"]


def zarr_array(array, folder, chunks=None):
    import zarr

    chunks = chunks or tuple(-(-size * 3 // 5) for size in array.shape)
    return zarr.create_array(folder / "tensor.zarr", data=array, chunks=chunks)


def dask_array(array, folder=None, chunks=None):
    import dask.array

    return dask.array.from_array(array, chunks or uneven_chunks(array.shape))


def least_limit(method, tensor, **options):
    """The `memory_limit` that the refusal names."""
    with pytest.raises(ValueError, match="memory_limit") as refusal:
        method(tensor, memory_limit=1, **options)
    return parse_bytes(re.search(r"least that would do is (.+)", str(refusal.value))[1])


def peak_memory(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def assert_same_fit(result, expected, tolerance=1e-8):
    np.testing.assert_allclose(result.rel_error, expected.rel_error, rtol=tolerance)
    assert result.factors[0].dtype == expected.factors[0].dtype
    batched = np.ndim(expected.rel_error)
    for member in range(len(expected.weights)) if batched else [...]:
        ours, theirs = (
            reconstruct(r.weights[member], [f[member] for f in r.factors])
            for r in (result, expected)
        )
        # The error is flat at an optimum, so models agree to its square root.
        assert np.linalg.norm(ours - theirs) <= tolerance**0.5 * np.linalg.norm(theirs)

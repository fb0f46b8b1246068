"""Each library's sparse arrays: reading the caller's, and making CSR matrices for our products."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpucpd.backend.arrays import Array, contiguous, on_host
from gpucpd.backend.transfer import HOST, Host, Place, to_host


class Listed(NamedTuple):
    shape: tuple[int, ...]
    indices: tuple[Host, ...]
    values: Host
    fill: Any = 0
    home: Place = HOST


def listed(thing: Any) -> Listed | None:
    """The entries of a sparse array of SciPy, CuPy, pydata's `sparse`, PyTorch or pyttb."""
    library = type(thing).__module__.partition(".")[0]
    if library == "torch" and str(getattr(thing, "layout", "")).startswith("torch.sparse"):
        return _from_torch(thing.detach())
    if hasattr(thing, "subs") and hasattr(thing, "vals"):
        subs = thing.subs.astype(np.intp).reshape(-1, len(thing.shape))
        return Listed(tuple(map(int, thing.shape)), tuple(subs.T), thing.vals.ravel())
    if library == "sparse" and hasattr(thing, "asformat"):
        coo = thing.asformat("coo")
        return Listed(coo.shape, tuple(coo.coords), coo.data, coo.fill_value)
    if library == "cupyx" and hasattr(thing, "tocoo"):
        coo = thing.tocoo()
        indices = to_host(coo.row), to_host(coo.col)
        return Listed(coo.shape, indices, to_host(coo.data), home=Place.of(coo.data))
    if hasattr(thing, "tocoo"):
        coo = thing.tocoo()
        return Listed(coo.shape, tuple(coo.coords), coo.data)
    return None


def _from_torch(tensor: Any) -> Listed:
    coo = tensor if tensor.is_sparse else tensor.to_sparse_coo()
    indices, values = to_host(coo._indices()), to_host(coo._values())
    # A hybrid tensor lists whole dense blocks.
    within = np.indices(values.shape[1:]).reshape(values.ndim - 1, -1 if values.ndim > 1 else 1)
    if values.ndim > 1:
        indices = np.vstack([indices.repeat(within.shape[1], 1), np.tile(within, len(values))])
    return Listed(tuple(coo.shape), tuple(indices), values.ravel(), home=Place.of(coo._values()))


def filler(matrix: Any, place: Place) -> Callable[[Array], Any]:
    """From values at `place`, in the order of one of SciPy's matrices, to that matrix there."""
    if place.is_host:
        return partial(_holding, matrix)
    # A device multiplies by a transpose slowly, and in no fixed order, so it is given rows.
    rows = _holding(matrix, np.arange(len(matrix.data))).tocsr()
    order = None if matrix.format == "csr" else place.put(rows.data)
    indices, pointers, shape = place.put(rows.indices), place.put(rows.indptr), rows.shape
    if place.is_torch:
        import torch

        fill = partial(
            torch.sparse_csr_tensor, pointers, indices, size=shape, check_invariants=False
        )
    else:
        from cupyx.scipy import sparse

        pattern = sparse.csr_matrix((place.put(matrix.data), indices, pointers), shape)
        pattern.has_canonical_format, pattern.data = True, None
        fill = partial(_holding, pattern)
    return fill if order is None else lambda values: fill(place.xp.take(values, order))


def _holding(matrix: Any, values: Array) -> Any:
    """A constructor would check the indices again, and CuPy's waits for the device to do it."""
    filled = copy.copy(matrix)
    filled.data = values
    return filled


def product(matrix: Any, dense: Array) -> Array:
    """A matrix from `filler` times a dense one."""
    return matrix @ (dense if on_host(dense) else contiguous(dense))

"""The caller's sparse tensor: recognising it, and choosing the form in which it is fitted."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from gpucpd.backend.arrays import is_dask
from gpucpd.backend.memory import usable_memory
from gpucpd.backend.sparse import listed
from gpucpd.backend.transfer import HOST, Host, Place
from gpucpd.model.sparse import SparseTensor
from gpucpd.operands.sparse.opening import Chunks, compacted, is_better_dense, without_nan


def as_sparse(thing: Any, only_stored: bool = False) -> tuple[SparseTensor | Chunks, Place] | None:
    """Its entries and where results belong, if it is sparse."""
    if isinstance(thing, SparseTensor):
        return without_nan(replace(thing, is_partial=True) if only_stored else thing), HOST
    if (entries := listed(thing._meta if is_dask(thing) else thing)) is None:
        return None
    if not (only_stored or entries.fill == 0 or entries.fill != entries.fill):
        raise ValueError(
            f"the sparse tensor's fill value is {entries.fill}; its unlisted cells must be zeros, "
            "or missing, which NaN or mask='stored' says"
        )
    is_partial = bool(only_stored or entries.fill != 0)
    if is_dask(thing):
        return Chunks(thing, is_partial), HOST
    if entries.values.dtype.kind not in "biufc":
        raise TypeError(
            f"the tensor must be numeric, but its cells have type {entries.values.dtype}"
        )
    return without_nan(SparseTensor(*entries[:3], is_partial)), entries.home


def is_sparse(data: Any) -> bool:
    return isinstance(data, SparseTensor | Chunks)


def prepared(
    tensor: SparseTensor, droppable: Collection[int], eagerly: bool
) -> tuple[Any, dict[int, Host]]:
    """The tensor to fit, dense where that is quicker, and the slices that it has kept.

    The empty slices of the `droppable` modes go if the tensor is large, or `eagerly`. A small one
    otherwise takes the very steps of its dense copy.
    """
    kept: dict[int, Host] = {}
    if not tensor.is_partial and (eagerly or not is_better_dense(tensor)):
        tensor, kept = compacted(tensor, droppable)
    # Only dense cells can be zero here and missing there.
    has_both = np.isnan(tensor.values).any() and 16 * tensor.cells < usable_memory()
    return (np.asarray(tensor) if has_both or is_better_dense(tensor) else tensor), kept

"""Subsets of a tensor's slices, as a stack that is gathered only as it is read."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpucpd.api.inputs import Tensor
from gpucpd.backend.arrays import is_array, is_dask, namespace, on_host
from gpucpd.backend.transfer import Host, numpy_dtype, upload
from gpucpd.model.sparse import SparseTensor
from gpucpd.operands.conversion import unmasked
from gpucpd.operands.sparse.opening import Chunks


def stacked_subsets(tensor: Tensor, mode: int, subsets: Host) -> list[Tensor]:
    """For ascending indices `(count, size)`: one stack, or if it is sparse a tensor for each."""
    data, plain = tensor.data, tensor._replace(labels=None)
    if isinstance(data, SparseTensor):
        return [plain._replace(data=_entries_of(data, mode, rows)) for rows in subsets]
    if isinstance(data, Chunks):
        parts = (data.array[(slice(None),) * mode + (rows,)] for rows in subsets)
        return [plain._replace(data=data._replace(array=part)) for part in parts]
    data, mask, weights = (
        array if array is None else _stack(array, mode, subsets, data.shape)
        for array in (data, tensor.mask, tensor.weights)
    )
    return [plain._replace(data=data, mask=mask, weights=weights, batched=True)]


def _entries_of(tensor: SparseTensor, mode: int, rows: Host) -> SparseTensor:
    own = np.isin(tensor.indices[mode], rows)
    indices = [index[own] for index in tensor.indices]
    indices[mode] = np.searchsorted(rows, indices[mode])
    shape = (*tensor.shape[:mode], len(rows), *tensor.shape[mode + 1 :])
    return replace(tensor, shape=shape, indices=tuple(indices), values=tensor.values[own])


def _stack(array: Any, mode: int, subsets: Host, shape: tuple[int, ...]) -> Any:
    if array.shape[mode] < shape[mode]:  # weights that are the same for every slice
        return array[None]
    if is_dask(array):
        import dask.array

        return dask.array.stack([dask.array.take(array, rows, mode) for rows in subsets])
    if is_array(array) and (not on_host(array) or array.shape != shape):
        xp = namespace(array)
        return xp.stack([xp.take(array, upload(rows, array), axis=mode) for rows in subsets])
    return _Gathered(array, mode, subsets)


class _Gathered:
    def __init__(self, array: Any, mode: int, subsets: Host) -> None:
        self.array, self.mode, self.subsets, self.dtype = array, mode, subsets, numpy_dtype(array)
        sizes = (subsets.shape[1] if n == mode else size for n, size in enumerate(array.shape))
        self.shape, self.ndim = (len(subsets), *sizes), len(array.shape) + 1

    def __getitem__(self, tile: tuple[slice, ...]) -> Host:
        members, *spans = tile
        chosen = self.subsets[members, spans[self.mode]]
        first = int(chosen.min(initial=self.array.shape[self.mode]))
        spans[self.mode] = slice(first, int(chosen.max(initial=first - 1)) + 1)
        cells = np.asarray(unmasked(self.array[tuple(spans)]))
        return np.moveaxis(cells.take(chosen - first, self.mode), self.mode, 0)

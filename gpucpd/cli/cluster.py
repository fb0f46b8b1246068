"""A file as a Dask array whose chunks the workers read. The client never opens it."""

import math
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpucpd.backend.arrays import storage_order
from gpucpd.backend.extras import require
from gpucpd.backend.transfer import Host
from gpucpd.cli import console
from gpucpd.io import load
from gpucpd.io.disk import DiskArray
from gpucpd.model.labels import LabelledTensor
from gpucpd.model.sparse import SparseTensor

_LARGEST_CHUNK_BYTES = 2**27


@dataclass(frozen=True)
class _Remote:
    """An array known by its path. Each read opens the file anew, so any worker can make it."""

    path: Path
    choice: dict[str, Any]  # The options of `load`.
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, block: tuple[slice, ...]) -> Host:
        return np.array(load(self.path, **self.choice).data[block], order="C")


@contextmanager
def reader(address: str) -> Iterator[Callable[..., LabelledTensor]]:
    """Connect to a scheduler, and give the counterpart of `load` on its workers."""
    distributed = require("distributed", extra="dask", purpose="--scheduler")
    with distributed.Client(address) as client:
        if not client.nthreads():
            console.note(f"waiting for a worker to join {address}")
            client.wait_for_workers(1)
        yield partial(_load, client)


def _load(client: Any, path: Path, **choice: Any) -> LabelledTensor:
    import dask.array

    threads = sum(client.nthreads().values())
    outline: LabelledTensor = client.submit(
        _outline, path.absolute(), choice, threads, pure=False
    ).result()
    if isinstance(outline.data, SparseTensor):
        return outline
    remote = outline.data
    array = dask.array.from_array(
        remote,
        remote.chunks,
        name=f"read-{uuid.uuid4().hex}",
        meta=np.empty((0,) * remote.ndim, remote.dtype),
        inline_array=True,
    )
    return replace(outline, data=array)


def _outline(path: Path, choice: dict[str, Any], threads: int) -> LabelledTensor:
    """On a worker: everything about a tensor but its cells, unless it is sparse."""
    tensor = load(path, **choice)
    chunks, notes = tensor.shape, tensor.notes
    if isinstance(tensor.data, SparseTensor):
        note = f"{path.name} is sparse, so a worker read it and sent its entries to this machine"
        return replace(tensor, notes=(*notes, note))
    if isinstance(tensor.data, np.memmap | DiskArray):
        chunks = _slab(tensor.data, threads)
    else:
        notes += (f"{path.name} is read whole, so one worker holds it",)
    return replace(
        tensor, data=_Remote(path, choice, tensor.shape, tensor.dtype, chunks), notes=notes
    )


def _slab(data: Any, threads: int) -> tuple[int, ...]:
    """A chunk that lies together in the file, and is small enough for each thread to get one."""
    cells = min(_LARGEST_CHUNK_BYTES // data.dtype.itemsize, math.prod(data.shape) / threads)
    slab = list(map(min, getattr(data, "chunks", None) or [1] * data.ndim, data.shape))
    for axis in reversed(storage_order(data)):
        slab[axis] = min(slab[axis] * math.ceil(cells / math.prod(slab)), data.shape[axis])
    return tuple(slab)

"""A Dask array. Kernels travel to its chunks, and only thin results come back.

The client works in NumPy. Chunks may be CuPy arrays: each task moves the thin matrices to its
chunk's device, and its results back to the host.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpucpd.backend.arrays import Array
from gpucpd.backend.transfer import Host, Place, to_host
from gpucpd.operands.blocks import Kernel, Piece, Tile, add_up, shifted, tiles
from gpucpd.operands.conversion import Arrangement, Conversion
from gpucpd.operands.dense import block_cells
from gpucpd.operands.operand import Source
from gpucpd.operands.streamed import BLOCKS_PER_WORKSPACE

# A pass may move at most one part in this many of the tensor, where there is a choice.
_TRAFFIC_RATIO = 25

Terms = list[tuple[Tile, list[Piece]]]


class Chunk(NamedTuple):
    origin: tuple[int, ...]
    arrays: list[Any]
    """Handles on its cells and, if there is a mask, on the mask's."""


class Chunked:
    """A Dask array and its mask as chunks of a stack; on a cluster, kept on the workers."""

    def __init__(self, data: Any, mask: Any, arrangement: Arrangement) -> None:
        import dask
        import dask.array

        arrays = [data]
        if mask is not None:
            arrays.append(dask.array.asarray(mask).rechunk(data.chunks))
        arrays = [array if arrangement.batched else array[None] for array in arrays]
        self.shape, self.numblocks = arrays[0].shape, arrays[0].numblocks

        owner = getattr(dask.base.get_scheduler(collections=arrays), "__self__", None)
        self.client: Any = owner if hasattr(owner, "who_has") else None
        handles = [self._handles(array) for array in arrays]
        edges = [np.cumsum((0, *sizes)).tolist() for sizes in arrays[0].chunks]
        boxes = itertools.product(*(itertools.pairwise(edge) for edge in edges))
        self.chunks = [
            Chunk(tuple(start for start, _ in box), chunk_handles)
            for box, *chunk_handles in zip(boxes, *handles, strict=True)
            if all(start < stop for start, stop in box)
        ]

    def _handles(self, array: Any) -> list[Any]:
        if self.client is None:
            return list(array.to_delayed().ravel())
        from dask.core import flatten
        from distributed import futures_of, wait

        # The scheduler keeps the recipe of each chunk, and remakes those lost with a worker.
        array = self.client.persist(array)
        wait(array)
        futures = {future.key: future for future in futures_of(array)}
        return [futures[key] for key in flatten(array.__dask_keys__())]


class Distributed(Source):
    """Sums a kernel over chunks on whichever scheduler is in use."""

    def __init__(self, chunked: Chunked, conversion: Conversion, workspace: int) -> None:
        self.chunked, self.conversion, self.workspace = chunked, conversion, workspace
        self.shape, self.like = chunked.shape, np.zeros(0, conversion.dtype)

    @property
    def largest_partial(self) -> int:
        client = self.chunked.client
        senders = len(client.nthreads()) if client else max(self.chunked.numblocks)
        return min(self.workspace, math.prod(self.shape) // (_TRAFFIC_RATIO * max(senders, 1)))

    def can_span(self, modes: Collection[int]) -> bool:
        return all(self.chunked.numblocks[1 + mode] == 1 for mode in modes)

    def run(self, kernel: Kernel, growth: float, whole: Collection[int] = ()) -> list[Array]:
        task = _Task(kernel, self.conversion, self.workspace, growth, tuple(whole))
        if self.chunked.client:
            return self._on_cluster(task)
        import dask

        delayed = dask.delayed(partial(_terms, task), pure=False)
        jobs = [delayed(chunk.origin, *chunk.arrays) for chunk in self.chunked.chunks]
        return add_up(itertools.chain(*dask.compute(*jobs)), self.shape)

    def _on_cluster(self, task: "_Task") -> list[Host]:
        """One task for each thread on its worker's own chunks, and one sum from each worker."""
        client, chunks = self.chunked.client, self.chunked.chunks
        holders, threads = client.who_has([chunk.arrays[0] for chunk in chunks]), client.nthreads()
        by_worker: dict[str | None, list[Chunk]] = defaultdict(list)
        for chunk in chunks:
            by_worker[min(holders.get(chunk.arrays[0].key) or [None], key=str)].append(chunk)

        sums = []
        for worker, own in by_worker.items():
            # The tie to the worker is loose, so that its death does not strand the task.
            tie = {"workers": [worker], "allow_other_workers": True} if worker else {}
            submit = partial(client.submit, pure=False, **tie)
            count = min(threads.get(worker, 1), len(own))
            parts = [
                submit(partial(_total, task, self.shape, [c.origin for c in share]),
                       [c.arrays for c in share])
                for share in (own[thread::count] for thread in range(count))
            ]  # fmt: skip
            sums.append(parts[0] if count == 1 else submit(_add, parts))
        return _add(client.gather(sums))


class _Task(NamedTuple):
    kernel: Kernel
    conversion: Conversion
    workspace: int
    growth: float
    whole: tuple[int, ...]


def _each_term(
    task: _Task, origin: Sequence[int], arrays: Sequence[Array]
) -> Iterator[tuple[Tile, list[Piece]]]:
    if np.ma.isMaskedArray(arrays[0]):
        arrays = [np.ma.filled(arrays[0].astype(task.conversion.dtype), np.nan), *arrays[1:]]
    place = Place.of(arrays[0])
    cells = block_cells(task.workspace, task.growth, arrays[0])
    with place.current(), np.errstate(all="ignore"):
        kernel = _moved(task.kernel, place)
        for tile in tiles(
            arrays[0].shape, min(cells, task.workspace // BLOCKS_PER_WORKSPACE), task.whole
        ):
            block = task.conversion.block(shifted(tile, origin), *(a[tile] for a in arrays))
            yield block.tile, [Piece(to_host(p.array), p.follows) for p in kernel(block)]


def _terms(task: _Task, origin: Sequence[int], *arrays: Array) -> Terms:
    return list(_each_term(task, origin, arrays))


def _total(
    task: _Task, shape: Sequence[int], origins: list[Sequence[int]], chunks: list[list[Array]]
) -> list[Host]:
    terms = map(partial(_each_term, task), origins, chunks)
    return add_up(itertools.chain.from_iterable(terms), shape)


def _add(totals: list[list[Host]]) -> list[Host]:
    return [sum(terms[1:], terms[0]) for terms in zip(*totals, strict=True)]


def _moved(thing: Any, place: Place) -> Any:
    """A kernel, or one of its arguments, with every array in it at `place`."""
    if isinstance(thing, partial):
        return partial(thing.func, *_moved(list(thing.args), place))
    if isinstance(thing, list):
        return [_moved(item, place) for item in thing]
    return place.put(thing) if isinstance(thing, np.ndarray) else thing

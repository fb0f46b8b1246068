"""A Dask array. Kernels travel to its chunks, and only thin results come back.

The client works in NumPy. Chunks may be CuPy arrays: each task moves the thin matrices to its
chunk's device, and its results back to the host.
"""

import itertools
import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpucpd.backend.arrays import Array, is_dask
from gpucpd.backend.foreign import borrowed
from gpucpd.backend.transfer import Host, Place, to_host
from gpucpd.operands.blocks import Kernel, Piece, Term, add_up, shifted
from gpucpd.operands.conversion import Arrangement, Conversion, unmasked
from gpucpd.operands.dense import block_cells
from gpucpd.operands.source import Source
from gpucpd.operands.streamed import BLOCKS_IN_FLIGHT

# A pass may move at most one part in this many of the tensor, where there is a choice.
_TRAFFIC_RATIO = 25

# A task's chunks must all be in memory at once, so a worker that spills needs several tasks.
_CELLS_PER_TASK = 2**28

# A vector for each cell of the other modes is not thin unless a mode is longer than this.
_SHORT_MODE = 10


class Chunk(NamedTuple):
    origin: tuple[int, ...]
    """In the stack, which has an axis of members even if the chunk has none."""
    arrays: list[Any]
    """Handles on its cells and on those of any mask and weights."""


class Chunked:
    """A Dask array, its mask and weights as chunks of a stack; on a cluster, kept there."""

    def __init__(self, data: Any, beside: Sequence[Any], arrangement: Arrangement) -> None:
        import dask

        arrays = [data, *(_chunked_like(data, array) for array in beside)]
        # Tasks add the members' axis: `array[None]` would be a second key for every chunk, and a
        # worker would count its memory twice.
        self.arrays, self.added = arrays, 0 if arrangement.batched else 1
        self.shape, self.numblocks = ((1,) * self.added + s for s in (data.shape, data.numblocks))

        owner = getattr(dask.base.get_scheduler(collections=arrays), "__self__", None)
        self.client: Any = owner if hasattr(owner, "who_has") else None
        if self.client:
            # The scheduler keeps the recipe of each chunk, and remakes those lost with a worker.
            self.arrays = self.client.persist(self.arrays)
        self.chunks = self._chunks(self.arrays, _futures if self.client else _delayed)

    def spanning(self, modes: Collection[int]) -> list[Chunk]:
        """Chunks of about the same size that span these modes, to be made when computed."""
        sides = ["auto"] + [-1 if n in modes else "auto" for n in range(len(self.shape) - 1)]
        data, *masks = self.arrays
        data = data.rechunk(
            sides[self.added :], block_size_limit=math.prod(data.chunksize) * data.itemsize
        )
        return self._chunks([data, *(mask.rechunk(data.chunks) for mask in masks)], _delayed)

    def by_worker(self) -> dict[str | None, list[Chunk]]:
        """The chunks that each worker holds; under None, those lost at this very moment."""
        from distributed import wait

        futures = [chunk.arrays[0] for chunk in self.chunks]
        wait(futures)
        holders, chunks = self.client.who_has(futures), defaultdict(list)
        for chunk, future in zip(self.chunks, futures, strict=True):
            chunks[min(holders.get(future.key) or (), default=None)].append(chunk)
        return chunks

    def _chunks(self, arrays: list[Any], handles: Callable[[Any], Iterable[Any]]) -> list[Chunk]:
        edges = [np.cumsum((0, *sizes)).tolist() for sizes in arrays[0].chunks]
        boxes = itertools.product(*(itertools.pairwise(edge) for edge in edges))
        return [
            Chunk((0,) * self.added + tuple(start for start, _ in box), own)
            for box, *own in zip(boxes, *map(handles, arrays), strict=True)
            if all(start < stop for start, stop in box)
        ]


def _chunked_like(data: Any, array: Any) -> Any:
    """An array that broadcasts to the data, in its chunks. Only its own cells are sent."""
    import dask.array

    sizes = zip(data.chunks, array.shape, data.shape, strict=True)
    chunks = tuple(own if size == whole else (1,) for own, size, whole in sizes)
    if is_dask(array):
        array = array.rechunk(chunks)
    else:
        array = dask.array.from_array(array, chunks, name=False)
    return dask.array.broadcast_to(array, data.shape, data.chunks)


def _delayed(array: Any) -> list[Any]:
    return list(array.to_delayed().ravel())


def _futures(array: Any) -> list[Any]:
    from dask.core import flatten
    from distributed import futures_of

    futures = {future.key: future for future in futures_of(array)}
    return [futures[key] for key in flatten(array.__dask_keys__())]


@contextmanager
def lost_chunks_explained() -> Iterator[None]:
    try:
        yield
    except CancelledError as error:
        raise RuntimeError(
            "the cluster has lost chunks of the tensor and cannot make them again, as happens "
            "when a worker dies with scattered data. Make the Dask array again, best from a "
            "file or a computation, and repeat the call; `cpd` resumes from its checkpoint"
        ) from error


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
        """Chunks are joined only to spare the client a vector of nearly the tensor's size."""
        size = math.prod(self.shape[1 + mode] for mode in modes)
        is_thin = size > _SHORT_MODE and math.prod(self.shape) // size <= self.workspace
        return not (self._splits(modes) and is_thin)

    def _splits(self, modes: Collection[int]) -> bool:
        return any(self.chunked.numblocks[1 + mode] > 1 for mode in modes)

    def run(self, kernel: Kernel, growth: float, whole: Collection[int] = ()) -> list[Array]:
        with lost_chunks_explained():
            return self._sum(_Task(kernel, self.conversion, self.workspace, growth, tuple(whole)))

    def _sum(self, task: "_Task") -> list[Array]:
        import dask

        whole = task.whole
        if self.chunked.client and not self._splits(whole):
            return self._on_cluster(task)
        term = dask.delayed(partial(_chunk_term, task), name=f"term-{uuid.uuid4().hex}")
        chunks = self.chunked.spanning(whole) if self._splits(whole) else self.chunked.chunks
        terms = [term(chunk.origin, *chunk.arrays) for chunk in chunks]
        if self.chunked.client:
            return add_up(dask.compute(*terms), self.shape)
        # One running sum, so that each chunk's result is dropped as soon as it is made.
        total, add = None, dask.delayed(add_up)
        for each in terms:
            total = add([each], self.shape, total)
        return list(dask.compute(total)[0])

    def _on_cluster(self, task: "_Task") -> list[Host]:
        """One task for each thread on its worker's own chunks, and one sum from each worker."""
        client, sums = self.chunked.client, []
        threads, cells = client.nthreads(), math.prod(self.shape) / len(self.chunked.chunks)
        for worker, own in self.chunked.by_worker().items():
            # The tie to the worker is loose, so that its death does not strand the task.
            tie = {"workers": [worker], "allow_other_workers": True} if worker else {}
            submit = partial(client.submit, pure=False, **tie)
            count = max(threads.get(worker, 1), math.ceil(len(own) * cells / _CELLS_PER_TASK))
            parts = [
                submit(partial(_total, task, self.shape, origins), list(arrays))
                for first in range(min(count, len(own)))
                for origins, arrays in [zip(*own[first::count], strict=True)]
            ]
            sums.append(parts[0] if len(parts) == 1 else submit(_add, parts))
        return _add(client.gather(sums))


class _Task(NamedTuple):
    kernel: Kernel
    conversion: Conversion
    workspace: int
    growth: float
    whole: tuple[int, ...]


def _chunk_term(task: _Task, origin: Sequence[int], *arrays: Array) -> Term:
    """The kernel summed over one chunk, on the host."""
    values, *masks = (borrowed(array, "a chunk of the Dask array") for array in arrays)
    if values.ndim < len(origin):
        values, *masks = (array[None, ...] for array in (values, *masks))
    values, place = unmasked(values), Place.of(values)
    cells = min(
        block_cells(task.workspace, task.growth, values), task.workspace // BLOCKS_IN_FLIGHT
    )
    back, pieces = [-start for start in origin], list[Piece]()

    def terms() -> Iterator[Term]:
        kernel = _moved(task.kernel, place)
        for block in task.conversion.blocks([values, *masks], origin, cells, task.whole):
            pieces[:] = kernel(block)
            yield shifted(block.tile, back), pieces

    with place.current(), np.errstate(all="ignore"):
        totals = add_up(terms(), values.shape)
    tile = shifted(tuple(slice(0, size) for size in values.shape), origin)
    return tile, [Piece(to_host(a), p.follows) for a, p in zip(totals, pieces, strict=True)]


def _total(
    task: _Task, shape: Sequence[int], origins: Sequence[Sequence[int]], chunks: list[list[Array]]
) -> list[Host]:
    located = zip(origins, chunks, strict=True)
    return add_up((_chunk_term(task, origin, *arrays) for origin, arrays in located), shape)


def _add(totals: list[list[Host]]) -> list[Host]:
    return [sum(terms[1:], terms[0]) for terms in zip(*totals, strict=True)]


def _moved(thing: Any, place: Place) -> Any:
    """A kernel, or one of its arguments, with every array in it at `place`."""
    if isinstance(thing, partial):
        return partial(thing.func, *_moved(list(thing.args), place))
    if isinstance(thing, list):
        return [_moved(item, place) for item in thing]
    return place.put(thing) if isinstance(thing, np.ndarray) else thing

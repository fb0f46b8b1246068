"""Where a sparse operand's fibres are: in this process, or in the chunks of a Dask array."""

import importlib.util
import os
from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np

from gpucpd.backend.arrays import Array
from gpucpd.backend.estimate import cores
from gpucpd.backend.transfer import HOST, Host, Place
from gpucpd.model.sparse import SparseTensor
from gpucpd.operands.blocks import Kernel
from gpucpd.operands.distributed import lost_chunks_explained
from gpucpd.operands.source import Source
from gpucpd.operands.sparse.fibres import Fibres, runs
from gpucpd.operands.sparse.sorting import Sorted, into_fibres

FibreKernel = Callable[[Fibres], Array]

# A run's rows should stay in the cache. But each run gives a result as large as a factor, so it
# must have more fibres than that has rows.
_CACHED_FIBRES, _FIBRES_PER_ROW = 2**14, 2

# Below this many entries a thread costs more to start than it saves.
_THREADED_ENTRIES = 2**16

# Numba takes half a second to load. From here SciPy's products lose that within a fit.
_COMPILED_ENTRIES = 2**17

_DEVICE_FIBRES = 2**22


class SparseSource(Source):
    """One tensor, which has no blocks of cells but can sum a kernel over runs of its fibres."""

    count: int
    """Of the entries."""
    fibres: int
    leaf: int | None = None
    """The mode along which all its fibres lie, if they can be told apart by run."""

    def __init__(self, shape: Sequence[int], like: Array, workspace: int) -> None:
        self.shape, self.like, self.workspace = (1, *shape), like, workspace

    @abstractmethod
    def total(self, kernel: FibreKernel) -> Array: ...

    @abstractmethod
    def revalued(self, values: Callable[[Fibres], Host], dtype: np.dtype[Any]) -> "SparseSource":
        """The same cells with other values."""

    @abstractmethod
    def listed(self) -> SparseTensor:
        """All the entries, in this process."""

    def run(self, kernel: Kernel, growth: float, whole: Collection[int] = ()) -> list[Array]:
        raise TypeError("this needs every cell of the tensor, which is sparse and too large")

    def can_span(self, modes: Collection[int]) -> bool:
        return False


class Local(SparseSource):
    def __init__(self, parts: list[Fibres], shape: Sequence[int], like: Array, room: int) -> None:
        super().__init__(shape, like, room)
        self.parts, self.leaf = parts, parts[0].leaf
        self.count = sum(len(part.entries.values) for part in parts)
        self.fibres = sum(len(part.entries.starts) - 1 for part in parts)
        is_threaded = parts[0].place.is_host and self.count >= _THREADED_ENTRIES
        self.threads = min(thread_count(), len(parts)) if is_threaded else 1

    @classmethod
    def of(cls, entries: Sorted, shape: Sequence[int], place: Place, room: int) -> "Local":
        count, kind = len(entries.values), Fibres
        most_fibres, most_entries = _DEVICE_FIBRES, _DEVICE_FIBRES
        if place.is_host:
            most_fibres = max(_CACHED_FIBRES, _FIBRES_PER_ROW * max(shape))
            most_entries = max(-(-count // thread_count()), _THREADED_ENTRIES // 2)
            if count >= _COMPILED_ENTRIES and entries.values.dtype.kind == "f":
                kind = _compiled() or Fibres
        parts = [kind(run, shape, place) for run in runs(entries, most_fibres, most_entries)]
        return cls(parts, shape, place.put(entries.values[:0]), room)

    def total(self, kernel: FibreKernel) -> Array:
        """Each thread takes its own runs, so that the order of the sum never varies."""

        def own_total(first: int) -> Array:
            with np.errstate(all="ignore"):
                return _added(map(kernel, self.parts[first :: self.threads]))

        return _added(self._on_threads(own_total, range(self.threads)))

    def each(self, kernel: FibreKernel) -> list[Array]:
        return self._on_threads(kernel, self.parts)

    def _on_threads(self, function: Callable[[Any], Array], items: Sequence[Any]) -> list[Array]:
        if self.threads == 1:
            return list(map(function, items))
        return list(_pool(self.threads, os.getpid()).map(function, items))

    def revalued(self, values: Callable[[Fibres], Host], dtype: np.dtype[Any]) -> "Local":
        parts = self.each(lambda part: part.with_values(values(part).astype(dtype, copy=False)))
        return Local(parts, self.shape[1:], parts[0].place.put(np.zeros(0, dtype)), self.workspace)

    def listed(self) -> SparseTensor:
        return joined([as_listed(part) for part in self.parts], self.shape[1:])


class Scattered(SparseSource):
    """Each chunk is sorted once, where it lies. Factors travel to it, and a result comes back."""

    def __init__(self, parts: Sequence[Any], shape: Sequence[int], like: Host, room: int) -> None:
        import dask

        super().__init__(shape, like, room)
        self.parts = dask.persist(*parts)
        self.count, self.fibres = map(int, self.total(_sizes))

    @classmethod
    def of(
        cls, array: Any, read: Callable[[Any], SparseTensor], like: Host, room: int
    ) -> "Scattered":
        """`read` lists a chunk's entries."""
        import dask

        origins = [np.cumsum((0, *sizes)) for sizes in array.chunks]
        parts = [
            dask.delayed(_chunk_source)(
                chunk,
                read,
                [int(o[i]) for o, i in zip(origins, at, strict=True)],
                array.shape,
                like,
            )
            for at, chunk in np.ndenumerate(array.to_delayed())
        ]
        return cls(parts, array.shape, like, room)

    def total(self, kernel: FibreKernel) -> Array:
        import dask

        sent = dask.delayed(_Opaque(kernel), traverse=False)  # so that a worker gets it once
        terms = [dask.delayed(_chunk_total)(part, sent) for part in self.parts]
        while len(terms) > 1:
            terms = [dask.delayed(_added)(terms[k : k + 4]) for k in range(0, len(terms), 4)]
        with lost_chunks_explained():
            return terms[0].compute()

    def revalued(self, values: Callable[[Fibres], Host], dtype: np.dtype[Any]) -> "Scattered":
        import dask

        sent = dask.delayed(_Opaque(values), traverse=False)
        parts = [dask.delayed(_chunk_revalued)(part, sent, dtype) for part in self.parts]
        return Scattered(parts, self.shape[1:], np.zeros(0, dtype), self.workspace)

    def listed(self) -> SparseTensor:
        import dask

        chunks = dask.compute(*(dask.delayed(Local.listed)(part) for part in self.parts))
        return joined(chunks, self.shape[1:])


class _Opaque:
    """A function that Dask is to pass on, and not to call."""

    def __init__(self, function: Callable[[Fibres], Array]) -> None:
        self.function = function


def _chunk_source(
    chunk: Any,
    read: Callable[[Any], SparseTensor],
    origin: list[int],
    shape: Sequence[int],
    like: Host,
) -> Local:
    own = read(chunk)
    indices = [index.astype(np.int64) + at for index, at in zip(own.indices, origin, strict=True)]
    source = local_source(shape, indices, own.values.astype(like.dtype), HOST, 0)
    source.threads = 1  # Dask has its own
    return source


def _chunk_total(source: Local, kernel: _Opaque) -> Array:
    return source.total(kernel.function)


def _chunk_revalued(source: Local, values: _Opaque, dtype: np.dtype[Any]) -> Local:
    changed = source.revalued(values.function, dtype)
    changed.threads = 1
    return changed


def local_source(
    shape: Sequence[int], indices: Sequence[Host], values: Host, place: Place, room: int
) -> Local:
    return Local.of(into_fibres(shape, indices, values), shape, place, room)


def thread_count() -> int:
    """As many as BLAS is allowed."""
    allowed = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    return max(int(allowed), 1) if allowed.isdigit() else cores()


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Kept, since starting a thread can take as long as a product. A forked process has its own."""
    return ThreadPoolExecutor(threads, "gpucpd")


def _compiled() -> type[Fibres] | None:
    if importlib.util.find_spec("numba") is None:
        return None
    try:
        from gpucpd.operands.sparse.compiled import CompiledFibres
    except (ImportError, RuntimeError):  # it lags NumPy, or has nowhere to keep its cache
        return None
    return CompiledFibres


def _added(terms: Any) -> Array:
    terms = iter(terms)
    total = next(terms)
    for term in terms:
        total = total + term
    return total


def _sizes(part: Fibres) -> Host:
    return np.array([len(part.entries.values), len(part.entries.starts) - 1])


def as_listed(part: Fibres) -> SparseTensor:
    leaf, values, columns, starts, at = part.entries
    lengths = np.diff(starts)
    indices = (columns if n == leaf else at[n].repeat(lengths) for n in range(len(part.shape)))
    return SparseTensor(tuple(part.shape), tuple(indices), values)


def joined(parts: Sequence[SparseTensor], shape: Sequence[int]) -> SparseTensor:
    indices = map(np.concatenate, zip(*(part.indices for part in parts), strict=True))
    return SparseTensor(tuple(shape), tuple(indices), np.concatenate([p.values for p in parts]))

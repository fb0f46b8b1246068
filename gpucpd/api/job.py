"""A request with its tensor open: the operand, the monitor, and the objective."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpucpd.api.init import Init, start_from
from gpucpd.api.observers import from_callback, progress_bar
from gpucpd.api.request import Request
from gpucpd.api.sparse_inputs import is_sparse, prepared
from gpucpd.backend import blas
from gpucpd.backend.devices import device_name
from gpucpd.backend.memory import format_bytes, usable_memory
from gpucpd.backend.sampling import gaussian
from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors, unit_columns
from gpucpd.model.diagnostics import Usage
from gpucpd.model.sparse import SparseTensor
from gpucpd.objective.curvature import cells_per_start
from gpucpd.objective.losses import Loss, Poisson
from gpucpd.objective.objective import Objective
from gpucpd.operands.fingerprint import fingerprint
from gpucpd.operands.operand import Operand
from gpucpd.operands.sparse.opening import fingerprint_entries
from gpucpd.operands.storage import Storage
from gpucpd.operands.survey import survey
from gpucpd.solvers.monitor import Monitor, Observer


@contextmanager
def running(
    request: Request,
    max_iter: int = 1,
    *,
    slices: Callable[[tuple[int, ...]], int] | None = None,
    gaps: bool = False,
    keeps_slices: bool = False,
    by_rows: bool = False,
) -> Iterator["Job"]:
    """Open the tensor. `max_iter` is the method's default.

    `slices` gives for a dense tensor's shape what the method holds of each member besides
    factor-sized arrays, and `gaps` says whether it works on an objective, which alone can do
    without some cells. With `keeps_slices` a sparse tensor's operand has the empty ones too.
    `by_rows` says that the method only solves for rows, with a matrix each.
    """
    tensor, rank = request.tensor, request.rank
    data, kept = _to_fit(request, eagerly=gaps and not request.init, keeps_slices=keeps_slices)
    shape = tuple(map(int, data.shape[tensor.batched :]))
    per_start = rank * (16 * sum(shape) + 4 * len(shape) ** 2 * rank)
    if not (is_sparse(data) or by_rows):
        per_start = (
            cells_per_start(shape, rank) if gaps else per_start + (slices(shape) if slices else 0)
        )
    has_loss = request.loss is not Loss or tensor.weights is not None
    if by_rows or has_loss or getattr(data, "is_partial", False):
        per_start += 6 * sum(shape) * rank**2
    needed = tensor.members * (request.n_starts or 1) * per_start
    with ExitStack() as stack:
        stack.enter_context(request.place.current())
        # Overflow is looked for where it matters, and a GPU would not report it anyway.
        stack.enter_context(np.errstate(all="ignore"))
        storage = Storage(
            data,
            tensor.mask,
            tensor.batched,
            request.place,
            request.memory_limit,
            needed,
            tensor.weights,
        )
        operand, norm, missing, counts, listed = survey(storage, request.loss is Poisson)
        if missing and not gaps:
            raise ValueError(
                f"the tensor has {missing} missing cells (NaN or masked), which "
                f"{request.name} cannot fit; use cpd, which can"
            )
        if operand.source.threads > 1 and operand.pass_cells > rank * sum(shape):
            stack.enter_context(blas.on_one_thread())
        budget, observers = request.max_iter or max_iter, list[Observer]()
        if request.callback:
            observers.append(from_callback(request.callback, tensor.batched))
        if request.progress:
            total = budget if request.tol == 0 else None
            observers.append(stack.enter_context(progress_bar(request.name, total)))
        monitor = Monitor(budget, observers)
        yield Job(request, operand, norm, missing, counts, monitor, storage.workspace, kept, listed)


def _to_fit(request: Request, eagerly: bool, keeps_slices: bool) -> tuple[Any, dict[int, Host]]:
    tensor, rank = request.tensor, request.rank
    if not isinstance(tensor.data, SparseTensor):
        return tensor.data, {}
    if (
        size := rank * sum(tensor.shape) * max(tensor.data.dtype.itemsize, 8)
    ) > usable_memory() // 2:
        raise ValueError(
            f"the factors of a tensor of shape {tensor.shape} would take {format_bytes(size)} at "
            f"rank {rank}, over half of this machine's memory; number its indices without gaps"
        )
    bounds = request.constraints
    free = [n for n, *tied in bounds.blocks(len(tensor.shape)) if not (tied or n in bounds.shapes)]
    droppable = () if keeps_slices else free
    data, kept = prepared(tensor.data, droppable, eagerly)
    is_dense_for_torch = request.place.is_torch and not is_sparse(data)
    return (request.place.put(data) if is_dense_for_torch else data), kept


@dataclass(frozen=True)
class Job:
    request: Request
    operand: Operand
    norm: Host
    """Of each member's observed cells, in the caller's units."""
    missing: int
    counts: list[Host]
    """For each mode, the observed cells of each slice; [] if none is missing."""
    monitor: Monitor
    allowance: int
    """The cells that the solver may spend on its own arrays."""
    kept: dict[int, Host]
    """The slices that the operand has, for the modes that have lost empty ones."""
    listed: SparseTensor | None

    def fingerprint(self) -> Host:
        if is_sparse(entries := self.listed or self.request.tensor.data):
            return fingerprint_entries(entries)
        return fingerprint(self.operand)

    @property
    def usage(self) -> Usage:
        return Usage(device_name(self.request.place), self.missing, self.operand.source.bytes_read)

    def objective(self, rank: int, validated: Host | None = None) -> Objective:
        request = self.request
        ridge = validated if isinstance(request.ridge, str) else request.ridge
        return Objective.of(self.operand, rank, ridge, request.constraints, self._loss)

    @cached_property
    def _loss(self) -> Loss | None:
        if self.request.loss is Loss and self.request.tensor.weights is None:
            return None
        return self.request.loss.on(self.operand, self.norm)

    def start(self, init: Init) -> Factors:
        """A model in the caller's units as a start for the operand."""
        request, like = self.request, to_host(self.operand.like)
        random = [
            unit_columns(gaussian(request.rng, (1, n, request.rank), like))[1]
            for n in self.operand.shape
        ]
        init = init._replace(
            factors=[
                f if f is None or n not in self.kept else f[:, self.kept[n]]
                for n, f in enumerate(init.factors)
            ]
        )
        fixed, nonneg = request.constraints.fixed, request.constraints.nonneg
        return [request.place.put(f) for f in start_from(init, self.norm, random, fixed, nonneg)]

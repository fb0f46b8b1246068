"""A request with its tensor open: the operand, the monitor, and the caller's units."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucpd.api.init import Init, column_norms, start_from
from gpucpd.api.observers import from_callback, progress_bar
from gpucpd.api.request import Request
from gpucpd.backend.arrays import contiguous
from gpucpd.backend.devices import device_name
from gpucpd.backend.sampling import gaussian
from gpucpd.backend.transfer import Host, real_dtype, to_host
from gpucpd.model.algebra import Factors, unit_columns
from gpucpd.model.diagnostics import Usage
from gpucpd.model.normal_form import normal_form
from gpucpd.model.result import CPResult
from gpucpd.objective.curvature import cells_per_start
from gpucpd.objective.objective import Objective
from gpucpd.operands.operand import Operand
from gpucpd.operands.storage import Storage
from gpucpd.operands.survey import survey
from gpucpd.solvers.fit import STATUSES, Fit
from gpucpd.solvers.monitor import Monitor, Observer


@contextmanager
def running(
    request: Request, max_iter: int = 1, *, slices: int = 0, gaps: bool = False
) -> Iterator["Job"]:
    """Open the tensor. `max_iter` is the method's default.

    `slices` is the size of what the method must hold of each member besides factor-sized arrays,
    and `gaps` whether it works on an objective, which alone can do without some cells.
    """
    tensor, shape, rank = request.tensor, request.tensor.shape, request.rank
    per_start = slices + rank * (16 * sum(shape) + 4 * len(shape) ** 2 * rank)
    if gaps:
        per_start = cells_per_start(shape, rank)
    needed = tensor.members * (request.n_starts or 1) * per_start
    with ExitStack() as stack:
        stack.enter_context(request.place.current())
        # Overflow is looked for where it matters, and a GPU would not report it anyway.
        stack.enter_context(np.errstate(all="ignore"))
        storage = Storage(
            tensor.data, tensor.mask, tensor.batched, request.place, request.memory_limit, needed
        )
        operand, norm, missing, counts = survey(storage)
        if missing and not gaps:
            raise ValueError(
                f"the tensor has {missing} missing cells (NaN or masked), which "
                f"{request.name} cannot fit; use cpd, which can"
            )
        budget, observers = request.max_iter or max_iter, list[Observer]()
        if request.callback:
            observers.append(from_callback(request.callback, tensor.batched))
        if request.progress:
            total = budget if request.tol == 0 else None
            observers.append(stack.enter_context(progress_bar(request.name, total)))
        monitor = Monitor(budget, observers)
        yield Job(request, operand, norm, missing, counts, monitor, storage.workspace)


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

    @property
    def usage(self) -> Usage:
        return Usage(device_name(self.request.place), self.missing, self.operand.source.bytes_read)

    def objective(self, rank: int) -> Objective:
        return Objective.of(self.operand, rank, self.request.ridge, self.request.constraints)

    def start(self, init: Init) -> Factors:
        """A model in the caller's units as a start for the operand."""
        request, like = self.request, to_host(self.operand.like)
        random = [
            unit_columns(gaussian(request.rng, (1, n, request.rank), like))[1]
            for n in request.tensor.shape
        ]
        fixed, nonneg = request.constraints.fixed, request.constraints.nonneg
        return [request.place.put(f) for f in start_from(init, self.norm, random, fixed, nonneg)]

    def result(self, fit: Fit, ridge: Host | None = None, **record: Any) -> CPResult:
        """A fit with one start, in normal form and in the caller's units and place."""
        tensor, place, constraints = (
            self.request.tensor,
            self.request.place,
            self.request.constraints,
        )
        model = [factor[:, 0, ...] for factor in fit.factors]
        weights, factors = normal_form(model, nonneg=constraints.nonneg, fixed=constraints.fixed)
        units = np.broadcast_to(self.norm[:, None], weights.shape)
        for n in constraints.fixed:
            given = self._fixed_factor(n)
            lengths = column_norms(given)
            units = units / np.where(lengths > 0, lengths, 1)
            factors[n] = place.put(given)
        real_type = real_dtype(self.operand.like)
        if not (units < np.finfo(real_type).max).all():
            raise ValueError(f"the weights overflow {real_type}; scale the fixed factors up")
        weights = weights * place.put(units.astype(real_type))

        def for_caller(array: Any) -> Any:
            return tensor.home.put(contiguous(array if tensor.batched else array[0, ...]))

        def by_member(values: Host) -> Any:
            return values.copy() if tensor.batched else float(values[0])

        history = np.array(self.monitor.history or [fit.error[:, 0]])
        return CPResult(
            (for_caller(weights), [for_caller(factor) for factor in factors]),
            rel_error=by_member(fit.error[:, 0]),
            ridge=by_member(np.zeros(tensor.members) if ridge is None else ridge),
            history=history if tensor.batched else history[:, 0],
            member_status=tuple(STATUSES[code] for code in fit.status[:, 0]),
            labels=tensor.labels,
            _usage=self.usage,
            **record,
        )

    def _fixed_factor(self, mode: int) -> Host:
        assert self.request.init is not None
        return np.array(self.request.init.factors[mode], dtype=to_host(self.operand.like).dtype)

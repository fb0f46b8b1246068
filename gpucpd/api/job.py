"""What every entry function does before and after its solver."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from gpucpd.api import checks
from gpucpd.api.init import Init, column_norms, is_random, read_init, start_from
from gpucpd.api.inputs import Tensor
from gpucpd.api.observers import Callback, from_callback, progress_bar
from gpucpd.api.restrictions import read_restrictions
from gpucpd.backend.arrays import contiguous, is_dask
from gpucpd.backend.devices import choose_place, device_name
from gpucpd.backend.memory import parse_bytes
from gpucpd.backend.sampling import gaussian
from gpucpd.backend.transfer import Host, real_dtype, to_host
from gpucpd.model.algebra import Factors, unit_columns
from gpucpd.model.degeneracy import warn_if_degenerate
from gpucpd.model.diagnostics import Usage
from gpucpd.model.normal_form import normal_form
from gpucpd.model.result import CPResult
from gpucpd.model.status import ConvergenceWarning
from gpucpd.operands.operand import Operand
from gpucpd.operands.storage import Storage
from gpucpd.operands.survey import survey
from gpucpd.solvers.fit import MAX_ITER, STALLED, STATUSES, Fit
from gpucpd.solvers.monitor import Monitor, Observer
from gpucpd.solvers.normal_equations import cells_per_start

# From a warning in `Job.result`, past the entry function, to its caller.
_CALLER = 3

_COMPLAINTS = {
    MAX_ITER: "{name} did not converge within {budget} iterations{which}; "
    "raise max_iter, or pass the result back as init",
    STALLED: "{name} stalled short of a least-squares optimum{which}; "
    "use cpd, or pass the result to it as init",
}


class Options(NamedTuple):
    """What the entry functions have in common, as the caller gave it."""

    init: Any = None
    tol: float | None = None
    max_iter: int | None = None
    seed: checks.Seed = 0
    device: str | None = None
    memory_limit: int | str | None = None
    callback: Callback | None = None
    progress: bool = False
    n_starts: int | None = None


class Job:
    """One call of an entry function. Making it checks the options and touches no cell."""

    operand: Operand
    norm: Host
    monitor: Monitor
    allowance: int
    """The cells that the solver may spend on its own arrays."""

    def __init__(
        self,
        name: str,
        tensor: Tensor,
        rank: Any,
        options: Options,
        nonneg: Any = False,
        fixed_modes: Any = (),
    ) -> None:
        init, tol, max_iter, seed, device, memory_limit, callback, progress, n_starts = options
        self.name, self.tensor, self.rank = name, tensor, checks.count(rank, "rank")
        self.n_starts = checks.optional_count(n_starts, "n_starts")
        self.tol, self.max_iter = checks.tolerance(tol), checks.optional_count(max_iter, "max_iter")
        self.rng, self.progress = checks.generator(seed), checks.flag(progress, "progress")
        self.memory_limit = None if memory_limit is None else parse_bytes(memory_limit)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one argument, not {callback!r}")
        self.callback = callback
        self.at_random, self.init = is_random(init), read_init(init, tensor, self.rank)
        self.nonneg, self.fixed = read_restrictions(nonneg, fixed_modes, tensor, self.init)

        if is_dask(tensor.data) and device not in (None, "auto", "cpu"):
            raise ValueError("a Dask array is fitted where its chunks are; leave device out")
        cells = 0 if is_dask(tensor.data) else math.prod(tensor.data.shape)
        self.place = choose_place(device, tensor.home, cells, rank=self.rank)

    @contextmanager
    def running(
        self,
        max_iter: int = 1,
        *,
        slices: int = 0,
        gaps: bool = False,
        observers: Sequence[Observer] = (),
    ) -> Iterator[Operand]:
        """Open the operand and the monitor. `max_iter` is the method's default.

        `slices` is the size of what the method must hold of each member besides factor-sized
        arrays, and `gaps` whether it is Gauss-Newton, which alone can do without some cells.
        """
        tensor, shape = self.tensor, self.tensor.shape
        per_start = slices + self.rank * (16 * sum(shape) + 4 * len(shape) ** 2 * self.rank)
        if gaps:
            per_start = cells_per_start(shape, self.rank)
        needed = tensor.members * (self.n_starts or 1) * per_start
        with ExitStack() as stack:
            stack.enter_context(self.place.current())
            # Overflow is looked for where it matters, and a GPU would not report it anyway.
            stack.enter_context(np.errstate(all="ignore"))
            storage = Storage(
                tensor.data, tensor.mask, tensor.batched, self.place, self.memory_limit, needed
            )
            self.operand, self.norm, self.missing, self.counts = survey(storage)
            self.allowance = storage.workspace
            if self.missing and not gaps:
                raise ValueError(
                    f"the tensor has {self.missing} missing cells (NaN or masked), which "
                    f"{self.name} cannot fit; use cpd, which can"
                )
            budget, observers = self.max_iter or max_iter, list(observers)
            if self.callback:
                observers.append(from_callback(self.callback, tensor.batched))
            if self.progress:
                total = budget if self.tol == 0 else None
                observers.append(stack.enter_context(progress_bar(self.name, total)))
            self.monitor = Monitor(budget, observers)
            yield self.operand

    @property
    def usage(self) -> Usage:
        return Usage(device_name(self.place), self.missing, self.operand.source.bytes_read)

    def start(self, init: Init) -> Factors:
        """A model in the caller's units as a start for the operand."""
        like = to_host(self.operand.like)
        random = [
            unit_columns(gaussian(self.rng, (1, n, self.rank), like))[1] for n in self.tensor.shape
        ]
        factors = start_from(init, self.norm, random, self.fixed, self.nonneg)
        return [self.place.put(factor) for factor in factors]

    def result(self, fit: Fit, **record: Any) -> CPResult:
        """The result to return, with the warnings that it deserves."""
        result, status = self.wrap(fit, **record), fit.status[:, 0]
        for code, complaint in _COMPLAINTS.items():
            if self.tol != 0 and (count := np.count_nonzero(status == code)):
                which = f" for {count} of {self.tensor.members} tensors" * self.tensor.batched
                message = complaint.format(name=self.name, budget=self.monitor.budget, which=which)
                warnings.warn(message, ConvergenceWarning, stacklevel=_CALLER)
        unfinished = (status == MAX_ITER) & (self.tol != 0)
        warn_if_degenerate(fit.factors, unfinished, stacklevel=_CALLER + 1)
        return result

    def wrap(self, fit: Fit, **record: Any) -> CPResult:
        """A fit with one start, in normal form and in the caller's units and place."""
        batched, home = self.tensor.batched, self.tensor.home
        model = [factor[:, 0, ...] for factor in fit.factors]
        weights, factors = normal_form(model, nonneg=self.nonneg, fixed=self.fixed)
        units = np.broadcast_to(self.norm[:, None], weights.shape)
        for n in self.fixed:
            given = self._fixed_factor(n)
            lengths = column_norms(given)
            units = units / np.where(lengths > 0, lengths, 1)
            factors[n] = self.place.put(given)
        real_type = real_dtype(self.operand.like)
        if not (units < np.finfo(real_type).max).all():
            raise ValueError(f"the weights overflow {real_type}; scale the fixed factors up")
        weights = weights * self.place.put(units.astype(real_type))

        def for_caller(array: Any) -> Any:
            return home.put(contiguous(array if batched else array[0, ...]))

        history = np.array(self.monitor.history or [fit.error[:, 0]])
        return CPResult(
            (for_caller(weights), [for_caller(factor) for factor in factors]),
            rel_error=fit.error[:, 0].copy() if batched else float(fit.error[0, 0]),
            history=history if batched else history[:, 0],
            member_status=tuple(STATUSES[code] for code in fit.status[:, 0]),
            labels=self.tensor.labels,
            _usage=self.usage,
            **record,
        )

    def _fixed_factor(self, mode: int) -> Host:
        assert self.init is not None
        return np.array(self.init.factors[mode], dtype=to_host(self.operand.like).dtype)

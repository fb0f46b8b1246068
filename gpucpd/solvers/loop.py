"""The iteration loop that serves every solver.

A solver takes steps on the device. After each one the loop reads the errors back, which is its
only read, and decides on the host which members and starts go on.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from gpucpd.backend.arrays import Array, namespace
from gpucpd.backend.transfer import Host, take_members, to_host
from gpucpd.model.algebra import Factors
from gpucpd.operands.operand import Operand
from gpucpd.solvers.fit import STOPPED, Fit, choose
from gpucpd.solvers.judge import Judge, Stop
from gpucpd.solvers.monitor import Monitor


class State(Protocol):
    """A named tuple whose arrays, in lists and dicts too, all have members along axis 0."""

    @property
    def factors(self) -> Factors: ...

    @property
    def error(self) -> Array: ...


S = TypeVar("S", bound=State)


class Solver(ABC, Generic[S]):
    """A method as a start and a step, which leave reading the errors to the loop.

    `direct` asks for the error from the residual itself, not from its cheap expansion.
    """

    patience: ClassVar[int | None] = None
    """If steps can raise the error: how many may pass without a new best before it has stalled."""
    separable = True
    """Whether finished members may be dropped from the stack."""

    @abstractmethod
    def start(self, operand: Operand, factors: Factors, direct: bool) -> S: ...

    @abstractmethod
    def step(self, operand: Operand, state: S, direct: bool) -> S: ...

    def promise(self, state: S) -> Array | None:
        """The fall in the squared error that the last step aimed at, if steps can be refused."""
        return None


class _Working(NamedTuple):
    """The members that are still being computed."""

    members: Host
    operand: Operand
    state: Any
    factors: Factors
    """Those to return for them."""


def iterate(
    solver: Solver[Any],
    operand: Operand,
    factors: Factors,
    stop: Stop,
    monitor: Monitor,
    *,
    error: Host | None = None,
    active: Host | None = None,
    rival: Fit | None = None,
) -> Fit:
    """Run a solver from `factors`, `(members, starts, I_n, R)`, until every start has ended.

    `error` is the error of `factors` where known. Only the `active` members are fitted. A `rival`
    is an earlier result, which the monitor is shown for as long as it is the better.
    """
    judge = Judge(operand, stop, solver.patience, factors[0].shape[:2], error, active)
    work = _Working(np.arange(operand.members), operand, None, factors)
    parked = factors

    def current() -> Fit:
        return Fit(_merged(parked, work), judge.error, judge.status)

    while judge.running.any() and judge.iteration < stop.max_iter and monitor.remaining:
        if solver.separable and (fewer := _without_finished(work, judge.running)):
            parked, work = _merged(parked, work), fewer
        state = work.state or solver.start(work.operand, work.factors, judge.direct)
        state = solver.step(work.operand, state, judge.direct)
        reading = _read(solver, state)
        if judge.needs_direct(reading[0]):
            state = state._replace(error=work.operand.distance(state.factors))
            reading[0] = to_host(state.error)

        took_part = np.asarray(judge.running.any(axis=1))
        kept = judge.weigh(work.members, *reading)
        work = work._replace(state=state, factors=choose(kept, state.factors, work.factors))
        latest = judge.last.min(axis=1)
        monitor.record(
            latest if rival is None else np.minimum(latest, rival.error[:, 0]),
            took_part,
            lambda: current().best().or_better(rival).factors,
        )

    if monitor.stopped:
        judge.status[judge.running] = STOPPED
    return current()


def _read(solver: Solver[Any], state: State) -> Host:
    """The errors and, if the solver makes one, its promise, in one transfer."""
    promise = solver.promise(state)
    parts = [state.error] if promise is None else [state.error, promise]
    return to_host(namespace(state.error).stack(parts)).astype(float)


def _without_finished(work: _Working, running: Host) -> _Working | None:
    """The unfinished members alone, once they are at most half."""
    going = np.flatnonzero(running[work.members].any(axis=1))
    if 2 * len(going) > len(work.members) or (operand := work.operand.take(going)) is None:
        return None
    return _Working(work.members[going], operand, *take_members([work.state, work.factors], going))


def _merged(parked: Factors, work: _Working) -> Factors:
    """The models of all members, given those of the ones still being computed."""
    count = parked[0].shape[0]
    if len(work.members) == count:
        return work.factors
    position = np.full(count, -1)
    position[work.members] = np.arange(len(work.members))
    spread = take_members(work.factors, np.maximum(position, 0))
    return choose(position[:, None] >= 0, spread, parked)

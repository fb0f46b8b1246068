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
from gpucpd.solvers.fit import STOPPED, Fit, choose
from gpucpd.solvers.judge import Judge, Stop, Target
from gpucpd.solvers.monitor import Monitor


class State(Protocol):
    """A named tuple whose arrays, in lists and dicts too, all have members along axis 0."""

    @property
    def factors(self) -> Factors: ...

    @property
    def error(self) -> Array: ...


T = TypeVar("T", bound=Target)
S = TypeVar("S", bound=State)


class Solver(ABC, Generic[T, S]):
    """A method as a start and a step, which leave reading the errors to the loop.

    `direct` asks for the error from the residual itself, not from its cheap expansion.
    """

    patience: ClassVar[int | None] = None
    """If steps can raise the error: how many may pass without a new best before it has stalled."""
    separable = True
    """Whether finished members may be dropped from the stack."""

    @abstractmethod
    def start(self, target: T, factors: Factors, direct: bool, /) -> S: ...

    @abstractmethod
    def step(self, target: T, state: S, direct: bool, /) -> S: ...

    def cost(self, target: T, state: S, /) -> Array:
        """What the steps lower, on the scale of the error."""
        return state.error

    def promise(self, state: S) -> Array | None:
        """The fall in the squared cost that the last step aimed at, if steps can be refused."""
        return None


class _Working(NamedTuple):
    """The members that are still being computed."""

    members: Host
    target: Any
    state: Any
    factors: Factors
    """Those to return for them."""


def iterate(
    solver: Solver[T, Any],
    target: T,
    factors: Factors,
    stop: Stop,
    monitor: Monitor,
    *,
    known: Fit | None = None,
    active: Host | None = None,
    rival: Fit | None = None,
) -> Fit:
    """Run a solver from `factors`, `(members, starts, I_n, R)`, until every start has ended.

    `known` has the error and cost of `factors`, if they are. Only the `active` members are fitted.
    A `rival` is an earlier result, which the monitor is shown for as long as it is the better.
    """
    judge = Judge(target, stop, solver.patience, factors[0].shape[:2], known, active)
    work = _Working(np.arange(target.members), target, None, factors)
    parked = factors

    def current() -> Fit:
        return Fit(_merged(parked, work), judge.error, judge.cost, judge.status)

    while judge.running.any() and judge.iteration < stop.max_iter and monitor.remaining:
        if solver.separable and (fewer := _without_finished(work, judge.running)):
            parked, work = _merged(parked, work), fewer
        state = work.state or solver.start(work.target, work.factors, judge.direct)
        state = solver.step(work.target, state, judge.direct)
        reading = _read(solver, work.target, state)
        if judge.needs_direct(reading[0]):
            state = state._replace(error=work.target.distance(state.factors))
            reading = _read(solver, work.target, state)

        took_part = np.asarray(judge.running.any(axis=1))
        kept = judge.weigh(work.members, *reading)
        work = work._replace(state=state, factors=choose(kept, state.factors, work.factors))
        monitor.record(
            judge.latest(rival), took_part, lambda: current().best().or_better(rival).factors
        )

    if monitor.stopped:
        judge.status[judge.running] = STOPPED
    return current()


def _read(solver: Solver[Any, Any], target: Target, state: State) -> Host:
    """The errors, the costs and, if the solver makes one, its promise, in one transfer."""
    parts = [state.error, solver.cost(target, state)]
    if (promise := solver.promise(state)) is not None:
        parts.append(promise)
    elif parts[1] is parts[0]:
        return np.repeat(to_host(state.error).astype(float)[None], 2, axis=0)
    return to_host(namespace(state.error).stack(parts)).astype(float)


def _without_finished(work: _Working, running: Host) -> _Working | None:
    """The unfinished members alone, once they are at most half."""
    going = np.flatnonzero(running[work.members].any(axis=1))
    if 2 * len(going) > len(work.members) or (target := work.target.take(going)) is None:
        return None
    return _Working(work.members[going], target, *take_members([work.state, work.factors], going))


def _merged(parked: Factors, work: _Working) -> Factors:
    """The models of all members, given those of the ones still being computed."""
    count = parked[0].shape[0]
    if len(work.members) == count:
        return work.factors
    position = np.full(count, -1)
    position[work.members] = np.arange(len(work.members))
    spread = take_members(work.factors, np.maximum(position, 0))
    return choose(position[:, None] >= 0, spread, parked)

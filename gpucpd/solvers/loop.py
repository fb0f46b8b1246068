"""The iteration loop that serves every solver.

A solver takes steps on the device. After each one the loop reads the errors back, which is its
only read, and decides on the host which members and starts go on.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from gpucpd.backend.arrays import Array, epsilon, is_array, namespace
from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors
from gpucpd.operands.operand import Operand
from gpucpd.solvers.fit import CONVERGED, MAX_ITER, STALLED, STOPPED, Fit, choose, take_members
from gpucpd.solvers.monitor import Monitor

# Up to this size a residual costs next to nothing, and single precision needs its digits.
_SMALL_CELLS = 2**18


class State(Protocol):
    """A named tuple whose arrays, in lists and dicts too, all have members along axis 0."""

    @property
    def factors(self) -> Factors: ...

    @property
    def error(self) -> Array: ...


S = TypeVar("S", bound=State)


class Solver(Generic[S]):
    """A method as a start and a step, which leave reading the errors to the loop.

    `direct` asks for the error from the residual itself, not from its cheap expansion.
    """

    patience: ClassVar[int | None] = None
    """If steps can raise the error: how many may pass without a new best before it has stalled."""
    separable = True
    """Whether finished members may be dropped from the stack."""

    def start(self, operand: Operand, factors: Factors, direct: bool) -> S:
        raise NotImplementedError

    def step(self, operand: Operand, state: S, direct: bool) -> S:
        raise NotImplementedError

    def promise(self, state: S) -> Array | None:
        """The fall in the squared error that the last step aimed at, if steps can be refused."""
        return None


@dataclass(frozen=True)
class Stop:
    """A start has converged when a step changes its error by less than `tol` times the error.

    With `tol=0` nothing converges early.
    """

    tol: float
    max_iter: float = math.inf
    min_iter: int = 1
    goal: Host | None = None
    """An error for each member. Once a start has converged below it, the others stop too."""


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
    judge = _Judge(solver, operand, stop, factors[0].shape[:2], error, active)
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


class _Judge:
    """The host's account of each member and start."""

    def __init__(
        self,
        solver: Solver[Any],
        operand: Operand,
        stop: Stop,
        shape: tuple[int, int],
        error: Host | None,
        active: Host | None,
    ) -> None:
        self.stop, self.patience, self.eps = stop, solver.patience, epsilon(operand.like)
        self.error = np.full(shape, np.inf if error is None else error)
        self.last = self.error.copy()
        self.running = np.full(shape, True if active is None else active[:, None])
        self.status = np.full(shape, MAX_ITER)
        self.iteration, self.best_at = 0, np.zeros(shape, int)
        self.direct = self.eps > 1e-10 and operand.cells <= _SMALL_CELLS
        self.needs_direct(self.error[self.running])

    def needs_direct(self, errors: Host) -> bool:
        """Whether the errors have just fallen to where their expansion has lost half its digits."""
        if self.direct or not (errors < self.eps**0.25).any():
            return False
        self.direct = True
        return True

    def weigh(self, members: Host, error: Host, promise: Host | float = 0.0) -> Host:
        """Take in a step of some members. Returns which of its models are to be kept."""
        self.iteration += 1
        running, best, finite = self.running[members], self.error[members], np.isfinite(error)
        kept = running & finite & ((error <= best) | (self.patience is None))
        self.error[members] = np.where(kept, error, best)

        rounding = 4 * self.eps if self.direct else self.eps / error
        # A fall in the direct error is real however small; the expansion wavers by some roundings.
        fall = self.last[members] - error
        change = np.maximum(fall, -fall - rounding) if self.direct else np.abs(fall) - 8 * rounding
        change = np.maximum(change, promise / (2 * error + self.eps) - rounding)
        settled = (change <= self.stop.tol * error) & (self.iteration >= self.stop.min_iter)
        if self.direct:  # at the floor of rounding there is nothing left to fall
            settled |= (error <= rounding) | (error <= 8 * rounding) & (np.abs(fall) <= rounding)
        self.last[members] = np.where(running & finite, error, self.last[members])

        stalled = ~finite
        if self.patience and self.stop.tol:
            self.best_at[members] = np.where(error < best, self.iteration, self.best_at[members])
            stalled |= ~settled & (self.iteration - self.best_at[members] >= self.patience)
        status = np.where(stalled, STALLED, np.where(settled, CONVERGED, MAX_ITER))
        self.status[members] = np.where(running, status, self.status[members])
        self.running[members] = running & ~stalled & ~(settled & (self.stop.tol > 0))

        if self.stop.goal is not None:
            arrived = (self.status == CONVERGED) & (self.error <= self.stop.goal[:, None])
            self.running &= ~arrived.any(axis=1, keepdims=True)
        return np.asarray(kept)


def _without_finished(work: _Working, running: Host) -> _Working | None:
    """The unfinished members alone, once they are at most half."""
    going = np.flatnonzero(running[work.members].any(axis=1))
    if 2 * len(going) > len(work.members) or (operand := work.operand.take(going)) is None:
        return None
    return _Working(work.members[going], operand, *_taken([work.state, work.factors], going))


def _taken(tree: Any, members: Host) -> Any:
    if is_array(tree):
        return take_members(tree, members)
    if isinstance(tree, dict):
        return {key: _taken(value, members) for key, value in tree.items()}
    if isinstance(tree, list):
        return [_taken(item, members) for item in tree]
    if hasattr(tree, "_make"):
        return tree._make(_taken(item, members) for item in tree)
    return tree


def _merged(parked: Factors, work: _Working) -> Factors:
    """The models of all members, given those of the ones still being computed."""
    count = parked[0].shape[0]
    if len(work.members) == count:
        return work.factors
    position = np.full(count, -1)
    position[work.members] = np.arange(len(work.members))
    spread = _taken(work.factors, np.maximum(position, 0))
    return choose(position[:, None] >= 0, spread, parked)

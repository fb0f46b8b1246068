"""One peer configuration on one problem, timed until it reaches the target.

After each sweep the referee stops the clock and recomputes the error in double precision, so the
peer neither pays for the check nor depends on its own, possibly noisy, estimate. A start has
stalled when its last six sweeps closed under 0.2% of the distance to the target, or when it breaks
down. The peer then begins again from a random start, with the clock still running.
"""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bench.device import CPU, Device
from bench.problem import Problem

STALL_SWEEPS = 6
STALL_SHARE = 2e-3


class Finished(Exception):
    """Unwinds a peer that has reached the target or spent its allowance."""


class Stalled(Exception):
    """Unwinds a peer that needs a new start."""


@dataclass
class Run:
    """When ``reached`` is false, ``seconds`` is only a lower bound on the time to target."""

    seconds: float = 0.0
    reached: bool = False
    starts: int = 0
    trace: list[tuple[float, float]] = field(default_factory=list)  # (seconds, error) by sweep
    energy: float = math.nan  # Σ weights² / ‖T‖², of our own runs

    def least_error(self, by_seconds: float = math.inf) -> float:
        errors = (error for at, error in self.trace if at <= by_seconds and math.isfinite(error))
        return min(errors, default=math.inf)


class Referee:
    """The clock and the stopping rules of one run."""

    def __init__(
        self,
        problem: Problem,
        device: Device = CPU,
        *,
        max_seconds: float = math.inf,
        max_sweeps: float = math.inf,
    ) -> None:
        self._error_of, self._target = problem.error, problem.target
        self._device = device
        self._max_seconds, self._max_sweeps = max_seconds, max_sweeps
        self._run = Run()
        self._errors: list[float] = []
        self._resumed = math.nan

    def supervise(self, attempt: "Attempt", seed: int = 0) -> Run:
        """Call ``attempt`` with fresh random numbers until the run is over."""
        self.resume()
        with warnings.catch_warnings(action="ignore"):
            for restarts in itertools.count():
                self._run.starts += 1
                self._errors = []
                try:
                    try:
                        attempt(self, 100_000 * seed + restarts, restarts > 0)
                    except (Stalled, np.linalg.LinAlgError):
                        self.charge()
                except Finished:
                    break
        return self._run

    def resume(self) -> None:
        """Forgive the time since the last reading of the clock."""
        self._resumed = self._device.now()

    def charge(self, extra_seconds: float = 0.0) -> None:
        """Read the clock, add work done earlier, and end the run if its allowance is spent."""
        now = self._device.now()
        self._run.seconds += now - self._resumed + extra_seconds
        self._resumed = now
        if self._run.seconds > self._max_seconds:
            self._run.seconds = self._max_seconds
            raise Finished
        if max(len(self._run.trace), self._run.starts - 1) >= self._max_sweeps:
            raise Finished

    def observe(self, current_model: Callable[[], Any]) -> None:
        """Judge the model after a sweep. It is assembled and checked off the clock."""
        self.charge()
        error = self._error_of(self._device.download_model(current_model()))
        self._run.trace.append((self._run.seconds, error))
        self._errors.append(error)
        self._run.reached = error <= self._target
        self.resume()
        if self._run.reached:
            raise Finished
        if self._has_stalled():
            raise Stalled

    def _has_stalled(self) -> bool:
        latest = self._errors[-1]
        if not math.isfinite(latest):
            return True
        if len(self._errors) <= STALL_SWEEPS:
            return False
        gain = self._errors[-1 - STALL_SWEEPS] - latest
        return gain < STALL_SHARE * (latest - self._target)


# Runs a peer from one start until the referee unwinds it: (referee, seed, is a restart).
Attempt = Callable[[Referee, int, bool], None]

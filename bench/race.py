"""Time to the same error: the default ``gpucpd.cpd`` against the best peer configuration.

- Our time is one whole call, after a warm-up on a miniature. A miss on any seed misses the row.
- A peer's time on a seed is that of its fastest configuration there; see ``bench.referee``.
- On the first seed every configuration runs, for 5 seconds at most and no longer than the best so
  far. That ranks them: finishers by time, then the rest by their error when the winner finished.
  On later seeds the leading two always run, and the others follow for a few seconds more.
- Those runs are capped at a multiple of our time, but at between 3 and 12 seconds (30 on measured
  data) unless more is needed to decide the row.
  A capped run counts as "more than" its cap.
- Figures are medians over seeds. Once most seeds have a finisher, a slower run could not move the
  median, and is stopped there.
"""

import math
import statistics
import time
from dataclasses import dataclass, field

from bench import peers
from bench.device import Device
from bench.ours import run_default_cpd
from bench.problem import Problem
from bench.referee import Attempt, Referee, Run
from bench.settings import Settings
from bench.workloads import Workload

FINALISTS = 2
RANKING_SECONDS, LONGEST_CAP_SECONDS = 5.0, 12.0


@dataclass
class Heat:
    """One seed of a race."""

    seed: int
    target: float
    ours: Run
    cap_seconds: float
    peers: dict[str, Run] = field(default_factory=dict)

    def winner(self) -> str | None:
        finishers = [label for label, run in self.peers.items() if run.reached]
        return min(finishers, key=lambda label: self.peers[label].seconds, default=None)

    def peer_bounds(self) -> tuple[float, float]:
        """What is known of the best peer's time: at least the first figure, at most the second."""
        if winner := self.winner():
            return self.peers[winner].seconds, self.peers[winner].seconds
        return (self.cap_seconds if self.peers else 0.0), math.inf

    def ranking(self) -> list[str]:
        finish, _ = self.peer_bounds()

        def standing(label: str) -> tuple[float, float]:
            run = self.peers[label]
            return run.seconds if run.reached else math.inf, run.least_error(finish)

        return sorted(self.peers, key=standing)


@dataclass
class Race:
    """All seeds of one workload. ``unsupported`` maps a configuration to the cause."""

    heats: list[Heat] = field(default_factory=list)
    unsupported: dict[str, str] = field(default_factory=dict)

    @property
    def our_seconds(self) -> float:
        return statistics.median(heat.ours.seconds for heat in self.heats)

    @property
    def our_misses(self) -> int:
        return sum(not heat.ours.reached for heat in self.heats)

    @property
    def peer_seconds(self) -> float:
        return statistics.median(heat.peer_bounds()[0] for heat in self.heats)

    @property
    def peer_was_capped(self) -> bool:
        return statistics.median(heat.peer_bounds()[1] for heat in self.heats) > self.peer_seconds

    @property
    def speedup(self) -> float:
        return self.peer_seconds / self.our_seconds

    def longest_that_matters(self, seeds: int) -> float:
        """The most that the peers' median over so many seeds can still come to."""
        known = sorted(heat.peer_bounds()[1] for heat in self.heats)
        return known[seeds // 2] if len(known) > seeds // 2 else math.inf


def run_race(
    workload: Workload,
    rivals: dict[str, peers.PeerFactory],
    settings: Settings,
    target: float,
    cap_multiple: float,
    longest_cap: float = LONGEST_CAP_SECONDS,
) -> Race:
    """``target`` is the speed-up sought, and ``cap_multiple`` the largest worth measuring."""
    race, device = Race(), settings.device
    for seed in settings.seeds:
        problem = workload(seed)
        if not race.heats:
            race.unsupported = _warm_up(problem, rivals, device)
        ours = run_default_cpd(problem, device, seed)
        cap = min(cap_multiple * ours.seconds, longest_cap)
        cap = max(cap, 1.15 * target * ours.seconds, settings.least_cap_seconds)
        attempts = peers.configurations(rivals, problem)
        if race.heats:
            order, patience = race.heats[0].ranking(), 2 * settings.least_cap_seconds
            cap = min(cap, race.longest_that_matters(len(settings.seeds)))
        else:
            order = [label for label in attempts if label not in race.unsupported]
            cap = settings.least_cap_seconds if settings.quick else min(cap, RANKING_SECONDS)
            patience = math.inf
        heat = Heat(seed, problem.target, ours, cap)
        _run_peers(heat, problem, {label: attempts[label] for label in order}, device, patience)
        race.heats.append(heat)
    return race


def _warm_up(
    problem: Problem, rivals: dict[str, peers.PeerFactory], device: Device
) -> dict[str, str]:
    small = peers.miniature(problem)
    run_default_cpd(small, device)
    unsupported = peers.failures(rivals, small, device)
    if device.is_gpu:  # Kernels load and the memory pool grows on first use at a size.
        run_default_cpd(problem, device)
        for label, attempt in peers.configurations(rivals, problem).items():
            if label not in unsupported:
                Referee(problem, device, max_sweeps=8).supervise(attempt)
    return unsupported


def _run_peers(
    heat: Heat, problem: Problem, attempts: dict[str, Attempt], device: Device, patience: float
) -> None:
    began, cap = time.perf_counter(), heat.cap_seconds
    for label, attempt in attempts.items():
        if len(heat.peers) >= FINALISTS and time.perf_counter() - began > patience:
            return
        run = Referee(problem, device, max_seconds=cap).supervise(attempt, heat.seed)
        heat.peers[label] = run
        if run.reached:
            cap = run.seconds

"""Races over several workloads, as rows of the results."""

import statistics
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

from bench.peers import PeerFactory
from bench.race import LONGEST_CAP_SECONDS, Race, run_race
from bench.real_data import DataUnavailableError
from bench.row import Row, duration, skipped, verdict
from bench.settings import Settings
from bench.workloads import Workload


def race_rows(
    workloads: Mapping[str, Workload],
    rivals: dict[str, PeerFactory],
    settings: Settings,
    *,
    target: float,
    cap_multiple: float,
    longest_cap: float = LONGEST_CAP_SECONDS,
) -> Iterator[Row]:
    for name, workload in workloads.items():
        try:
            race = run_race(workload, rivals, settings, target, cap_multiple, longest_cap)
        except DataUnavailableError as error:
            yield skipped(name, str(error))
        else:
            yield race_row(name, race, target)


def race_row(name: str, race: Race, target: float) -> Row:
    data = {
        "value": race.speedup,
        "is_lower_bound": race.peer_was_capped,
        "our_misses": race.our_misses,
        "our_seconds": race.our_seconds,
        "peer_seconds": race.peer_seconds,
        **asdict(race),
    }
    return speedup_row(name, data, target, _describe(race))


def mean_row(rows: list[Row], target: float, detail: str) -> Row:
    mean = {
        "value": statistics.geometric_mean(row.data["value"] for row in rows),
        "is_lower_bound": any(row.data["is_lower_bound"] for row in rows),
        "our_misses": sum(row.data["our_misses"] for row in rows),
    }
    return speedup_row("geometric mean", mean, target, f"{len(rows)} workloads{detail}")


def speedup_row(name: str, data: dict[str, Any], target: float, detail: str) -> Row:
    """Judge a speed-up, which is void if we missed the error and may be only a lower bound."""
    figure = f"{'more than ' if data['is_lower_bound'] else ''}{data['value']:.3g}×"
    outcome = verdict(data["value"] >= target)
    if data["our_misses"]:
        figure, outcome = f"target error not reached in {data['our_misses']} of our runs", "missed"
    elif data["is_lower_bound"] and data["value"] < target:
        outcome = "undecided"
    return Row(name, figure, f"≥ {target:.3g}×", outcome, detail, data)


def _describe(race: Race) -> str:
    peer = f"best peer {'more than ' if race.peer_was_capped else ''}{duration(race.peer_seconds)}"
    if race.peer_was_capped:
        peer += " (its cap)"
    else:
        median = min(race.heats, key=lambda heat: abs(heat.peer_bounds()[1] - race.peer_seconds))
        peer += f" ({median.winner()})"
    notes = [f"gpucpd {duration(race.our_seconds)}", peer]
    if race.our_misses:
        excess = max(heat.ours.trace[-1][1] / heat.target - 1 for heat in race.heats)
        notes.append(f"our worst error is {excess:.2%} above the target")
    if race.unsupported:
        notes.append("unsupported: " + " and ".join(race.unsupported))
    return "; ".join(notes)

"""Losses and constraints: our whole call, against the best peer's time to the same loss.

The target is 226,000 on enron, and else 0.01% above the median of our losses, or 0.1% above that of
our errors. Every peer method runs on the first seed, and the quickest on the others. It runs once
more, unstopped and three times as long, to show how good a fit it gets. The L1 peers get the
penalty that thresholds the planted model as our strength of 0.01 does.
"""

import math
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import gpucpd
from bench import peer_losses, sparse_data
from bench.device import CPU
from bench.race_rows import speedup_row
from bench.real_data import DataUnavailableError
from bench.referee import Attempt, Referee, Run
from bench.reference import Model, RelativeError, to_dense
from bench.row import Row, duration, skipped
from bench.settings import Settings
from gpucpd.constraints import L1, Unimodal

RANK, ENRON_TARGET, STRENGTH, CAP_SECONDS = 8, 226_000, 0.01, 20.0


class Goal(NamedTuple):
    """What a referee asks of a problem."""

    error: Callable[[Model], float]
    target: float


def half_deviance(cells: np.ndarray, loss: str, model: Model) -> float:
    means, counted = to_dense(model), cells > 0
    counts, at_counts = cells[counted], np.maximum(means[counted], 1e-10)
    if loss == "bernoulli":
        return float(np.log1p(means).sum() - np.log(at_counts).sum())
    return float(means.sum() + (counts * (np.log(counts / at_counts) - 1)).sum())


def run(settings: Settings) -> Iterator[Row]:
    rng, size = np.random.default_rng(0), 16 if settings.quick else 100
    if not settings.quick:
        try:
            enron = gpucpd.load(sparse_data.public_file("enron"))
            yield _count_row("enron, Poisson", enron, "poisson", 10, settings, ENRON_TARGET)
        except DataUnavailableError as error:
            yield skipped("enron, Poisson", str(error))
    means = to_dense((np.ones(RANK), list(rng.gamma(0.5, 1, (3, size, RANK)))))
    yield _count_row("planted, Poisson", rng.poisson(means), "poisson", 3, settings)
    answers = rng.random(means.shape) < means / (1 + means)
    yield _count_row("planted, Bernoulli", answers, "bernoulli", 3, settings)

    places = np.linspace(0, 1, size)[:, None]
    peaks = np.exp(-(((places - np.linspace(0.15, 0.85, RANK)) / 0.12) ** 2))
    spikes = rng.random((size, RANK)) * (rng.random((size, RANK)) < 0.3)
    for name, last in (("unimodal", peaks), ("L1", spikes)):
        truth = np.ones(RANK), [*rng.random((2, size, RANK)), last]
        yield _shape_row(name, truth, rng, settings)


def _count_row(
    name: str, tensor: Any, loss: str, aim: float, settings: Settings, target: float | None = None
) -> Row:
    cells = np.asarray(tensor, float)
    measure = partial(half_deviance, cells, loss)
    runs = [CPU.timed(gpucpd.cpd, tensor, RANK, loss=loss, seed=seed) for seed in settings.seeds]
    target = target or (1 + 1e-4) * statistics.median(measure(model) for _, model in runs)
    attempts = peer_losses.for_counts(cells, RANK, loss)
    return _race(name, runs, Goal(measure, target), attempts, aim, settings)


def _shape_row(name: str, truth: Model, rng: np.random.Generator, settings: Settings) -> Row:
    tensor = to_dense(truth)
    tensor += 0.1 * np.sqrt(np.mean(tensor**2)) * rng.standard_normal(tensor.shape)
    first, second, last = truth[1]
    l1 = STRENGTH * last.mean() * np.mean((first**2).sum(axis=0) * (second**2).sum(axis=0))
    constraint, l1 = (L1(2, STRENGTH), l1) if name == "L1" else (Unimodal(2), None)
    fit = partial(gpucpd.cpd, tensor, RANK, nonneg=True, constraints=[constraint])
    runs, error = [CPU.timed(fit, seed=seed) for seed in settings.seeds], RelativeError(tensor)
    goal = Goal(error, 1.001 * statistics.median(error(model) for _, model in runs))
    attempts = peer_losses.for_shapes(tensor, RANK, l1)
    return _race(f"non-negative, {name}", runs, goal, attempts, 5, settings)


def _on(attempt: Attempt, referee: Referee, seed: int, is_restart: bool) -> None:
    with mock.patch("bench.referee.STALL_SHARE", -math.inf):
        attempt(referee, seed, is_restart)


def _race(
    name: str,
    ours: list[tuple[float, Model]],
    goal: Any,
    attempts: dict[str, Attempt],
    aim: float,
    settings: Settings,
) -> Row:
    cap = settings.least_cap_seconds if settings.quick else CAP_SECONDS
    heat: dict[str, Run] = {}
    for label, attempt in attempts.items():
        to_beat = min((run.seconds for run in heat.values() if run.reached), default=cap)
        heat[label] = Referee(goal, max_seconds=to_beat).supervise(attempt)
    best = min(heat, key=lambda k: (not heat[k].reached, heat[k].seconds, heat[k].least_error()))
    later = (
        Referee(goal, max_seconds=cap).supervise(attempts[best], s) for s in settings.seeds[1:]
    )
    runs = [heat[best], *later]
    theirs = statistics.median(run.seconds if run.reached else math.inf for run in runs)
    seconds, losses = statistics.median(t for t, _ in ours), [goal.error(m) for _, m in ours]
    data = {
        "value": min(theirs, cap) / seconds,
        "is_lower_bound": theirs > cap,
        "our_misses": sum(loss > goal.target for loss in losses),
    }
    peer = f"more than its cap of {duration(cap)}" if theirs > cap else duration(theirs)
    unstopped = Referee(goal._replace(target=0.0), max_seconds=min(3 * theirs, cap))
    least = min(
        run.least_error() for run in (*runs, unstopped.supervise(partial(_on, attempts[best])))
    )
    detail = f"gpucpd {duration(seconds)}; {best} {peer}; "
    detail += f"ours {min(losses):.6g} to {max(losses):.6g}; its least {least:.6g}"
    return speedup_row(name, data, aim, detail)

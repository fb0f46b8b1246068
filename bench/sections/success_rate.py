"""How often each library reaches the target on the problems of ``bench.reliability``.

gpucpd gets one default call. Each peer gets 500 sweeps in all, with no limit on time: an SVD start
(random for pyttb where ``nvecs`` cannot serve), then a random restart whenever it stalls.
TensorLy uses its line search.
"""

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from threadpoolctl import threadpool_limits

from bench import peers, reliability
from bench.device import CPU, Device
from bench.ours import run_default_cpd
from bench.referee import Referee, Run
from bench.row import Row, at_least, duration
from bench.settings import Settings

PEER_SWEEPS = 500
PREFERRED = ("ALS with line search, SVD start", "ALS, nvecs start", "ALS, random start")


def run(settings: Settings) -> Iterator[Row]:
    """The problems are small and no time is judged, so on the CPU each core takes its own."""
    indices = range(5 if settings.quick else 200)
    if settings.device.is_gpu or settings.quick:
        outcomes = [_attempts(index, settings.device) for index in indices]
    else:
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            outcomes = list(pool.map(_attempts_on_one_core, indices))
    for name in outcomes[0]:
        yield _rate_row(name, [outcome[name] for outcome in outcomes])


def _attempts_on_one_core(index: int) -> dict[str, Run]:
    peers.installed(CPU)  # loads the peers' BLAS, so that the limit reaches it
    with threadpool_limits(1):
        return _attempts(index, CPU)


def _attempts(index: int, device: Device) -> dict[str, Run]:
    problem = reliability.problem(index)
    runs = {"gpucpd": run_default_cpd(problem, device)}
    for name, make in peers.installed(device).items():
        attempts = make(problem).configurations()
        attempt = next(attempts[label] for label in PREFERRED if label in attempts)
        runs[name] = Referee(problem, device, max_sweeps=PEER_SWEEPS).supervise(attempt, index)
    return runs


def _rate_row(name: str, runs: list[Run]) -> Row:
    missed = [index for index, run in enumerate(runs) if not run.reached]
    percent = 100 * (len(runs) - len(missed)) / len(runs)
    seconds = sum(run.seconds for run in runs)
    detail = f"{len(runs)} problems in {duration(seconds)}"
    row = at_least(f"{name} reaches the target", percent, 98, "%", f"{detail}; one default call")
    row.data.update(missed=missed, seconds=seconds)
    if name == "gpucpd":
        return row
    first_start = sum(run.reached and run.starts == 1 for run in runs) / len(runs)
    row.data["first_start_percent"] = 100 * first_start
    detail += f"; SVD start, restarts, {PEER_SWEEPS} sweeps; {first_start:.1%} without a restart"
    return replace(row, target="", verdict="", detail=detail)

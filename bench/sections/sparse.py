"""Sparse tensors at rank 16, against GenTen and pyttb; and completion from few cells.

The target is 0.5% above the least error of any run. Where even a model of zeros meets that, it is
95% of the most energy explained. GenTen has its fastest kernel, and starts again whenever a sweep
gains under 1e-6. pyttb runs the same algorithm, so only its sweep is timed.
"""

import importlib.util
import math
import multiprocessing
import statistics
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import gpucpd
from bench import peer_genten, sparse_data
from bench.race_rows import mean_row, speedup_row
from bench.real_data import DataUnavailableError
from bench.row import Row, at_least, at_most, duration, skipped
from bench.settings import Settings
from gpucpd.model.sparse import SparseTensor

RANK, EVENTS, CAP_SECONDS = 16, 13_000_000, 15.0


def run(settings: Settings) -> Iterator[Row]:
    if settings.quick:
        tensors = {"power law": sparse_data.power_law(20_000, (100, 80, 60))}
    else:
        tensors = {"power law": sparse_data.power_law(EVENTS)}
        try:
            yield _reading_row()
            for name in ("babynames", "nyctaxi", "flights4"):
                tensors[name] = _listed(gpucpd.load(sparse_data.public_file(name)).data)
        except DataUnavailableError as error:
            yield skipped("public tensors", str(error))
    with warnings.catch_warnings(action="ignore"):
        yield from _races(tensors, settings)
        yield from map(_memory_row, tensors, tensors.values())
        if not settings.quick:
            yield _growth_row(tensors["power law"])
            yield from _completion_rows()


def _listed(data: Any) -> SparseTensor:
    if isinstance(data, SparseTensor):
        return data
    return SparseTensor(data.shape, np.nonzero(data), data[np.nonzero(data)])


def _timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    answer = function(*arguments, **options)
    return time.perf_counter() - began, answer


def _sweep_seconds(tensor: SparseTensor) -> float:
    times: list[float] = []
    gpucpd.als(
        tensor, RANK, tol=0, max_iter=8, callback=lambda _: times.append(time.perf_counter())
    )
    return float(np.median(np.diff(times)))


def _races(tensors: dict[str, SparseTensor], settings: Settings) -> Iterator[Row]:
    if importlib.util.find_spec("pygenten") is None:
        yield skipped("against GenTen", "pygenten is not installed")
        return
    ratios, rows, cap = [], [], settings.least_cap_seconds if settings.quick else CAP_SECONDS
    for name, tensor in tensors.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            peer = pool.submit(peer_genten.run, tensor, RANK, len(settings.seeds), cap).result()
        compiled, theirs = _sweep_seconds(tensor), min(peer.sweeps.values())
        with mock.patch("gpucpd.operands.sparse.sources._compiled", return_value=None):
            plain = _sweep_seconds(tensor)
        ratios.append((theirs / compiled, theirs / plain))
        times = {
            "compiled": compiled,
            "SciPy": plain,
            "GenTen": theirs,
            "pyttb": peer.sweeps["pyttb"],
        }
        detail = "; ".join(f"{who} {duration(seconds)}" for who, seconds in times.items())
        yield Row(
            f"{name}: als sweep",
            "{:.3g}× and {:.3g}×".format(*ratios[-1]),
            detail=f"{len(tensor.values):,} entries; {detail}",
        )
        rows.append(_race_row(name, tensor, peer, cap))
        yield rows[-1]
    compiled, plain = map(statistics.geometric_mean, zip(*ratios, strict=True))
    yield at_least("als sweep, compiled, geometric mean", compiled, 5, "×")
    yield at_least("als sweep, SciPy alone, geometric mean", plain, 2, "×")
    yield mean_row(rows, 5, "")


def _race_row(name: str, tensor: SparseTensor, peer: peer_genten.Record, cap: float) -> Row:
    runs = [_timed(gpucpd.cpd, tensor, RANK, seed=seed) for seed in range(len(peer.traces))]
    errors = [sparse_data.relative_error(tensor, model) for _, model in runs]
    least = min(*errors, *(error for trace in peer.traces for _, error in trace))
    target = 1.005 * least if 1.005 * least < 1 else math.sqrt(1 - 0.95 * (1 - least**2))
    theirs = statistics.median(
        next((seconds for seconds, error in trace if error <= target), math.inf)
        for trace in peer.traces
    )
    ours = statistics.median(seconds for seconds, _ in runs)
    data = {
        "value": min(theirs, cap) / ours,
        "is_lower_bound": theirs > cap,
        "our_misses": sum(error > target for error in errors),
    }
    peer_time = f"more than its cap of {duration(cap)}" if theirs > cap else duration(theirs)
    detail = f"gpucpd {duration(ours)}; GenTen {peer_time}; "
    detail += f"our errors {min(errors):.5f} to {max(errors):.5f}; target {target:.5f}"
    return speedup_row(f"{name}: default cpd", data, 1, detail)


def _memory_row(name: str, tensor: SparseTensor) -> Row:
    tracemalloc.start()
    gpucpd.cpd(tensor, RANK, max_iter=8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    allowed = 100 * len(tensor.values) + 20 * 8 * RANK * sum(tensor.shape)
    detail = f"{peak / 1e6:.0f} MB; 100 bytes an entry and 20 copies of the factors are 100%"
    return at_most(f"{name}: peak memory", 100 * peak / allowed, 100, "%", detail)


def _growth_row(large: SparseTensor) -> Row:
    tenth = slice(len(large.values) // 10)
    small = SparseTensor(large.shape, tuple(i[tenth] for i in large.indices), large.values[tenth])
    few, many = (_timed(gpucpd.cpd, tensor, RANK)[0] for tensor in (small, large))
    return at_most(
        "ten times the entries", many / few, 12, "×", f"{duration(few)} and {duration(many)}"
    )


def _reading_row() -> Row:
    path = sparse_data.public_file("babynames")
    turns = [
        (_timed(gpucpd.load, path)[0], _timed(pd.read_csv, path, sep=" ", header=None)[0])
        for _ in range(3)
    ]
    ours, theirs = map(statistics.median, zip(*turns, strict=True))
    detail = f"gpucpd {duration(ours)}; pandas {duration(theirs)}"
    return at_most("reading babynames, against pandas", ours / theirs, 3, "×", detail)


def _completion_rows() -> Iterator[Row]:
    normal, uniform = np.random.Generator.standard_normal, np.random.Generator.random
    for name, size, rank, count, draw in (
        ("215³, dense with 2% observed", 215, 8, 200_000, normal),
        ("2000³, uniform factors", 2000, 5, 500_000, uniform),
        ("2000³, normal factors", 2000, 5, 500_000, normal),
    ):
        truth, tensor = sparse_data.sampled(size, rank, count, draw)
        seconds, model = _timed(gpucpd.cpd, np.asarray(tensor) if size < 300 else tensor, rank)
        detail = f"{duration(seconds)}; error {sparse_data.relative_error(tensor, model):.5f}"
        yield at_least(f"{name}: match", gpucpd.match_score(model, truth), 0.99, "", detail)

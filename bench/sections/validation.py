"""A scan of ranks against single fits, and a jackknife against refits with TensorLy.

TensorLy starts each refit from the whole fit, with or without line search, at the loosest of
several tolerances that gives our standard errors to within 5%.
"""

import itertools
import statistics
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import parafac

import gpucpd
from bench.device import CPU
from bench.reference import Model, to_dense
from bench.row import Row, at_least, at_most, duration, voided
from bench.settings import Settings

SCAN_RANK, SAMPLES, DYES = 10, 50, 4
GRIDS = (100, 40), (201, 61)
"""The second is that of the amino-acid data."""


def run(settings: Settings) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    yield _scan_row(rng, 55 if settings.quick else 300, len(settings.seeds))
    for grid in GRIDS[: 1 if settings.quick else None]:
        yield _jackknife_row(rng, 8 if settings.quick else SAMPLES, grid, len(settings.seeds))


def _noisy(factors: list[np.ndarray], noise: float, rng: np.random.Generator) -> np.ndarray:
    tensor = to_dense((np.ones(factors[0].shape[1]), factors))
    return tensor + noise * np.sqrt(np.mean(tensor**2)) * rng.standard_normal(tensor.shape)


def _scan_row(rng: np.random.Generator, size: int, turns: int) -> Row:
    tensor = _noisy(list(rng.standard_normal((3, size, SCAN_RANK))), 0.1, rng)
    gpucpd.cpd(tensor, SCAN_RANK)  # Warm-up.
    fits, scans = [], []
    for seed in range(turns):
        fits += [CPU.timed(gpucpd.cpd, tensor, SCAN_RANK, seed=seed)[0] for _ in range(3)]
        scans.append(CPU.timed(gpucpd.scan_ranks, tensor, range(1, 15), seed=seed))
    one, whole = statistics.median(fits), statistics.median(seconds for seconds, _ in scans)
    detail = f"scan {duration(whole)}; one fit {duration(one)}"
    row = at_most(f"ranks 1 to 14 of {size}³", whole / one, 30, " fits", detail)
    return row if all(scan.suggested_rank == SCAN_RANK for _, scan in scans) else voided(row)


def _jackknife_row(
    rng: np.random.Generator, samples: int, grid: tuple[int, int], turns: int
) -> Row:
    """On simulated fluorescence: overlapping peaks of emission and excitation."""
    spectra = [
        np.exp(-(((np.linspace(0, 1, size)[:, None] - np.linspace(0.25, 0.75, DYES)) / 0.2) ** 2))
        for size in grid
    ]
    tensor = _noisy([rng.random((samples, DYES)), *spectra], 0.05, rng)
    model = gpucpd.cpd(tensor, DYES)
    jackknife = partial(gpucpd.uncertainty, tensor, model, method="jackknife")
    errors, disagrees = jackknife().factors[1], False
    calls: dict[str, Callable[[], object]] = {"gpucpd": jackknife}
    for linesearch in (True, False):
        for tol in (10.0**-digits for digits in itertools.count(7)):
            call = partial(_by_tensorly, tensor, model, tol, linesearch)
            if np.linalg.norm(call() - errors) < 0.05 * np.linalg.norm(errors) or tol < 1e-13:
                break
        calls[f"tol {tol:.0e}" + ", line search" * linesearch] = call
        disagrees |= tol < 1e-13
    # The calls are brief, so they take many turns, and in turn.
    times = [[CPU.timed(call)[0] for call in calls.values()] for _ in range(5 * turns)]
    (ours, _), *peers = zip(np.median(times, axis=0).tolist(), calls, strict=True)
    seconds, how = min(peers)
    detail = f"gpucpd {duration(ours)}; TensorLy {duration(seconds)} ({how})"
    row = at_least(
        f"jackknife over {samples} samples of {grid[0]}×{grid[1]}", seconds / ours, 20, "×", detail
    )
    return voided(row) if disagrees else row


def _by_tensorly(tensor: np.ndarray, model: Model, tol: float, linesearch: bool) -> np.ndarray:
    """The standard errors of the second factor."""
    (weights, (scores, *others)), refits = model, []
    for i in range(len(tensor)):
        start = CPTensor((None, [np.delete(scores * weights, i, 0), *(f.copy() for f in others)]))
        rest = np.delete(tensor, i, 0)
        factor = parafac(rest, DYES, 10_000, start, tol=tol, linesearch=linesearch).factors[1]
        refits.append(factor / np.linalg.norm(factor, axis=0))
    return np.sqrt((len(tensor) - 1) * np.var(refits, axis=0))

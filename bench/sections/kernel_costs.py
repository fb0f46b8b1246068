"""Costs on a 400³ tensor of rank 10, in bare passes, extra memory and growth with size.

A bare pass is Aᵀ·T₍₁₎ with ten columns, or one. It is timed just before and after the work it is
compared with. A call's time is the median of several after a warm-up, and a sweep's is the median
interval between callbacks with ``tol=0``. Extra memory is the peak seen by ``tracemalloc`` during
a call, with two iterations of the paper's solvers.
"""

import statistics
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from bench.kernels import RANK, RANK1_METHODS, Kernels
from bench.planted import TARGET_MARGIN
from bench.reference import RelativeError, refine
from bench.row import Row, at_least, at_most, duration, skipped, voided
from bench.settings import Settings

REPEATS = 3
SWEEPS = 6


def run(settings: Settings) -> Iterator[Row]:
    size = 43 if settings.quick else 400
    kernels = Kernels(size, settings.device)
    gemm, matvec = kernels.gemm_pass, kernels.matvec_pass
    sweep = partial(_sweep_seconds, kernels)

    cpd = _in_passes("default cpd", kernels, partial(_seconds, kernels, kernels.cpd), gemm, 10)
    yield cpd if _cpd_is_optimal(kernels) else voided(cpd)
    als = _in_passes("als sweep", kernels, partial(sweep, "als"), gemm, 3)
    yield als
    yield _against_tensorly(kernels)
    yield _in_passes("DCPD-CE sweep", kernels, partial(sweep, "dcpd-ce"), gemm, 4)
    yield _in_passes(
        "DCPD-SeROAP sweep (matrix-vector)",
        kernels,
        partial(sweep, "dcpd-seroap"),
        matvec,
        3 * RANK,
    )

    seroap, thosvd = (_seconds(kernels, partial(kernels.rank1, m)) for m in ("seroap", "thosvd"))
    detail = f"seroap {duration(seroap)}; thosvd {duration(thosvd)}"
    yield at_least("seroap against thosvd", thosvd / seroap, 1, "×", detail)

    tenth_size = round(size / 10 ** (1 / 3))
    tenth = Kernels(tenth_size, settings.device)
    for name, large, small in (
        ("default cpd", cpd.data["seconds"], _seconds(tenth, tenth.cpd)),
        ("als sweep", als.data["seconds"], _sweep_seconds(tenth, "als")),
    ):
        detail = f"{size}³ {duration(large)}; {tenth_size}³ {duration(small)}"
        yield at_most(f"ten times the cells: {name}", large / small, 12, "×", detail)

    yield from _memory_rows(kernels)


def extra_peak_bytes(call: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _seconds(kernels: Kernels, call: Callable[[], object]) -> float:
    call()
    return statistics.median(kernels.device.timed(call)[0] for _ in range(REPEATS))


def _sweep_seconds(kernels: Kernels, solver: str) -> float:
    times: list[float] = []
    kernels.sweeps(solver, SWEEPS + 1, lambda *_: times.append(kernels.device.now()))
    # In pairs, because ALS alternates between sweeps of two passes and of one.
    return statistics.median(b - a for a, b in pairwise(times[-SWEEPS - 1 :: 2])) / 2


def _against_tensorly(kernels: Kernels) -> Row:
    """In turns, because a shared machine's speed drifts. Single sweeps in turn slow TensorLy."""
    sweep = partial(_sweep_seconds, kernels)
    turns = [(sweep("als"), sweep("tensorly")) for _ in range(REPEATS)]
    ours, theirs = zip(*turns, strict=True)
    ratios = [peer / own for own, peer in turns]
    detail = (
        f"als {duration(statistics.median(ours))}; TensorLy {duration(statistics.median(theirs))}; "
        f"turns from {min(ratios):.3g}× to {max(ratios):.3g}×"
    )
    return at_least("als sweep against TensorLy's", statistics.median(ratios), 5, "×", detail)


def _in_passes(
    name: str,
    kernels: Kernels,
    measure: Callable[[], float],
    bare_pass: Callable[[], object],
    limit: float,
) -> Row:
    before, seconds, after = _seconds(kernels, bare_pass), measure(), _seconds(kernels, bare_pass)
    one_pass = (before + after) / 2
    detail = f"{duration(seconds)}; bare pass {duration(one_pass)}"
    row = at_most(name, seconds / one_pass, limit, " passes", detail)
    row.data.update(seconds=seconds, pass_seconds=one_pass)
    return row


def _cpd_is_optimal(kernels: Kernels) -> bool:
    error_of = RelativeError(kernels.host_tensor)
    target = error_of(refine(kernels.host_tensor, kernels.truth)) * (1 + TARGET_MARGIN)
    return error_of(kernels.device.download_model(kernels.cpd())) <= target


def _memory_rows(kernels: Kernels) -> Iterator[Row]:
    if not isinstance(kernels.tensor, np.ndarray):
        yield skipped("extra memory", "tracemalloc does not see device memory")
        return
    calls: dict[str, Callable[[], object]] = {"cpd": kernels.cpd}
    for solver in ("als", "cg", *(f"dcpd-{method}" for method in RANK1_METHODS)):
        calls[solver] = partial(kernels.sweeps, solver, 2)
    for method in ("thosvd", "seroap", "ce", "best_rank1"):
        calls[method] = partial(kernels.rank1, method)
    for name, call in calls.items():
        peak = extra_peak_bytes(call)
        percent = 100 * peak / kernels.tensor.nbytes
        yield at_most(f"extra memory: {name}", percent, 20, "%", f"{peak / 1e6:.3g} MB")

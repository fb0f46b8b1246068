"""Time and counted passes, beside the paper's counts of multiplications."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple
from unittest import mock

import numpy as np

import gpucpd
from bench.paper.samples import shape_name
from bench.paper.study import Outcome, Study, Table
from gpucpd.operands.dense import Dense

ORDER, RANK = 3, 10

LANCZOS_STEPS = 10
"""The paper's k, to which it gives no value."""

_REPEATS = 5

Call = Callable[..., object]


class Cost(NamedTuple):
    seconds: float
    passes: float


def run(study: Study) -> Outcome:
    cube, cube_data = _on_a_cube(study.sized(200, quick=20))
    long, long_data = _on_a_long_mode(study.sized((1000, 10_000, 100_000), quick=(100, 1000)))
    return Outcome([cube, long], {"cube": cube_data, "long_mode": long_data})


def _on_a_cube(size: int) -> tuple[Table, object]:
    rng = np.random.default_rng(0)
    tensor = np.einsum("ir,jr,kr->ijk", *rng.uniform(-1, 1, (ORDER, size, RANK)), optimize=True)
    tensor = np.ascontiguousarray(tensor + 0.1 * tensor.std() * rng.standard_normal(tensor.shape))

    def iteration(method: Call, **options: str) -> Cost:
        return _of_an_iteration(partial(method, tensor, RANK, **options))

    als_count, als = ORDER * RANK, iteration(gpucpd.als)
    thosvd, seroap = 2 * ORDER * LANCZOS_STEPS + 2, 2 * LANCZOS_STEPS + 2
    per_cell_and_cost = {
        "ALS iteration": (als_count, als),
        "CG iteration": ((2**ORDER + 1) * RANK + ORDER**2, iteration(gpucpd.cg)),
        "DCPD-THOSVD sweep": (thosvd * RANK, iteration(gpucpd.dcpd, rank1="thosvd")),
        "DCPD-SeROAP sweep": (seroap * RANK, iteration(gpucpd.dcpd, rank1="seroap")),
        "DCPD-CE sweep": (None, iteration(gpucpd.dcpd, rank1="ce")),
        "THOSVD, whole call": (thosvd, _of_a_call(partial(gpucpd.thosvd, tensor))),
        "SeROAP, whole call": (seroap, _of_a_call(partial(gpucpd.seroap, tensor))),
        "default cpd, whole call": (None, _of_a_call(partial(gpucpd.cpd, tensor, RANK))),
    }
    table = Table(
        f"{shape_name(tensor.shape)}, rank {RANK}, 20 dB, float64; k = {LANCZOS_STEPS}:",
        ["Work", "Paper's count a cell", "Count / ALS's", "Passes", "ms", "Time / ALS's"],
        [
            [
                name,
                *((str(count), f"{count / als_count:.1f}") if count else ("", "")),
                f"{cost.passes:g}",
                f"{1e3 * cost.seconds:.1f}",
                f"{cost.seconds / als.seconds:.1f}",
            ]
            for name, (count, cost) in per_cell_and_cost.items()
        ],
    )
    data = {name: {"count": n, **cost._asdict()} for name, (n, cost) in per_cell_and_cost.items()}
    return table, data


def _on_a_long_mode(lengths: tuple[int, ...]) -> tuple[Table, object]:
    rows, data, side = [], {}, 8
    for length in lengths:
        tensor = np.random.default_rng(length).uniform(-1, 1, (side, side, length))
        ce, als = map(
            _of_an_iteration, (partial(gpucpd.ce, tensor), partial(gpucpd.als, tensor, 1))
        )
        name, row = shape_name(tensor.shape), []
        for count, cost in ((side**4, ce), (ORDER * tensor.size, als)):
            row += [f"{count:,}", f"{cost.passes:g}", f"{1e3 * cost.seconds:.2f}"]
        rows.append([name, *row])
        data[name] = {"ce": ce._asdict(), "als": als._asdict()}
    head = [
        f"{name}: {what}" for name in ("CE", "ALS") for what in ("paper's count", "passes", "ms")
    ]
    return Table("One rank-1 iteration with a long third mode:", ["Shape", *head], rows), data


def _of_an_iteration(fit: Call) -> Cost:
    """The first iteration is left out, as it pays for Gram matrices and reductions.

    The others are taken in pairs, because ALS alternates between two passes and one.
    """
    stamps: list[float] = []
    fit(tol=0, max_iter=2 * _REPEATS + 1, callback=lambda _: stamps.append(time.perf_counter()))
    two, four = (_passes(partial(fit, tol=0, max_iter=n)) for n in (2, 4))
    return Cost(statistics.median(b - a for a, b in pairwise(stamps[::2])) / 2, (four - two) / 2)


def _of_a_call(call: Call) -> Cost:
    passes, stamps = _passes(call), [time.perf_counter()]
    for _ in range(_REPEATS):
        call()
        stamps.append(time.perf_counter())
    return Cost(statistics.median(b - a for a, b in pairwise(stamps)), passes)


def _passes(call: Call) -> int:
    """Runs of a kernel over the whole tensor, which the public interface does not show.

    The tensor is the first source to be visited. Any other is a core or a reduction of it.
    """
    with mock.patch.object(Dense, "run", autospec=True, side_effect=Dense.run) as spy:
        call()
    shapes = [visit.args[0].shape for visit in spy.call_args_list]
    return shapes.count(shapes[0])

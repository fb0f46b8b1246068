"""What one iteration of each solver asks of a device.

`python -m tests.residency.counts` rewrites the table in docs/gpu.md.
"""

import re
import warnings
from functools import partial
from pathlib import Path

import gpucpd
from tests.residency.simulator.machine import machine
from tests.residency.simulator.modules import simulated_cupy
from tests.support import normal

PAGE = Path(__file__).parents[2] / "docs" / "gpu.md"
TABLE = re.compile(r"^\| Iteration \|.*\n(?:\|.*\n)+", re.MULTILINE)

RANK = 3
SHORT, LONG = (8, 9, 10), (70, 68, 66)


def _newton(tensor, gaps=False, **options):
    shape = tensor.shape[1:]
    init = None, [abs(normal((size, RANK), seed)) for seed, size in enumerate(shape)]
    mask = normal(tensor.shape, 1) < 1 if gaps else None
    return gpucpd.cpd(tensor, RANK, init=init, mask=mask, **options)


SOLVERS = {
    "`als`": partial(gpucpd.als, rank=RANK),
    **{
        f'`dcpd`, `rank1="{name}"`': partial(gpucpd.dcpd, rank=RANK, rank1=name)
        for name in ("seroap", "thosvd", "ce", "als")
    },
    "`cg`": partial(gpucpd.cg, rank=RANK),
    "`ce`": gpucpd.ce,
    "`best_rank1`": partial(gpucpd.best_rank1, n_starts=2),
    "`cpd`, Gauss-Newton": _newton,
    "`cpd`, Gauss-Newton, `nonneg`": partial(_newton, nonneg=True),
    "`cpd`, Gauss-Newton, `mask`": partial(_newton, gaps=True),
}


def per_iteration(xp, solver, shape, members=1, **options):
    """The counts of the second iteration on a stack of Gaussian tensors."""
    seen = []
    with warnings.catch_warnings(action="ignore", category=gpucpd.DegeneracyWarning):
        solver(
            xp.asarray(normal((members, *shape))),
            batched=True,
            tol=0,
            max_iter=2,
            callback=lambda _: seen.append(machine.counts),
            **options,
        )
    return seen[1] - seen[0]


def table(xp):
    sizes = " | ".join(f"Operations, {'×'.join(map(str, shape))}" for shape in (SHORT, LONG))
    lines = [f"| Iteration | Host reads | {sizes} |", "|---|--:|--:|--:|"]
    for name, solver in SOLVERS.items():
        short, long = (per_iteration(xp, solver, shape) for shape in (SHORT, LONG))
        reads = max(short.reads, long.reads)
        lines.append(f"| {name} | {reads} | {short.operations} | {long.operations} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    with simulated_cupy() as namespace:
        print(counted := table(namespace))
    PAGE.write_text(TABLE.sub(counted, PAGE.read_text("utf-8")), "utf-8")

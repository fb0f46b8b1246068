"""What one iteration of each solver, and a whole default `cpd`, ask of a device.

`python -m tests.residency.counts` rewrites the tables in docs/gpu.md.
"""

import re
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gpucpd
from tests.residency.simulator.machine import machine
from tests.residency.simulator.modules import simulated_cupy
from tests.support import low_rank, normal

PAGE = Path(__file__).parents[2] / "docs" / "gpu.md"
TABLE = re.compile(r"^\| Iteration \|.*\n(?:\|.*\n)+", re.MULTILINE)
WHOLE_TABLE = re.compile(r"^\| Whole default `cpd` \|.*\n(?:\|.*\n)+", re.MULTILINE)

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


def _indian_pines():
    from tensorly.datasets import load_indian_pines

    return np.ascontiguousarray(load_indian_pines().tensor, dtype=float)


WHOLE_CALLS = {
    "256³, rank 10, planted": (lambda: low_rank((256, 256, 256), 10, noise=0.1), 10),
    "Indian Pines, rank 16": (_indian_pines, 16),
}

# What the estimate assumes: seconds for a launch, and bytes a second within the GPU and to it.
LAUNCH, MEMORY, BUS = (10e-6, 20e-6), 1e12, 1e10


class Whole(NamedTuple):
    launches: int
    reads: int
    kilobytes: int
    """Moved between the host and the device, either way."""
    kernels: int
    passes: int
    """The cells that all operations read, in units of the tensor."""


def whole_call(xp, name):
    """The counts of a fit of a tensor that is on the device already, and the tensor's bytes."""
    make, rank = WHOLE_CALLS[name]
    tensor = xp.asarray(make())
    machine.operations, machine.reads, machine.uploads = 0, [], []
    machine.kernels, machine.cells_read = set(), 0
    with warnings.catch_warnings(action="ignore", category=gpucpd.DegeneracyWarning):
        gpucpd.cpd(tensor, rank)
    moved = round((sum(machine.reads) + sum(machine.uploads)) / 1000)
    passes = round(machine.cells_read / tensor.size)
    counted = Whole(machine.operations, len(machine.reads), moved, len(machine.kernels), passes)
    return counted, tensor.nbytes


def estimate(counted, tensor_bytes):
    traffic = counted.passes * tensor_bytes / MEMORY + 1000 * counted.kilobytes / BUS
    least, most = (1000 * (counted.launches * launch + traffic) for launch in LAUNCH)
    return f"{float(f'{least:.2g}'):,g} to {float(f'{most:.2g}'):,g} ms"


def whole_table(xp):
    lines = [
        "| Whole default `cpd` | Launches | Host reads | Moved, kB | Distinct kernels "
        "| Cells read, in tensors | Estimate, not measured |",
        "|---|--:|--:|--:|--:|--:|--:|",
    ]
    for name in WHOLE_CALLS:
        counted, size = whole_call(xp, name)
        numbers = " | ".join(f"{number:,}" for number in counted)
        lines.append(f"| {name} | {numbers} | {estimate(counted, size)} |")
    return "\n".join(lines) + "\n"


def documented(name):
    """The counts and the estimate that the manual gives for a whole call."""
    rows = WHOLE_TABLE.search(PAGE.read_text("utf-8"))[0].splitlines()
    (row,) = (row for row in rows if row.startswith(f"| {name} |"))
    *numbers, time = (cell.strip() for cell in row.split("|")[2:-1])
    return Whole(*(int(number.replace(",", "")) for number in numbers)), time


if __name__ == "__main__":
    for pattern, make_table in ((TABLE, table), (WHOLE_TABLE, whole_table)):
        with simulated_cupy() as namespace:
            print(text := make_table(namespace))
        PAGE.write_text(pattern.sub(text, PAGE.read_text("utf-8")), "utf-8")

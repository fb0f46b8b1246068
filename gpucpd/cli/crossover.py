"""For `doctor`: the size from which a GPU fits a host tensor sooner than the CPU does."""

import time
from typing import Any

import numpy as np

from gpucpd.api.default import cpd
from gpucpd.backend.estimate import gpu_pays
from gpucpd.backend.memory import usable_memory
from gpucpd.backend.transfer import Host
from gpucpd.model.algebra import dense

RANK, SIDES = 10, (64, 100, 160, 256, 400)


def measure(device: str) -> dict[str, Any]:
    """Time the default `cpd` on cubes of low rank plus noise, from host to host.

    `cells` is the least size from which the GPU won every time, or None.
    """
    rows, cells = [], None
    for side in SIDES:
        if 8 * 8 * side**3 > usable_memory():
            break
        tensor = _planted(side)
        cpu, gpu = (_seconds(tensor, where) for where in ("cpu", device))
        cells = (cells or tensor.size) if gpu < cpu else None
        auto = "cuda" if gpu_pays(tensor.size, RANK) else "cpu"
        rows.append({"side": side, "cpu_seconds": cpu, "gpu_seconds": gpu, "auto": auto})
    return {"device": device, "rank": RANK, "cells": cells, "timings": rows}


def lines(crossover: dict[str, Any]) -> list[str]:
    device, cells = crossover["device"], crossover["cells"]
    return [
        f"{f'cpd, rank {RANK}':<19}{'cpu':>11}{device:>11}  device='auto' takes",
        *(
            f"{str(row['side']) + '^3':<19}{1000 * row['cpu_seconds']:8.1f} ms"
            f"{1000 * row['gpu_seconds']:8.1f} ms  {row['auto']}"
            for row in crossover["timings"]
        ),
        f"{device} is faster from {cells:,} cells, upload included."
        if cells
        else f"The CPU is faster than {device} at the largest size tried.",
    ]


def _planted(side: int) -> Host:
    rng = np.random.default_rng(0)
    tensor: Host = dense(list(rng.standard_normal((3, side, RANK))))
    tensor += 0.1 * RANK**0.5 * rng.standard_normal(tensor.shape)
    return tensor


def _seconds(tensor: Host, device: str) -> float:
    """The best of three, since the first may compile. A result on the host has been waited for."""
    best = np.inf
    for _ in range(3):
        began = time.perf_counter()
        cpd(tensor, RANK, device=device)
        best = min(best, time.perf_counter() - began)
    return best

"""GenTen's and pyttb's ALS on a sparse tensor. It runs in a process of its own, since GenTen binds
its threads to the cores. Converting the tensor is not charged to either."""

import logging
import os
import time
from typing import Any, NamedTuple

import numpy as np

from gpucpd.model.sparse import SparseTensor

METHODS = ("Default", "Atomic", "Duplicated", "Perm")


class Record(NamedTuple):
    sweeps: dict[str, float]
    """The seconds of a sweep, for each of GenTen's kernels and for pyttb."""
    traces: list[list[tuple[float, float]]]
    """For each seed, (seconds, error) by sweep with the best kernel, restarted when it stalls."""


def run(tensor: SparseTensor, rank: int, seeds: int, cap: float) -> Record:
    os.environ |= {"OMP_PROC_BIND": "spread", "OMP_PLACES": "threads"}
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # GenTen describes every run
    logging.disable(logging.WARNING)
    import pygenten
    import pyttb

    theirs = pyttb.sptensor(
        np.stack(tensor.indices, 1).astype(np.int64), tensor.values[:, None], tensor.shape
    )
    began = time.perf_counter()
    pyttb.cp_als(theirs, rank, maxiters=1, printitn=0)
    sweeps = {"pyttb": time.perf_counter() - began}
    theirs.subs = np.ascontiguousarray(theirs.subs)

    def trace(method: str, **options: Any) -> list[tuple[float, float]]:
        kernel = getattr(pygenten.MTTKRP_Method, f"Mttkrp{method}")
        *_, history = pygenten.cp_als(
            theirs, rank=rank, printitn=0, mttkrp_method=kernel, **options
        )
        return [(history[k].cum_time, 1 - history[k].fit) for k in range(history.size())]

    for method in METHODS:
        times = [seconds for seconds, _ in trace(method, maxiters=5, tol=0.0)]
        sweeps[method] = float(np.median(np.diff(times)))
    best, traces = min(METHODS, key=sweeps.__getitem__), []
    for seed in range(seeds):
        whole = [(0.0, 1.0)]
        while (spent := whole[-1][0]) < cap:
            part = trace(
                best, maxiters=10**4, tol=1e-6, maxsecs=cap - spent, seed=1000 * seed + len(whole)
            )
            whole += [(spent + seconds, error) for seconds, error in part]
        traces.append(whole)
    return Record(sweeps, traces)

"""Saving `cpd`'s best model as it goes, and resuming from it."""

import os
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpucpd.api.init import Init
from gpucpd.api.job import Job
from gpucpd.backend.arrays import epsilon
from gpucpd.backend.transfer import Host, to_host
from gpucpd.model import archive
from gpucpd.model.algebra import Factors
from gpucpd.model.result import from_arrays, to_arrays
from gpucpd.solvers.fit import MAX_ITER, STOPPED, Fit
from gpucpd.solvers.monitor import Report

# Saving may take at most one part in this many of the fit's time.
_TIME_RATIO = 10


class Saved(NamedTuple):
    factors: Factors
    searching: bool
    """Whether the fit had yet to try all its starts."""


class Checkpoint:
    """A result file that also says which problem it belongs to."""

    def __init__(self, path: str | os.PathLike[str], job: Job) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {path!r}")
        self.path, self.job = Path(path), job
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"the checkpoint's directory {self.path.parent} does not exist")
        self.due, self.searching = 0.0, True

    def resume(self) -> Saved | None:
        """The saved model, if there is one. Any other file at the path is refused."""
        self.problem = _identity(self.job)
        if not self.path.exists():
            return None
        arrays, result = archive.read(self.path, lambda arrays: (arrays, from_arrays(arrays)))
        for name, ours in self.problem.items():
            if not _agree(ours, arrays.get(f"checkpoint_{name}"), epsilon(self.job.operand.like)):
                raise ValueError(
                    f"{self.path} is not a checkpoint of this problem (it differs in {name}) and "
                    "was left alone; choose another path, or delete it to start afresh"
                )
        self.searching = bool(arrays.get("checkpoint_searching", True))
        weights, *factors = (
            a if self.job.tensor.batched else a[None] for a in (result[0], *result[1])
        )
        return Saved(self.job.start(Init(weights, factors)), self.searching)

    def observe(self, report: Report) -> None:
        self.searching = report.searching
        if (began := time.monotonic()) >= self.due:
            error = report.error[:, None]
            self.save(Fit(report.model(), error, np.full(error.shape, STOPPED)))
            self.due = began + _TIME_RATIO * (time.monotonic() - began)

    def save(self, fit: Fit) -> None:
        searching = self.searching and (fit.status >= MAX_ITER).any()
        ours = {**self.problem, "searching": np.array(searching)}
        extra = {f"checkpoint_{name}": value for name, value in ours.items()}
        archive.write(self.path, to_arrays(self.job.wrap(fit)) | extra)


def _identity(job: Job) -> dict[str, Host]:
    """What makes a problem. The data is known by a contraction with fixed vectors, one pass."""
    operand, dtype = job.operand, to_host(job.operand.like).dtype
    probes = {}
    for n, size in enumerate(operand.shape):
        wave = np.sin((np.arange(1.0, 4 * size + 1) + n) ** 2).reshape(size, 4).astype(dtype)
        probes[n] = job.place.put(np.broadcast_to(wave, (operand.members, 1, size, 4)))
    identity = {
        "shape": np.array(job.tensor.data.shape),
        "rank": np.array(job.rank),
        "type": np.array(dtype.name),
        "nonneg": np.array(job.nonneg, dtype=int),
        "fixed_modes": np.array(job.fixed, dtype=int),
        "missing_cells": np.array(job.missing),
        "norm": job.norm[:, None],
        "data": to_host(operand.contract(probes).values)[:, 0],
    }
    if job.init:
        identity |= {f"fixed_factor_{n}": np.array(job.init.factors[n]) for n in job.fixed}
    return identity


def _agree(ours: Host, theirs: Host | None, eps: float) -> bool:
    """Equal, or for floating-point numbers equal but for the order of summation."""
    if theirs is None or theirs.shape != ours.shape:
        return False
    if ours.dtype.kind not in "fc" or theirs.dtype.kind not in "fc":
        return bool(np.array_equal(ours, theirs))
    return bool(
        (np.abs(ours - theirs) <= eps**0.6 * np.abs(ours).max(axis=-1, keepdims=True)).all()
    )

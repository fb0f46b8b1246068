"""Saving `cpd`'s best model as it goes, and resuming from it."""

import math
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpucpd.api.init import Init
from gpucpd.api.job import Job
from gpucpd.api.outcome import result_of
from gpucpd.backend.arrays import epsilon
from gpucpd.backend.transfer import Host, to_host
from gpucpd.model import archive
from gpucpd.model.algebra import Factors
from gpucpd.model.result import CPResult
from gpucpd.model.schema import from_arrays, to_arrays
from gpucpd.objective.objective import Objective
from gpucpd.operands.fingerprint import fingerprint_of_weights
from gpucpd.solvers.fit import MAX_ITER, STOPPED, Fit
from gpucpd.solvers.monitor import Report

# Saving may take at most one part in this many of the fit's time.
_TIME_RATIO = 10

# Norms and errors that differ by less than this share differ by rounding.
_ROUNDING = 1e-3

_UNSTATED = {"loss": "squared", "constraints": "", "cell_weights": ""}


class Saved(NamedTuple):
    factors: Factors
    searching: bool
    """Whether the fit had yet to try all its starts."""


def checkpoint_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, not {path!r}")
    file = Path(path)
    if not file.parent.is_dir():
        raise FileNotFoundError(f"the checkpoint's directory {file.parent} does not exist")
    if file.exists() and not file.is_file():
        raise ValueError(f"checkpoint must name a file, and {file} is not one")
    return file


class Checkpoint:
    """A result file that also says which problem it belongs to. It follows the job's monitor."""

    def __init__(self, path: Path, job: Job) -> None:
        self.path, self.job = path, job
        self.problem: dict[str, Host] = {}
        self.due, self.searching, self.error_to_beat = 0.0, True, math.inf
        job.monitor.observers.insert(0, self.observe)

    def resume(self) -> Saved | None:
        """The saved model, if there is one. Any other file at the path is refused."""
        if not self.path.exists():
            self.problem = dict(_identity(self.job))
            return None
        arrays, result = self._read()
        for name, ours in _identity(self.job):
            if not _agree(name, ours, arrays.get(f"checkpoint_{name}")):
                raise self._refusal(
                    f"{self.path} is not a checkpoint of this problem: it differs in {name}"
                )
            self.problem[name] = ours
        self.error_to_beat = float(np.mean(result.rel_error))
        self.searching = bool(arrays.get("checkpoint_searching", True))
        weights, *factors = (
            a if self.job.request.tensor.batched else a[None] for a in (result[0], *result[1])
        )
        return Saved(self.job.start(Init(weights, factors)), self.searching)

    def _read(self) -> tuple[dict[str, Host], CPResult]:
        try:
            arrays, (model, record) = archive.read(self.path, lambda a: (a, from_arrays(a)))
        except ValueError as error:
            raise self._refusal(f"cannot resume from the checkpoint: {error}") from error
        if "checkpoint_data" not in arrays:
            raise self._refusal(f"{self.path} is a saved result, not a checkpoint")
        return arrays, CPResult(model, **record)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"{reason}. The file was left alone; choose another path, or delete it to start afresh"
        )

    def observe(self, report: Report) -> None:
        self.searching = report.searching
        if (began := time.monotonic()) >= self.due:
            fit = Fit.of(report.model(), report.error[:, None], STOPPED)
            self.save(fit, self.job.objective(self.job.request.rank), is_final=False)
            self.due = began + _TIME_RATIO * (time.monotonic() - began)

    def save(self, fit: Fit, objective: Objective, is_final: bool = True) -> None:
        """Write the model, unless the one that this fit resumed from may be better."""
        if objective.is_classic:
            noise = 100 * epsilon(self.job.operand.like)
            if fit.error.mean() > (1 + _ROUNDING) * self.error_to_beat + noise:
                return
        elif self.searching and self.error_to_beat < math.inf and not is_final:
            return  # the error cannot tell, and a search ends by meeting that model
        searching = self.searching and (fit.status >= MAX_ITER).any()
        ours = {**self.problem, "searching": np.array(searching)}
        extra = {f"checkpoint_{name}": value for name, value in ours.items()}
        result = result_of(self.job, fit, objective if is_final or not objective.loss else None)
        result.loss = (
            result.loss if is_final or not objective.loss else None
        )  # it would take a pass
        archive.write(self.path, to_arrays(result) | extra)


def _identity(job: Job) -> Iterator[tuple[str, Host]]:
    """What makes a problem, with what costs a pass coming last."""
    yield "shape", np.array(job.request.tensor.data.shape)
    yield "batched", np.array(job.request.tensor.batched)
    yield "rank", np.array(job.request.rank)
    yield "type", np.array(to_host(job.operand.like).dtype.name)
    yield "loss", np.array(job.request.loss.name)
    yield "constraints", np.array(" ".join(map(str, job.request.items)))
    yield "nonneg", np.array(job.request.constraints.nonneg, dtype=int)
    yield "fixed_modes", np.array(job.request.constraints.fixed, dtype=int)
    if job.request.init:
        yield from (
            (f"fixed_factor_{n}", np.array(job.request.init.factors[n]))
            for n in job.request.constraints.fixed
        )
    yield "ridge", np.array(job.request.ridge)
    for item in job.request.items:
        if item.columns is not None:
            yield f"known_columns_{item.modes[0]}", item.columns
    weighted = job.request.tensor.weights is not None
    yield "cell_weights", fingerprint_of_weights(job.operand) if weighted else np.array("")
    yield "missing_cells", np.array(min(job.missing, sys.maxsize))
    yield "data", job.fingerprint()
    # Extreme data is rescaled before the fingerprint sees it.
    yield "norm", job.norm


def _agree(name: str, ours: Host, theirs: Host | None) -> bool:
    if theirs is None:
        # A file from before there was a ridge suits any; one from before the others has none.
        return name == "ridge" or ours.tolist() == _UNSTATED.get(name)
    if theirs.shape != ours.shape:
        return False
    if name == "norm" and theirs.dtype.kind == "f":
        return bool(np.allclose(ours, theirs, rtol=_ROUNDING, atol=0))
    return bool(ours.tolist() == theirs.tolist())

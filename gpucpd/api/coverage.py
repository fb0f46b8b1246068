"""Slices of a tensor in which no cell is observed."""

from collections.abc import Iterator

import numpy as np

from gpucpd.api.job import Job
from gpucpd.backend.transfer import Host, upload
from gpucpd.model.status import warn
from gpucpd.solvers.fit import Fit


def _unobserved(job: Job) -> Iterator[tuple[int, Host]]:
    """The modes in which nothing else decides such a row, and their slices' counts."""
    constraints = job.request.constraints
    for mode, *tied in constraints.blocks(len(job.counts)) if job.counts else ():
        if not (tied or mode in constraints.shapes or job.counts[mode].all()):
            yield mode, job.counts[mode]


def check_coverage(job: Job) -> None:
    if job.counts and not job.counts[0].any():
        raise ValueError("every cell of the tensor is missing")
    for mode, counts in _unobserved(job):
        empty = np.flatnonzero((counts == 0).any(axis=0))
        listed = ", ".join(map(str, empty[:8])) + ", ..." * (len(empty) > 8)
        warn(
            f"mode {mode} has no observed cell in slice {listed}; the data says nothing about "
            "such a row of its factor, which is returned as zeros"
        )


def without_unobserved_rows(job: Job, fit: Fit) -> Fit:
    factors = list(fit.factors)
    for mode, counts in _unobserved(job):
        seen = upload((counts > 0)[:, None, :, None], factors[mode])
        factors[mode] = job.request.place.xp.where(seen, factors[mode], 0.0)
    return fit._replace(factors=factors)

"""Slices of a tensor in which no cell is observed."""

import warnings

import numpy as np

from gpucpd.api.job import Job
from gpucpd.backend.transfer import upload
from gpucpd.solvers.fit import Fit


def check_coverage(job: Job) -> None:
    if job.counts and not job.counts[0].any():
        raise ValueError("every cell of the tensor is missing")
    for mode, counts in enumerate(job.counts):
        if (
            mode not in job.request.constraints.fixed
            and (empty := np.flatnonzero((counts == 0).any(axis=0))).size
        ):
            listed = ", ".join(map(str, empty[:8])) + ", ..." * (len(empty) > 8)
            warnings.warn(
                f"mode {mode} has no observed cell in slice {listed}; the data says nothing about "
                "such a row of its factor, which is returned as zeros",
                UserWarning,
                stacklevel=3,
            )


def without_unobserved_rows(job: Job, fit: Fit) -> Fit:
    factors = list(fit.factors)
    for mode, counts in enumerate(job.counts):
        if mode not in job.request.constraints.fixed and not counts.all():
            seen = upload((counts > 0)[:, None, :, None], factors[mode])
            factors[mode] = job.request.place.xp.where(seen, factors[mode], 0.0)
    return fit._replace(factors=factors)

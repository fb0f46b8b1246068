"""gpucpd's side of a comparison: the whole default call, with its error recomputed outside."""

import warnings
from typing import Any

import numpy as np

import gpucpd
from bench.device import Device
from bench.problem import Problem
from bench.referee import Run


def run_default_cpd(problem: Problem, device: Device, seed: int = 0) -> Run:
    options: dict[str, Any] = {"seed": seed}
    if problem.mask is not None:
        options["mask"] = device.upload(problem.mask)
    if problem.nonneg:
        options["nonneg"] = True
    tensor = device.upload(problem.tensor)
    # A fit is judged by its error, whatever it says of its own convergence.
    with warnings.catch_warnings(action="ignore"):
        seconds, result = device.timed(gpucpd.cpd, tensor, problem.rank, **options)
    model = device.download_model(result)
    error, energy = problem.error(model), (np.linalg.norm(model[0]) / problem.error.norm) ** 2
    return Run(seconds, error <= problem.target, 1, [(seconds, error)], float(energy))

"""Telling whether deflation has come to rest at a least-squares optimum."""

import numpy as np

from gpucpd.backend.arrays import epsilon
from gpucpd.backend.transfer import real_dtype, to_host, upload
from gpucpd.operands.operand import Operand
from gpucpd.solvers.als import swept
from gpucpd.solvers.fit import CONVERGED, STALLED, Fit
from gpucpd.solvers.starts import random_starts

# DCPD has stalled if it comes to rest where one sweep of ALS lowers the error by this share.
_STALL_GAIN = 1e-3


def marked_if_stalled(fit: Fit, operand: Operand, tol: float, rng: np.random.Generator) -> Fit:
    """An inexact rank-1 method can stop where ALS would still gain."""
    at_rest = (fit.status == CONVERGED) & (fit.error > epsilon(operand.like) ** 0.5)
    if not at_rest.any():
        return fit
    # ALS cannot move a component that is zero, so all are nudged, by far less than the gain.
    size = (1e-2 * _STALL_GAIN * fit.error).astype(real_dtype(operand.like))
    size = upload(size[..., None, None], operand.like)
    noise = random_starts(operand, fit.factors[0].shape[-1], 1, rng)
    nudged = [factor + size * each for factor, each in zip(fit.factors, noise, strict=True)]
    probe = to_host(operand.distance(swept(operand, nudged, 1)))
    stalled = at_rest & (probe < (1 - max(_STALL_GAIN, tol)) * fit.error)
    return fit._replace(status=np.where(stalled, STALLED, fit.status))

"""Where deflation comes to rest, which need not be a least-squares optimum."""

import numpy as np

from gpucpd.backend.arrays import epsilon
from gpucpd.backend.transfer import to_host
from gpucpd.model.algebra import is_matrix
from gpucpd.operands.operand import Operand
from gpucpd.solvers.als import swept
from gpucpd.solvers.dcpd import Deflation
from gpucpd.solvers.fit import CONVERGED, STALLED, STOPPED, Fit
from gpucpd.solvers.judge import Stop
from gpucpd.solvers.loop import iterate
from gpucpd.solvers.monitor import Monitor
from gpucpd.solvers.starts import random_starts

# DCPD has stalled if it comes to rest where one sweep of ALS lowers the error by this share.
_STALL_GAIN = 1e-3


def past_ties(
    fit: Fit,
    warm: Deflation,
    operand: Operand,
    stop: Stop,
    monitor: Monitor,
    rng: np.random.Generator,
) -> Fit:
    """Try a random start for the members whose first deflation no sweep could change.

    That happens in a sparse or symmetric tensor, where singular values tie and the deflation can
    land exactly on a saddle. For a matrix or a single component it is the rule, and no fault.
    """
    rank, eps = fit.factors[0].shape[-1], epsilon(operand.like)
    if rank == 1 or is_matrix(operand.shape) or len(monitor.history) < 2 or not monitor.remaining:
        return fit
    first, second = monitor.history[:2]
    stuck = (np.abs(first**2 - second**2) <= 16 * eps) & (fit.error[:, 0] > eps**0.25)
    if not (stuck := stuck & (fit.status[:, 0] == CONVERGED)).any():
        return fit
    start = random_starts(operand, rank, 1, rng)
    other = iterate(warm, operand, start, stop, monitor, active=stuck, rival=fit)
    fit = other.where(other.error < (1 - eps**0.5) * fit.error, fit)
    return fit.with_status(STOPPED).where(stuck[:, None] & monitor.stopped, fit)


def marked_if_stalled(fit: Fit, operand: Operand, tol: float) -> Fit:
    """An inexact rank-1 method can stop where a sweep of ALS would still gain."""
    at_rest = (fit.status == CONVERGED) & (fit.error > epsilon(operand.like) ** 0.5)
    if not at_rest.any():
        return fit
    probe = to_host(operand.distance(swept(operand, fit.factors, 1)))
    stalled = at_rest & (probe < (1 - max(_STALL_GAIN, tol)) * fit.error)
    return fit._replace(status=np.where(stalled, STALLED, fit.status))

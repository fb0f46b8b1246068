"""Rank-1 approximation: THOSVD, SeROAP, CE, and the best that they and several starts find."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucpd.api import checks
from gpucpd.api.complaints import concluded
from gpucpd.api.inputs import read_tensor
from gpucpd.api.job import Job, running
from gpucpd.api.observers import Callback
from gpucpd.api.outcome import result_of
from gpucpd.api.request import Options, Request, checked
from gpucpd.backend.arrays import is_double, real
from gpucpd.backend.transfer import to_host
from gpucpd.linalg.lanczos import default_steps
from gpucpd.model.algebra import Factors, overlaps
from gpucpd.model.diagnostics import Certificate
from gpucpd.model.result import CPResult
from gpucpd.operands.operand import Operand
from gpucpd.rank1 import certificate
from gpucpd.rank1.seroap import seroap as seroap_vectors
from gpucpd.rank1.thosvd import thosvd as thosvd_vectors
from gpucpd.solvers.fit import Fit
from gpucpd.solvers.judge import Stop
from gpucpd.solvers.refine import affordable_starts, as_fit, refine

TOLERANCE, MAX_ITERATIONS = 1e-12, 1000

# What a start of CE holds on a sparse tensor, for each row of a factor.
_LANCZOS_VECTORS = 128


def thosvd(
    tensor: Any,
    *,
    batched: bool = False,
    device: str | None = None,
    memory_limit: int | str | None = None,
) -> CPResult:
    """Approximate by rank 1 with the truncated higher-order SVD.

    Each vector is the first left singular vector of an unfolding. That takes one pass for each
    mode's Gram matrix, or many for Lanczos where a mode is too long or is split across chunks,
    and one for the weight.

    Parameters
    ----------
    tensor : array
    batched, device, memory_limit
        As in `cpd`.

    Returns
    -------
    CPResult
        Of rank 1.

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> gpucpd.thosvd(np.ones((2, 3, 6))).weights.round(6)
    array([6.])
    """
    options = Options(device=device, memory_limit=memory_limit)
    return _direct(
        checked("thosvd", read_tensor(tensor, batched=batched), 1, options), thosvd_vectors
    )


def seroap(
    tensor: Any,
    *,
    batched: bool = False,
    device: str | None = None,
    memory_limit: int | str | None = None,
) -> CPResult:
    """Approximate by rank 1 with sequential rank-one approximation and projection.

    At order 3 it is never worse than `thosvd`. It needs the singular vector of the longest mode
    only, and two more passes.

    Parameters
    ----------
    tensor : array
    batched, device, memory_limit
        As in `cpd`.

    Returns
    -------
    CPResult
        Of rank 1, with the least-squares weight.

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> tensor = np.random.default_rng(0).standard_normal((3, 4, 5))
    >>> gpucpd.seroap(tensor).rel_error <= gpucpd.thosvd(tensor).rel_error
    True
    """
    options = Options(device=device, memory_limit=memory_limit)
    return _direct(
        checked("seroap", read_tensor(tensor, batched=batched), 1, options), seroap_vectors
    )


def ce(
    tensor: Any,
    *,
    init: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: checks.Seed = 0,
    batched: bool = False,
    device: str | None = None,
    memory_limit: int | str | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> CPResult:
    """Refine a rank-1 approximation of an order-3 tensor by coupled eigenproblems.

    The result is never worse than the start. Each iteration takes two passes, unless the third
    mode is longer than I₁I₂ ≤ 1024: then one pass reduces it, and the iterations take none.

    Parameters
    ----------
    tensor : array
    init : (weights, factors) or "random", optional
        A model of rank 1; by default SeROAP's.
    tol, max_iter : optional
        As in `cpd`, but by default 1e-12 and 1000 iterations.
    seed, batched, device, memory_limit, callback, progress
        As in `cpd`.

    Returns
    -------
    CPResult
        Of rank 1.

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> tensor = np.random.default_rng(0).standard_normal((3, 4, 5))
    >>> start = gpucpd.thosvd(tensor)
    >>> gpucpd.ce(tensor, init=start).rel_error <= start.rel_error
    True
    """
    options = Options(init, tol, max_iter, seed, device, memory_limit, callback, progress)
    request = checked("ce", read_tensor(tensor, batched=batched), 1, options)
    require_order_3(request.tensor.shape)
    with running(request, MAX_ITERATIONS, slices=_refinement_cells) as job:
        return concluded(job, _refined(job, starts=1))


def best_rank1(
    tensor: Any,
    *,
    n_starts: int | None = None,
    certify: bool = False,
    init: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: checks.Seed = 0,
    batched: bool = False,
    device: str | None = None,
    memory_limit: int | str | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> CPResult:
    """Look for the best rank-1 approximation, and on request bound how good it can be.

    SeROAP and random starts are refined together, by CE at order 3 and by rank-1 ALS otherwise.
    Each iteration takes two passes, shared by all the starts.

    Parameters
    ----------
    tensor : array
    n_starts : int, optional
        SeROAP's included. By default 32, or fewer if their slices would take much memory.
    certify : bool
        Also give `result.upper_bound`, a rigorous bound on the best weight λ. For a real order-3
        tensor whose two shorter modes have at most 36 cells it comes from a semidefinite
        relaxation (the extra `certify`), and otherwise from the unfoldings.
        `result.certificate.method` says which, and `.optimal` whether the result meets it.
    init : (weights, factors) or "random", optional
        Takes the place of SeROAP's start.
    tol, max_iter : optional
        As in `ce`.
    seed, batched, device, memory_limit, callback, progress
        As in `cpd`.

    Returns
    -------
    CPResult
        Of rank 1.

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> tensor = np.random.default_rng(0).standard_normal((3, 3, 3))
    >>> result = gpucpd.best_rank1(tensor, certify=True)
    >>> result.certificate.method, result.certificate.optimal
    ('relaxation', True)
    """
    options = Options(init, tol, max_iter, seed, device, memory_limit, callback, progress, n_starts)
    request = checked("best_rank1", read_tensor(tensor, batched=batched), 1, options)
    certify = checks.flag(certify, "certify")
    with running(request, MAX_ITERATIONS, slices=_refinement_cells) as job:
        shape = job.operand.shape
        cells = _refinement_cells(shape) if job.operand.is_dense else _LANCZOS_VECTORS * sum(shape)
        fit = _refined(job, request.n_starts or affordable_starts(job.operand, cells))
        return concluded(job, fit, certificate=_certificate(job, fit) if certify else None)


def require_order_3(shape: tuple[int, ...]) -> None:
    if len(shape) != 3:
        raise ValueError(
            f"CE is defined for tensors of order 3, and this one has order {len(shape)}; "
            "use best_rank1, or rank1='als' in dcpd"
        )


def rank1_cells(shape: tuple[int, ...]) -> int:
    """What SeROAP and THOSVD hold: a few contractions with one vector, and Lanczos's bases."""
    longest = max(shape)
    others = math.prod(shape) // longest
    return 4 * others + 2 * min(default_steps(min(longest, others)), others + 2) * longest


def _direct(request: Request, method: Callable[[Operand], Factors]) -> CPResult:
    with running(request, slices=rank1_cells) as job:
        return result_of(job, as_fit(job.operand, method(job.operand)))


def _refinement_cells(shape: tuple[int, ...]) -> int:
    """CE holds the slices left by contracting either of the first two modes."""
    slices = math.prod(shape) // min(shape[:2]) if len(shape) == 3 else 0
    return rank1_cells(shape) + 2 * slices


def _refined(job: Job, starts: int) -> Fit:
    method = "random" if job.request.at_random else "seroap"
    first = job.start(job.request.init) if job.request.init else method
    stop = Stop(TOLERANCE if job.request.tol is None else job.request.tol)
    return refine(job.operand, first, starts, stop, job.monitor, job.request.rng)


def _certificate(job: Job, fit: Fit) -> Certificate:
    bound, method = certificate.upper_bound(job.operand)
    weight = np.sqrt(to_host(real(overlaps(fit.factors)))[:, 0, 0, 0])
    optimal = bound <= weight * (1 + (1e-6 if is_double(job.operand.like) else 1e-4))
    if job.request.tensor.batched:
        return Certificate(bound * job.norm, method, optimal)
    return Certificate(float(bound[0] * job.norm[0]), method, bool(optimal[0]))

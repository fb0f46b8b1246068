"""The paper's decompositions by name: DCPD, ALS and CG."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpucpd.api import checks
from gpucpd.api.complaints import concluded
from gpucpd.api.inputs import read_tensor
from gpucpd.api.job import Job, running
from gpucpd.api.observers import Callback
from gpucpd.api.own_rank1 import own_rank1
from gpucpd.api.rank1 import rank1_cells, require_order_3
from gpucpd.api.request import Options, checked
from gpucpd.backend.transfer import real_dtype, to_host
from gpucpd.model.algebra import Factors
from gpucpd.model.diagnostics import Diagnostics
from gpucpd.model.result import CPResult
from gpucpd.operands.operand import Operand
from gpucpd.solvers.als import ALS, swept
from gpucpd.solvers.angles import RecordingAngles
from gpucpd.solvers.cg import ConjugateGradient
from gpucpd.solvers.dcpd import BUILT_IN, Deflation, by_function, zero_model
from gpucpd.solvers.fit import Fit
from gpucpd.solvers.judge import Stop
from gpucpd.solvers.loop import Solver, iterate
from gpucpd.solvers.stall import marked_if_stalled
from gpucpd.solvers.starts import random_starts

TOLERANCE, MAX_ITERATIONS = 1e-8, 1000

# Sweeps of ALS that bring CG's default start to the tensor's scale and span.
_WARM_UP_SWEEPS = 3


def dcpd(
    tensor: Any,
    rank: int,
    *,
    rank1: str | Callable[[Any], Any] = "seroap",
    diagnostics: bool = False,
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
    """Decompose by iterated deflation (da Silva, Comon and de Almeida, arXiv:1508.05273).

    In each sweep every component becomes a rank-1 approximation of the tensor less the others.
    That residual is never formed. A sweep takes 2 passes with "ce" and 2R with the other named
    methods, and a fit takes many sweeps: on a file or a cluster prefer `cpd`.

    Parameters
    ----------
    tensor : array
    rank : int
    rank1 : {"seroap", "thosvd", "ce", "als"} or function
        The rank-1 method. "ce" (order 3) and "als" take one iteration from the old component,
        after a first deflation by SeROAP, and never raise the error. A function is given the
        residual as a dense array, and returns its approximation as a dense array or as a pair
        `(weights, factors)`; with `batched` it is given the whole stack.
    diagnostics : bool
        Put the paper's convergence analysis in `result.diagnostics`: `angles`, `contractions`,
        `cone_angle` and `cone_probability(beta)`. It costs two more passes a sweep.
    init : (weights, factors) or "random", optional
        By default the first sweep deflates the tensor itself.
    tol, max_iter : optional
        As in `cpd`, but by default 1e-8 and 1000 sweeps.
    seed, batched, device, memory_limit, callback, progress
        As in `cpd`.

    Returns
    -------
    CPResult
        The best sweep's model. Its status is `STALLED`, with a `ConvergenceWarning`, if 50
        sweeps bring no new best or come to rest where a sweep of ALS would still gain 0.1%.

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, 8, 2)))
    >>> result = gpucpd.dcpd(tensor, 2, rank1="ce", diagnostics=True)
    >>> result.rel_error < 1e-10, bool(result.diagnostics.contractions[0] < 1)
    (True, True)
    """
    options = Options(init, tol, max_iter, seed, device, memory_limit, callback, progress)
    cells = read_tensor(tensor, batched=batched, dense_for="a rank1 function" * callable(rank1))
    request = checked("dcpd", cells, rank, options)
    shape, cold = request.tensor.shape, init is None
    _check_rank1(rank1, shape)
    diagnostics = checks.flag(diagnostics, "diagnostics")

    def slices(shape: tuple[int, ...]) -> int:
        cells = math.prod(shape)
        coupled = request.rank * cells // sorted(shape)[1] if rank1 == "ce" else 0
        return 3 * cells if callable(rank1) else rank1_cells(shape) + coupled

    with running(request, MAX_ITERATIONS, slices=slices) as job:
        operand, deflation = job.operand, _deflation(job, rank1, cold)
        recorder = RecordingAngles(deflation) if diagnostics else None
        start = zero_model(operand, request.rank) if cold else _start(job)
        fit = _fitted(job, recorder or deflation, start)
        fit = marked_if_stalled(fit, operand, request.tol or 0, request.rng)
        return concluded(job, fit, diagnostics=_diagnostics(job, recorder) if recorder else None)


def als(
    tensor: Any,
    rank: int,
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
    """Decompose by alternating least squares.

    A sweep updates every mode in order and takes two passes, or 1.5 at order 3 in memory. A fit
    takes many sweeps: on a file or a cluster prefer `cpd`.

    Parameters
    ----------
    tensor : array
    rank : int
    init : (weights, factors) or "random", optional
        By default random.
    tol, max_iter : optional
        As in `cpd`, but by default 1e-8 and 1000 sweeps.
    seed, batched, device, memory_limit, callback, progress
        As in `cpd`.

    Returns
    -------
    CPResult

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, 8, 2)))
    >>> gpucpd.als(tensor, 2, tol=0, max_iter=5).history.shape
    (5,)
    """
    options = Options(init, tol, max_iter, seed, device, memory_limit, callback, progress)
    request = checked("als", read_tensor(tensor, batched=batched), rank, options)
    with running(request, MAX_ITERATIONS) as job:
        return concluded(job, _fitted(job, ALS.by_sweeps(job.operand, request.rank), _start(job)))


def cg(
    tensor: Any,
    rank: int,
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
    """Decompose by Polak-Ribière conjugate gradient with the enhanced line search.

    Along a direction the squared error is a polynomial of degree 2N, and the step is its global
    minimiser. An iteration takes two passes, and a fit takes many iterations: on a file or a
    cluster prefer `cpd`.

    Parameters
    ----------
    tensor : array
    rank : int
    init : (weights, factors) or "random", optional
        By default a random model, brought to the tensor's scale and span by three sweeps of ALS.
        "random" leaves those out.
    tol, max_iter : optional
        As in `cpd`, but by default 1e-8 and 1000 iterations.
    seed, batched, device, memory_limit, callback, progress
        As in `cpd`.

    Returns
    -------
    CPResult

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, 8, 2)))
    >>> gpucpd.cg(tensor, 2).rel_error < 1e-10
    True
    """
    options = Options(init, tol, max_iter, seed, device, memory_limit, callback, progress)
    request = checked("cg", read_tensor(tensor, batched=batched), rank, options)
    with running(request, MAX_ITERATIONS) as job:
        start = swept(job.operand, _start(job), _WARM_UP_SWEEPS) if init is None else _start(job)
        return concluded(job, _fitted(job, ConjugateGradient(), start))


def _fitted(job: Job, solver: Solver[Operand, Any], start: Factors) -> Fit:
    stop = Stop(TOLERANCE if job.request.tol is None else job.request.tol)
    return iterate(solver, job.operand, start, stop, job.monitor)


def _start(job: Job) -> Factors:
    if init := job.request.init:
        return job.start(init)
    return random_starts(job.operand, job.request.rank, 1, job.request.rng)


def _deflation(job: Job, rank1: Any, cold: bool) -> Deflation:
    if callable(rank1):
        deflation = Deflation(by_function(partial(own_rank1, rank1, job)), cold)
        deflation.separable = False
        return deflation
    return BUILT_IN[rank1](cold)


def _check_rank1(rank1: Any, shape: tuple[int, ...]) -> None:
    if callable(rank1):
        return
    if not isinstance(rank1, str) or rank1 not in BUILT_IN:
        kind = ValueError if isinstance(rank1, str) else TypeError
        raise kind(f"rank1 must be one of {', '.join(BUILT_IN)} or a function, not {rank1!r}")
    if rank1 == "ce":
        require_order_3(shape)


def _diagnostics(job: Job, recorder: RecordingAngles) -> Diagnostics:
    errors = np.array(job.monitor.history, dtype=real_dtype(job.operand.like))
    cosines = np.empty((0, job.request.rank, job.request.tensor.members))
    if recorder.cosines:
        cosines = to_host(job.request.place.xp.stack(recorder.cosines))[:, :, 0].mT
    angles = np.arccos(np.minimum(cosines, 1))
    ended = ~np.array(job.monitor.took_part)
    errors, angles = np.where(ended, np.nan, errors), np.where(ended[1:, None], np.nan, angles)
    if job.request.tensor.batched:
        return Diagnostics(angles, errors)
    return Diagnostics(angles[..., 0], errors[:, 0])

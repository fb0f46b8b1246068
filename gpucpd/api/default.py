"""`cpd`, the front door."""

import os
from collections.abc import Iterable
from typing import Any

from gpucpd.api import checks
from gpucpd.api.checkpoint import Checkpoint, Saved, checkpoint_path
from gpucpd.api.complaints import concluded
from gpucpd.api.coverage import check_coverage, without_unobserved_rows
from gpucpd.api.job import Job, running
from gpucpd.api.observers import Callback
from gpucpd.api.request import Options, Terms, checked, read_for
from gpucpd.api.validation import validated_ridge
from gpucpd.model.result import CPResult
from gpucpd.strategy.stages import solve
from gpucpd.strategy.task import Task
from gpucpd.strategy.thresholds import MAX_ITERATIONS


def cpd(
    tensor: Any,
    rank: int,
    *,
    mask: Any = None,
    nonneg: bool | Iterable[int] = False,
    fixed_modes: Iterable[int] = (),
    init: Any = None,
    n_starts: int | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: checks.Seed = 0,
    batched: bool = False,
    device: str | None = None,
    memory_limit: int | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    ridge: float | str = "auto",
    loss: str = "squared",
    cell_weights: Any = None,
    constraints: Iterable[Any] = (),
) -> CPResult:
    """Fit the best CP model of a given rank, with nothing to tune.

    Data that is low-rank plus noise is compressed, deflated and fitted by Gauss-Newton, in about
    five passes. Other data is fitted by accelerated sweeps under a fading ridge, which keeps its
    components from growing without bound.

    Parameters
    ----------
    tensor : array
        Of order 2 or more, real or complex. A NumPy, CuPy, PyTorch, JAX, xarray or Dask array, or a
        tensor of pyttb's; a `numpy.memmap`, h5py dataset or Zarr array, which is read in blocks; or
        what `load` gives. Or a sparse tensor of SciPy, `sparse`, PyTorch or pyttb.
    rank : int
        The number of components.
    mask : array of bool or "stored", optional
        True where a cell is observed. NaN and the masked cells of `numpy.ma` are missing too.
        With "stored", the unlisted cells of a sparse tensor are missing, and not zeros.
    nonneg : bool or iterable of int
        Keep all factors non-negative, or those of the modes listed.
    fixed_modes : iterable of int
        Modes whose factors are taken from `init` and returned unchanged.
    init : (weights, factors) or "random", optional
        A model to refine on the whole tensor, with no search beyond `n_starts`; its weights or any
        factor may be None. "random" keeps the search, but starts it at random.
    n_starts : int, optional
        The least number of starts, which share their passes. By default there are as many as
        are cheap.
    tol : float, optional
        Stop when an iteration changes the error by less than `tol` times the error. The default
        is from 1e-8 to 1e-4, by the kind of data. With 0, exactly `max_iter` iterations run.
    max_iter : int, optional
        The most iterations, over all stages; by default 2000.
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
        None draws fresh entropy.
    batched : bool
        Axis 0 indexes independent tensors, which are fitted together.
    device : {"cpu", "cuda", "cuda:N", "auto"}, optional
        Where a host tensor is worked on. By default the work stays where the tensor is.
    memory_limit : int or str, optional
        Working memory beyond the input, as bytes or text such as "2GB".
    checkpoint : path, optional
        A file to save the best model to during the fit, and to resume from if it exists.
    callback : function, optional
        Given an object with `iteration` and `rel_error` after each iteration. Returning a true
        value stops the fit.
    progress : bool
        Show a progress bar on standard error.
    ridge : float, "auto" or "validate"
        The λ in ‖T − model‖² / s + λ Σ weights², where s is the observed share of the cells.
        It has no unit, and 0 is plain least squares. With "auto", complete data whose
        least-squares optimum has moderate weights gets that, and other data keeps a slight ridge.
        "validate" chooses the λ that best predicts held-out cells, at the cost of several fits.
    loss : {"squared", "robust", "poisson", "bernoulli"}
        "robust" all but ignores cells far from the model, such as spikes and scatter. "poisson" is
        for counts, and "bernoulli" for 0 and 1, with the model as the odds. These two make every
        factor non-negative.
    cell_weights : array, optional
        Multiplies each cell's loss. It broadcasts to the tensor, and 0 makes a cell missing.
    constraints : list
        From `gpucpd.constraints`, such as ``[Unimodal(1), Smooth("time", 0.1)]``.

    Returns
    -------
    CPResult

    Warns
    -----
    ConvergenceWarning
        If the iterations run out.
    DegeneracyWarning
        If components cancel one another, or lie mostly in the gaps.

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.einsum("ir,jr,kr->ijk", *(rng.random((n, 3)) for n in (30, 40, 50)))
    >>> gpucpd.cpd(tensor, 3).rel_error < 1e-10
    True
    >>> weights, factors = gpucpd.cpd(tensor, 3, mask=rng.random(tensor.shape) < 0.5, nonneg=True)
    >>> factors[2].shape
    (50, 3)
    """
    options = Options(init, tol, max_iter, seed, device, memory_limit, callback, progress, n_starts)
    terms = Terms(nonneg, fixed_modes, ridge, loss, constraints, cell_weights)
    request = checked("cpd", read_for(terms, tensor, mask, batched), rank, options, terms)
    path = None if checkpoint is None else checkpoint_path(checkpoint)
    with running(request, MAX_ITERATIONS, gaps=True) as job:
        check_coverage(job)
        file = Checkpoint(path, job) if path else None
        fit, objective = solve(_task(job, file.resume() if file else None))
        fit = without_unobserved_rows(job, fit)
        if file:
            file.save(fit, objective)
        return concluded(job, fit, objective)


def _task(job: Job, saved: Saved | None) -> Task:
    request, start, earlier = job.request, None, None
    if saved and not saved.searching:
        start = saved.factors
    elif request.init:
        start = job.start(request.init)
    elif saved:
        earlier = saved.factors
    validated = validated_ridge(job, request.rank) if request.ridge == "validate" else None
    return Task(
        job.objective(request.rank, validated),
        job.monitor,
        request.rng,
        job.allowance,
        request.tol,
        request.n_starts,
        start,
        request.at_random,
        earlier,
    )

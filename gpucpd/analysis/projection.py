"""Scoring new samples against a model."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gpucpd.analysis.fitted import inherited, placed, setting_of, with_scale_of
from gpucpd.analysis.models import one_model
from gpucpd.analysis.residuals import squared_residuals
from gpucpd.api import checks
from gpucpd.api.constraint_list import combined, read_items
from gpucpd.api.coverage import check_coverage
from gpucpd.api.init import column_norms
from gpucpd.api.inputs import Tensor
from gpucpd.api.job import running
from gpucpd.api.label_matching import by_label, model_modes
from gpucpd.api.outcome import measures_of
from gpucpd.api.request import Options, Request, Terms, checked, read_for
from gpucpd.backend.transfer import Host, to_host
from gpucpd.constraints import Simplex
from gpucpd.model.algebra import absorb
from gpucpd.model.labels import Labels
from gpucpd.model.result import CPResult
from gpucpd.model.status import ConvergenceWarning, warn
from gpucpd.solvers.fit import STATUSES
from gpucpd.strategy.scoring import scored
from gpucpd.strategy.thresholds import MAX_ITERATIONS


def project(
    result: Any,
    tensor: Any,
    *,
    mode: int | str = 0,
    mask: Any = None,
    nonneg: bool | Iterable[int] | None = None,
    ridge: float | None = None,
    loss: str | None = None,
    cell_weights: Any = None,
    constraints: Iterable[Any] | None = None,
    device: str | None = None,
    memory_limit: int | str | None = None,
) -> CPResult:
    """Score new samples against a model, whose weights and other factors stay as they are.

    Where both have labels, the other modes and their slices are matched by them. The tensor may
    lack some of the model's slices, or have them in another order.

    Parameters
    ----------
    result : CPResult or (weights, factors)
        One model, ours or TensorLy's.
    tensor : array
        Anything that `cpd` takes, but not a stack, with any number of samples along `mode`.
    mode : int or str
        The model's mode of samples, by number or name.
    nonneg, ridge, loss, constraints
        As in `cpd`, for the new scores. By default they are the model's own, of whose constraints
        only a `Simplex` carries over. A robust loss keeps the model's scale.
    mask, cell_weights, device, memory_limit
        As in `cpd`.

    Returns
    -------
    CPResult
        `factors[mode]` holds the scores, on the scale of the model's own: projecting the tensor
        that was fitted returns its factor. `residual` has each sample's sum of squared residuals.

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> tensor = np.einsum("ir,jr,kr->ijk", *np.random.default_rng(0).random((3, 8, 2)))
    >>> model = gpucpd.cpd(tensor, 2, nonneg=True)
    >>> new = gpucpd.project(model, 3 * tensor[:1])
    >>> np.allclose(new.factors[0], 3 * model.factors[0][:1])
    True
    """
    (weights, factors), labels = one_model(result, "the model"), getattr(result, "labels", None)
    terms = inherited(Terms(nonneg, (), ridge, loss, (), cell_weights), result)
    cells = read_for(terms, tensor, mask)
    if len(cells.shape) != len(factors):
        raise ValueError(
            f"the model has {len(factors)} modes and the tensor has shape {cells.shape}; "
            "even one sample needs an axis of samples"
        )
    mode = checks.mode(mode, len(factors), labels or cells.labels, "mode")
    own = model_modes(labels, cells.labels) if labels else list(range(len(factors)))
    at, given = own.index(mode), _matched(factors, labels, cells, own, mode)
    if constraints is None:
        constraints = [Simplex(at)] * (f"simplex:{mode}" in setting_of(result).constraints)
    terms = terms._replace(nonneg=[at] * _is_bounded(terms.nonneg, mode, len(own)))
    options = Options((None, given), device=device, memory_limit=memory_limit)
    request = _request(cells, at, len(weights), options, terms, constraints)

    with running(request, MAX_ITERATIONS, gaps=True, keeps_slices=True, by_rows=True) as job:
        check_coverage(job)
        known = _carrying(weights / (job.norm[0] or 1), given, at, cells.shape[at])
        objective = job.objective(len(weights))
        scaled = with_scale_of(result, objective, job)
        fit, objective = scored(scaled or objective, placed(job, known), job.monitor, bool(scaled))
        residual = squared_residuals(job.operand, fit.factors, at) * job.norm[0] ** 2
        measures = measures_of(job, fit, objective)

    scores, others = to_host(fit.factors[at])[0, 0], factors[mode - 1]
    dtype = np.result_type(others, np.complex64 if np.iscomplexobj(scores) else np.float32)
    model = [scores.astype(dtype) if n == mode else f.copy() for n, f in enumerate(factors)]
    fixed = tuple(n for n in range(len(own)) if n != mode)
    measures["_setting"] = measures["_setting"]._replace(
        nonneg=(mode,) * (at in request.constraints.nonneg),
        fixed=fixed,
        constraints=tuple(str(item._replace(modes=(mode,))) for item in request.items),
    )
    projected = CPResult(
        (cells.home.put(weights.copy()), list(map(cells.home.put, model))),
        **measures,
        residual=residual,
        history=np.array(job.monitor.history or [fit.error[:, 0]])[:, 0],
        member_status=(STATUSES[fit.status[0, 0]],),
        labels=_labels(labels, cells.labels, mode, at),
        _usage=job.usage,
    )
    if not projected.converged:
        warn(f"project did not converge within {MAX_ITERATIONS} iterations", ConvergenceWarning)
    return projected


def _matched(
    factors: list[Host], labels: Labels | None, cells: Tensor, own: list[int], mode: int
) -> list[Host | None]:
    """The model's other factors, with the tensor's modes and slices."""
    known: list[Host | None] = [None if n == mode else f for n, f in enumerate(factors)]
    given = by_label(known, labels, cells.labels, range(len(own))) if labels else known
    for size, factor, n in zip(cells.shape, given, own, strict=True):
        if factor is not None and len(factor) != size:
            raise ValueError(
                f"the model has shape {tuple(map(len, factors))} and the tensor {cells.shape}; "
                f"they may differ in mode {mode}, of the samples, but do in mode {n}"
            )
    return given


def _carrying(weights: Host, given: list[Host | None], at: int, samples: int) -> list[Host]:
    """The other modes take all the scale, so that the unknowns are the very scores."""
    known = [np.zeros((samples, len(weights))) if factor is None else factor for factor in given]
    lengths = [np.where((norms := column_norms(f)) > 0, norms, 1) for f in known]
    units = [factor / length for factor, length in zip(known, lengths, strict=True)]
    return absorb(weights * np.prod(lengths, axis=0), units, (at - 1) % len(units))


def _is_bounded(nonneg: Any, mode: int, order: int) -> bool:
    if isinstance(nonneg, bool | np.bool_):
        return bool(nonneg)
    return mode in checks.modes(nonneg, order, "nonneg")


def _request(
    cells: Tensor, at: int, rank: int, options: Options, terms: Terms, constraints: Any
) -> Request:
    """A fit would refuse a simplex with no mode to carry the sizes, so constraints come after."""
    fixed = [n for n in range(len(cells.shape)) if n != at]
    request = checked("project", cells, rank, options, terms._replace(fixed_modes=fixed))
    items = read_items(constraints, cells, rank)
    if any(item.kind == "known" for item in items):
        raise ValueError("Known columns have no meaning for the scores of new samples")
    return replace(request, constraints=combined(items, request.constraints, cells), items=items)


def _labels(model: Labels | None, tensor: Labels | None, mode: int, at: int) -> Labels | None:
    if not model:
        return tensor
    samples = tensor.coords[at] if tensor else None
    return Labels(
        model.dims, tuple(samples if n == mode else c for n, c in enumerate(model.coords))
    )

"""From a fit of the operand to the caller's result."""

from typing import Any

import numpy as np

from gpucpd.api.init import column_norms
from gpucpd.api.job import Job
from gpucpd.api.shaped_form import shaped_form
from gpucpd.backend.arrays import contiguous
from gpucpd.backend.transfer import Host, numpy_dtype, real_dtype, to_host
from gpucpd.model.normal_form import normal_form
from gpucpd.model.result import CPResult
from gpucpd.model.setting import Setting
from gpucpd.objective.losses import Robust
from gpucpd.objective.objective import Objective
from gpucpd.solvers.fit import STATUSES, Fit


def result_of(job: Job, fit: Fit, objective: Objective | None = None, **record: Any) -> CPResult:
    """A fit with one start, in normal form and in the caller's units and place."""
    tensor, place = job.request.tensor, job.request.place
    constraints, model = job.request.constraints, [factor[:, 0, ...] for factor in fit.factors]
    if constraints.is_shaped:
        weights, factors = shaped_form(list(map(to_host, model)), constraints)
        weights, *factors = map(place.put, (weights, *factors))
    else:
        weights, factors = normal_form(model, nonneg=constraints.nonneg, fixed=constraints.fixed)
    units = np.broadcast_to(job.norm[:, None], weights.shape)
    for n in constraints.fixed:
        given = _fixed_factor(job, n)
        lengths = column_norms(given)
        units = units / np.where(lengths > 0, lengths, 1)
        factors[n] = place.put(given)
    real_type = real_dtype(job.operand.like)
    if not (units < np.finfo(real_type).max).all():
        raise ValueError(f"the weights overflow {real_type}; scale the fixed factors up")
    weights = weights * place.put(units.astype(real_type))

    for n, rows in job.kept.items():
        whole = np.zeros((1, tensor.shape[n], weights.shape[-1]), numpy_dtype(factors[n]))
        whole[:, rows] = to_host(factors[n])
        factors[n] = whole

    def for_caller(array: Any) -> Any:
        return tensor.home.put(contiguous(array if tensor.batched else array[0, ...]))

    history = np.array(job.monitor.history or [fit.error[:, 0]])
    return CPResult(
        (for_caller(weights), [for_caller(factor) for factor in factors]),
        **measures_of(job, fit, objective),
        history=history if tensor.batched else history[:, 0],
        member_status=tuple(STATUSES[code] for code in fit.status[:, 0]),
        labels=tensor.labels,
        _usage=job.usage,
        **record,
    )


def measures_of(job: Job, fit: Fit, objective: Objective | None) -> dict[str, Any]:
    """What a result says of its fit. A loss takes a pass."""
    request, norm, loss = job.request, job.norm[:, None], objective and objective.loss
    misfit = objective.misfit_of(fit.factors, fit.error) if objective else fit.error
    values = {
        "rel_error": fit.error,
        "ridge": objective.ridge.at(misfit) if objective else 0 * norm,
        "loss": loss.reported(misfit, norm) if loss else (misfit * norm) ** 2,
    }
    if isinstance(loss, Robust):
        values |= {"discounted": loss.discounted(job.operand, fit.factors)}
        values |= {"scale": loss.scale * norm}
    record = {
        name: each[:, 0].copy() if request.tensor.batched else each.item()
        for name, each in values.items()
    }
    items, scale = tuple(map(str, request.items)), record.pop("scale", 0.0)
    nonneg, fixed = request.constraints.nonneg, request.constraints.fixed
    return record | {"_setting": Setting(request.loss.name, nonneg, fixed, items, scale)}


def _fixed_factor(job: Job, mode: int) -> Host:
    assert job.request.init is not None
    return np.array(job.request.init.factors[mode], dtype=to_host(job.operand.like).dtype)

"""A model beside a tensor that it is to be judged on."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpucpd.analysis.models import one_model, unit_model
from gpucpd.api import checks
from gpucpd.api.constraint_list import from_text
from gpucpd.api.job import Job, running
from gpucpd.api.label_matching import by_label
from gpucpd.api.request import Options, Terms, checked, read_for
from gpucpd.backend.transfer import Host, numpy_dtype
from gpucpd.model.algebra import Factors
from gpucpd.model.setting import Setting
from gpucpd.objective.losses import LOSSES, Robust
from gpucpd.objective.objective import Objective


class Fitted(NamedTuple):
    job: Job
    objective: Objective
    model: Factors
    """At the operand's scale, with its weights in a mode that may move."""


def setting_of(model: Any) -> Setting:
    return getattr(model, "_setting", Setting())


def inherited(terms: Terms, model: Any) -> Terms:
    """With those that are None as the model was fitted."""
    setting, (_, factors) = setting_of(model), one_model(model, "the model")
    if isinstance(terms.ridge, str) and terms.ridge == "validate":
        raise ValueError("ridge='validate' is for a fit; leave it out, and the model's own is used")
    own = {
        "nonneg": setting.nonneg,
        "fixed_modes": setting.fixed,
        "ridge": float(getattr(model, "ridge", 0.0)),
        "loss": setting.loss,
        "constraints": list(from_text(setting.constraints, factors)),
    }
    terms = terms._replace(**{name: own[name] for name in own if getattr(terms, name) is None})
    is_for_counts = LOSSES[checks.choice(terms.loss, "loss", LOSSES)].is_for_counts
    if is_for_counts and any((factor.real < 0).any() for factor in factors):
        raise ValueError(f"loss={terms.loss!r} needs a non-negative model; fit it with that loss")
    return terms


def with_scale_of(model: Any, objective: Objective, job: Job) -> Objective | None:
    """A robust objective with the model's own scale, if it has one."""
    if not (isinstance(objective.loss, Robust) and (scale := setting_of(model).scale)):
        return None
    scale = np.full((1, 1), scale / (job.norm[0] or 1))
    return replace(objective, loss=replace(objective.loss, scale=scale))


@contextmanager
def fitted(
    name: str, tensor: Any, result: Any, mask: Any, options: Options, terms: Terms
) -> Iterator[Fitted]:
    terms, given = inherited(terms, result), one_model(result, "the model")
    cells, shape = read_for(terms, tensor, mask), tuple(map(len, given[1]))
    if shape != cells.shape:
        raise ValueError(f"the model has shape {shape} and the tensor {cells.shape}")
    if labels := getattr(result, "labels", None):
        matched = by_label(given[1], labels, cells.labels, range(len(shape)))
        if not all(np.array_equal(a, b) for a, b in zip(matched, given[1], strict=True)):  # type: ignore[arg-type]
            raise ValueError(
                "the tensor has the model's labels in another order; give it as it was fitted"
            )
    if any(map(np.iscomplexobj, (given[0], *given[1]))) and numpy_dtype(cells.data).kind != "c":
        raise TypeError("the model is complex but the tensor is real; make it complex too")
    request = checked(name, cells, len(given[0]), options._replace(init=given), terms)
    with running(request, gaps=True, keeps_slices=True) as job:
        model, objective = placed(job, _factors(job, result)), job.objective(request.rank)
        yield Fitted(job, with_scale_of(result, objective, job) or objective.rescaled(model), model)


def _factors(job: Job, result: Any) -> list[Host]:
    constraints, (weights, factors) = job.request.constraints, unit_model(result, "the model")
    for n in filter(constraints.is_simplex, range(len(factors))):
        lengths = np.linalg.norm(one_model(result, "the model")[1][n], axis=0)
        weights, factors[n] = weights / np.where(lengths > 0, lengths, 1), factors[n] * lengths
    blocks = constraints.blocks(len(factors))
    carriers = next(block for block in blocks if not constraints.is_simplex(block[0]))
    for n in carriers:
        factors[n] = factors[n] * np.abs(weights / (job.norm[0] or 1)) ** (1 / len(carriers))
    factors[carriers[-1]] = factors[carriers[-1]] * np.sign(weights)
    return factors


def placed(job: Job, factors: list[Host]) -> Factors:
    dtype = numpy_dtype(job.operand.like)
    return [job.request.place.put(factor.astype(dtype)[None, None]) for factor in factors]

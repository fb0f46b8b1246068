"""Standard errors of a model's weights and factors."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpucpd.analysis import linearised
from gpucpd.analysis.fitted import Fitted, fitted
from gpucpd.analysis.jackknife import jackknifed
from gpucpd.analysis.models import one_model, unit_model
from gpucpd.analysis.residuals import observed_cells, squared_residuals
from gpucpd.analysis.spread import Spread
from gpucpd.api import checks
from gpucpd.api.init import column_norms
from gpucpd.api.request import Options, Terms
from gpucpd.backend.arrays import epsilon, is_complex
from gpucpd.backend.transfer import Host
from gpucpd.model.algebra import absorb
from gpucpd.model.degeneracy import is_degenerate
from gpucpd.model.status import warn
from gpucpd.operands.couplings import couplings

_OTHER_METHOD = "use method='jackknife'"


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What `uncertainty` returns: standard errors, in the shapes of the model's own arrays."""

    weights: Host
    factors: list[Host]


def uncertainty(
    tensor: Any,
    result: Any,
    *,
    method: str = "linear",
    mode: int | str = 0,
    mask: Any = None,
    nonneg: bool | Iterable[int] | None = None,
    ridge: float | None = None,
    loss: str | None = None,
    cell_weights: Any = None,
    constraints: Iterable[Any] | None = None,
    device: str | None = None,
    memory_limit: int | str | None = None,
) -> Uncertainty:
    """Give the standard errors of a model's weights and factors.

    The true value lies within 1.96 of them of the fitted one, 95 times in 100. They are for columns
    of a fixed length, and for this rank, and say nothing of whether the model is the right one.

    Parameters
    ----------
    tensor : array
        The one that was fitted: anything that `cpd` takes, but not a stack.
    result : CPResult or (weights, factors)
    method : {"linear", "jackknife"}
        "linear" inverts the Gauss-Newton matrix. It holds for real least squares with independent
        noise of one variance, or of variances inverse to `cell_weights`. "jackknife" refits without
        each sample in turn, and holds also for bounds, constraints and other losses.
    mode : int or str
        The jackknife's mode of samples. More than 100 are left out in 100 groups.
    nonneg, ridge, loss, constraints
        As in `cpd`. By default they are those that the model was fitted with.
    mask, cell_weights, device, memory_limit
        As in `cpd`.

    Returns
    -------
    Uncertainty
        `weights` and `factors`, as NumPy arrays. A fixed factor has zeros, and a row with no
        observed cell has infinities. `plot_components` draws them.

    Warns
    -----
    UserWarning
        If linear errors do not hold: at an active bound or another constraint, under another loss,
        or where components cancel or are not unique.

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, 30, 2)))
    >>> tensor += 0.1 * rng.standard_normal(tensor.shape)
    >>> gpucpd.uncertainty(tensor, gpucpd.cpd(tensor, 2)).weights.round(1)
    array([0.1, 0.1])
    """
    method = checks.choice(method, "method", ["linear", "jackknife"])
    options = Options(device=device, memory_limit=memory_limit)
    terms = Terms(nonneg, None, ridge, loss, constraints, cell_weights)
    with fitted("uncertainty", tensor, result, mask, options, terms) as both:
        job, (weights, units) = both.job, unit_model(result, "the model")
        mode = checks.mode(mode, len(units), job.request.tensor.labels, "mode")
        weights = weights / (job.norm[0] or 1)
        if method == "jackknife":
            carrier, spreads = mode, jackknifed(both, units, mode)
        else:
            carrier, spreads = _linear(both, weights, units)
        return _standard_errors(both, result, spreads, carrier)


def _linear(both: Fitted, weights: Host, units: list[Host]) -> tuple[int, dict[int, Spread]]:
    job, operand, rank = both.job, both.job.operand, len(weights)
    if is_complex(operand.like):
        raise ValueError(f"linear errors are for real tensors; {_OTHER_METHOD}")
    moving = job.request.constraints.moving(len(units))
    carrier = max(moving, key=operand.shape.__getitem__)
    cells = observed_cells(job, carrier).sum()
    if (freedom := cells - rank * (sum(operand.shape[n] - 1 for n in moving) + 1)) < 1:
        raise ValueError("the model has as many unknowns as cells, so nothing tells the noise")
    factors, weighted = absorb(weights, units, carrier), job.request.tensor.weights is not None
    if operand.has_gaps or weighted:
        meeting = partial(couplings, operand, factors, weighted)
        spreads, is_singular = linearised.of_any(factors, moving, carrier, meeting)
    else:
        spreads, is_singular = linearised.of_complete(factors, moving, carrier)
    if reason := _why_not_linear(both, units, is_singular):
        warn(f"linear standard errors do not hold, since {reason}; {_OTHER_METHOD}")
    noise = squared_residuals(operand, both.model, carrier).sum() / freedom
    return carrier, {
        n: Spread(noise * own, noise**0.5 * shared, noise * beside)
        for n, (own, shared, beside) in spreads.items()
    }


def _why_not_linear(both: Fitted, units: list[Host], is_singular: bool) -> str:
    request, zero = both.job.request, epsilon(both.job.operand.like) ** 0.5
    if request.loss.name != "squared":
        return f"they are those of least squares, and the loss is {request.loss.name}"
    if request.constraints.is_shaped:
        return f"they know nothing of the constraint {request.items[0].name}"
    seen = [observed_cells(both.job, n) > 0 for n in range(len(units))]
    if count := sum(int((units[n][seen[n]] <= zero).sum()) for n in request.constraints.nonneg):
        return f"{count} entries of the factors are at their bound of zero"
    if is_degenerate(both.model, held=both.objective.ridge.fixed[:, 0] > 0)[0]:
        return "the fit is degenerate, with components that cancel"
    return "the components are not unique" * is_singular


def _standard_errors(
    both: Fitted, result: Any, spreads: dict[int, Spread], carrier: int
) -> Uncertainty:
    """From the unit columns and the operand's scale to the model's own."""
    job, (sizes, units) = both.job, unit_model(result, "the model")
    lengths = [column_norms(factor) for factor in one_model(result, "the model")[1]]
    errors = [np.zeros(unit.shape) for unit in units]
    for n, spread in spreads.items():
        errors[n] = np.sqrt(spread.across(units[n])) * lengths[n]
    weights = np.sqrt(spreads[carrier].along(units[carrier])) * job.norm[0] / np.prod(lengths, 0)
    errors[carrier] *= job.norm[0] / np.abs(sizes)
    if getattr(result, "residual", None) is not None:  # scores, whose weights and scale are given
        own, shared, beside = spreads[carrier]
        deviations = np.sqrt(own + (np.abs(shared) ** 2).sum(axis=2) + beside)
        errors[carrier], weights = (
            deviations * lengths[carrier] * job.norm[0] / np.abs(sizes),
            0 * weights,
        )
    for n in spreads:
        errors[n][observed_cells(job, n) == 0] = np.inf
        errors[n][:, sizes == 0] = np.inf
    return Uncertainty(np.where(np.isnan(weights), np.inf, weights), errors)

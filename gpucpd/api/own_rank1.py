"""A caller's rank-1 function inside DCPD: the one case in which the residual is made dense."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucpd.api.job import Job
from gpucpd.backend.arrays import Array, epsilon, is_array
from gpucpd.backend.foreign import is_foreign
from gpucpd.backend.transfer import Place, numpy_dtype, real_dtype, to_host
from gpucpd.model.algebra import Factors, absorb, dense, split_weights
from gpucpd.operands.dense import as_operand
from gpucpd.operands.residual import Residual
from gpucpd.rank1.seroap import seroap

# How far from rank 1 an answer may be: enough for a function that rounds to half precision.
_ROUNDING = 1e-2


def own_rank1(function: Callable[[Any], Any], job: Job, residual: Residual) -> Factors:
    """Call `function` on the residual in the caller's units, and factor what it returns."""
    xp, put, operand = job.request.place.xp, job.request.place.put, residual.tensor
    norm = put(np.where(job.norm > 0, job.norm, 1).astype(real_dtype(operand.like)))
    norm = xp.reshape(norm, (-1,) + (1,) * len(operand.shape))
    cells = (operand.cells_in_memory() - dense(residual.model)[:, 0, ...]) * norm
    given = cells if job.request.tensor.batched else cells[0, ...]

    answer = _as_dense(
        function(
            job.request.tensor.home.put(given) if is_foreign(job.request.tensor.home) else given
        ),
        given,
    )
    answer = xp.reshape(answer, cells.shape) / norm
    if not to_host(xp.all(xp.isfinite(answer))):
        raise ValueError("the rank1 function returned NaN or infinity")

    # SeROAP is exact on a tensor of rank 1, so what it leaves shows a higher rank.
    returned = as_operand(answer, operand.energy)
    model = seroap(returned)
    allowed = _ROUNDING * split_weights(model)[0][..., 0] + epsilon(answer)
    if to_host(xp.any(returned.distance(model) > allowed)):
        raise ValueError("the rank1 function must return a tensor of rank 1, and returned more")
    return model


def _as_dense(answer: Any, given: Array) -> Array:
    """What the function returned, as an array with the shape, type and place of its argument."""
    place = Place.of(given)
    if not is_array(answer):
        try:
            weights, factors = answer
            model = [place.put(factor) for factor in factors]
            answer = dense(model if weights is None else absorb(place.put(weights), model))
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise TypeError(
                "the rank1 function must return a dense array or a pair (weights, factors) "
                "whose factors are matrices of one column"
            ) from error
    if tuple(answer.shape) != tuple(given.shape):
        raise ValueError(
            f"the rank1 function returned shape {tuple(answer.shape)}, not {tuple(given.shape)}"
        )
    dtype = numpy_dtype(answer)
    if not np.can_cast(dtype, numpy_dtype(given), "same_kind"):
        raise TypeError(
            "the rank1 function must return a numeric array, complex only for a complex tensor, "
            f"but returned type {dtype}"
        )
    return place.xp.astype(place.put(answer), given.dtype)

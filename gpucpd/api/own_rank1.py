"""A caller's rank-1 function inside DCPD: the one case in which the residual is made dense."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucpd.api.job import Job
from gpucpd.backend.arrays import contiguous, is_array
from gpucpd.backend.transfer import numpy_dtype, to_host
from gpucpd.model.algebra import Factors, absorb, dense
from gpucpd.operands.dense import Dense
from gpucpd.operands.operand import Operand
from gpucpd.operands.residual import Residual
from gpucpd.rank1.seroap import seroap


def own_rank1(function: Callable[[Any], Any], job: Job, residual: Residual) -> Factors:
    """Call `function` on the residual in the caller's units, and factor what it returns."""
    xp, put, operand = job.place.xp, job.place.put, residual.tensor
    real_type = np.finfo(numpy_dtype(operand.like)).dtype
    norm = put(np.where(job.norm > 0, job.norm, 1).astype(real_type))
    norm = xp.reshape(norm, (-1,) + (1,) * len(operand.shape))
    cells = (operand.cells_in_memory() - dense(residual.model)[:, 0, ...]) * norm
    given = cells if job.tensor.batched else cells[0, ...]

    answer = function(given)
    if not is_array(answer):
        try:
            weights, factors = answer
            answer = dense(absorb(put(weights), [put(factor) for factor in factors]))
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise TypeError(
                "the rank1 function must return a dense array or a pair (weights, factors)"
            ) from error
    if tuple(answer.shape) != tuple(given.shape):
        raise ValueError(
            f"the rank1 function returned shape {tuple(answer.shape)}, not {tuple(given.shape)}"
        )
    answer = xp.reshape(xp.astype(put(answer), cells.dtype), cells.shape) / norm
    if not to_host(xp.all(xp.isfinite(answer))):
        raise ValueError("the rank1 function returned NaN or infinity")
    # SeROAP is exact on a tensor of rank 1.
    return seroap(
        Operand(Dense(contiguous(answer)), range(len(operand.shape)), None, operand.energy)
    )

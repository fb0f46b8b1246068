"""What a model leaves of each slice."""

import numpy as np

from gpucpd.api.job import Job
from gpucpd.backend.arrays import Array, conj, namespace, real
from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors, gram, hadamard_except
from gpucpd.objective.losses.loss import Loss
from gpucpd.operands.operand import Operand
from gpucpd.operands.totals import slice_totals


def squared_residuals(operand: Operand, model: Factors, mode: int) -> Host:
    """The sum over each slice's observed cells, times their weights, at the operand's scale."""
    if operand.is_dense:
        totals = operand.squared_slice_distances(model, mode)
    elif operand.has_gaps:
        (totals,) = slice_totals(operand, Loss.value, operand.energy, model, mode)
    else:
        (totals,) = slice_totals(operand, _less_that_of_a_zero, operand.energy, model, mode)
        spread = model[mode] @ hadamard_except(list(map(gram, model)), mode)
        totals = totals + real(namespace(totals).sum(spread * conj(model[mode]), axis=-1))
    return np.asarray(to_host(totals)[0, 0].clip(0), float)


def observed_cells(job: Job, mode: int) -> Host:
    size = job.operand.shape[mode]
    return job.counts[mode][0] if job.counts else np.full(size, job.operand.cells / size)


def _less_that_of_a_zero(x: Array, m: Array, scale: Array) -> list[Array]:
    return [conj(x) * (x - 2 * m)]

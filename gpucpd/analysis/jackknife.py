"""The spread of refits that each lack a sample (Riu and Bro, 2003)."""

import numpy as np

from gpucpd.analysis.fitted import Fitted
from gpucpd.analysis.residuals import observed_cells, squared_residuals
from gpucpd.analysis.spread import Spread
from gpucpd.backend.arrays import is_double, sum_squares
from gpucpd.backend.transfer import Host, Place, numpy_dtype, to_host
from gpucpd.linalg.small import norm
from gpucpd.model.algebra import gram, hadamard, hadamard_except
from gpucpd.objective.losses import Robust
from gpucpd.objective.shapes.symmetry import phase
from gpucpd.operands.copies import copied
from gpucpd.strategy.leaving_out import refits
from gpucpd.strategy.scoring import row_equations

_LEAST_SAMPLES, _MOST_GROUPS = 3, 100


def jackknifed(both: Fitted, units: list[Host], mode: int) -> dict[int, Spread]:
    """With the weights in `mode`.

    A sample's scores move in the refits only as the other factors do. What its own noise adds is
    taken from its own residual and equations.
    """
    _check(both, mode)
    job, objective, model = both = _in_double(both)
    groups, moving = min(len(units[mode]), _MOST_GROUPS), objective.constraints.moving(len(units))
    batches = [list(map(to_host, b)) for b in refits(objective, model, mode, groups, job.allowance)]
    factors = [np.concatenate(each, axis=1)[0] for each in zip(*batches, strict=True)]

    simplices = set(filter(objective.constraints.is_simplex, moving))
    sizes = {n: _sizes(factors[n], units[n]) for n in range(len(units)) if n != mode}
    # A simplex's columns have their own lengths, which are no part of the weights.
    sizes |= {n: norm(to_host(model[n])[0].mT)[:, None] for n in simplices - {mode}}
    weights = hadamard(sizes.values())

    def deviations(refitted: Host) -> Host:
        centred = (refitted - refitted.mean(axis=0)) * (1 - 1 / groups) ** 0.5
        return np.ascontiguousarray(np.moveaxis(centred, 0, -1))

    spreads = {}
    for n in moving:
        own = _own_noise(both, mode) if n == mode else np.zeros(units[n].shape)
        if n not in simplices:
            scaled = factors[n] * weights if n == mode else factors[n] / sizes[n]
            spreads[n] = Spread(own, deviations(scaled))
        elif n == mode:
            shares = sum_squares(deviations(factors[n] * weights.mean(axis=0)))
            spreads[n] = Spread(
                0 * own, deviations(factors[n].mean(axis=0) * weights), own + shares
            )
        else:
            spreads[n] = Spread(own, own[..., None], sum_squares(deviations(factors[n] / sizes[n])))
    return spreads


def _sizes(refitted: Host, units: Host) -> Host:
    """What each refit's columns are of unit ones that are turned like the model's."""
    columns = np.ascontiguousarray(refitted.mT)
    along, lengths = np.vecdot(units.T, columns)[:, None], norm(columns)[:, None]
    return np.asarray(np.where(lengths > 0, lengths, 1) * phase(along))


def _check(both: Fitted, mode: int) -> None:
    request = both.job.request
    if (size := request.tensor.shape[mode]) < _LEAST_SAMPLES:
        raise ValueError(
            f"mode {mode} has {size} samples, and the jackknife needs {_LEAST_SAMPLES}"
        )
    binding = [i.name for i in request.items if mode in i.modes and i.kind not in ("simplex", "l1")]
    if binding or mode in request.constraints.fixed:
        reason = f"{binding[0]} binds its rows" if binding else "it is fixed"
        raise ValueError(
            f"samples of mode {mode} cannot be left out, since {reason}; choose another mode"
        )


def _in_double(both: Fitted) -> Fitted:
    """What a refit gains is below the rounding of single precision."""
    job, objective, model = both
    operand, place = job.operand, Place.of(job.operand.like)
    dtype = np.result_type(numpy_dtype(operand.like), float)
    has_room = not operand.is_dense or 2 * operand.cells <= job.allowance
    if is_double(operand.like) or not (has_room and place.has(dtype)):
        return both
    copy = copied(operand, dtype, place, operand.source.workspace)
    return Fitted(job, objective.on(copy), [place.xp.astype(f, copy.like.dtype) for f in model])


def _own_noise(both: Fitted, mode: int) -> Host:
    """The variance of each score if the other factors were exact, with the weights in `mode`."""
    job, objective, model = both
    gamma = to_host(hadamard_except(list(map(gram, model)), mode))[0]
    is_shared = not (objective.loss or objective.operand.has_gaps)
    matrices = gamma if is_shared else to_host(row_equations(objective, model, mode).matrix)[0, 0]
    inverses = np.linalg.pinv(matrices, hermitian=True).diagonal(axis1=1, axis2=2).real
    others = gamma[0].diagonal().real
    if objective.is_for_counts and objective.loss:  # one count is 1 / norm in the operand
        return np.asarray(inverses * others / (objective.loss.unit.item() * (job.norm[0] or 1)))
    if isinstance(objective.loss, Robust):  # a sample's residual may be mostly outliers
        return np.asarray(inverses * others * objective.loss.noise**2 / objective.loss.unit)
    if objective.misfit:
        squares = to_host(objective.misfit.by_slice(model, mode))[0, 0]
    else:
        squares = squared_residuals(objective.operand, model, mode)
    noise = squares / np.maximum(observed_cells(job, mode) - objective.rank, 1)
    return np.asarray(noise[:, None] * inverses * others)

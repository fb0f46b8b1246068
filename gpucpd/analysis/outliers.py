"""Which slices a model fits badly, and which ones it rests on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucpd.analysis.fitted import Fitted, fitted
from gpucpd.analysis.models import unit_model
from gpucpd.analysis.residuals import observed_cells, squared_residuals
from gpucpd.api.request import Options, Terms
from gpucpd.backend.arrays import epsilon
from gpucpd.backend.transfer import Host, to_host

# The chance that a mode of ordinary slices has one flagged, by each of the two tests.
_FALSE_ALARM = 0.01


@dataclass(frozen=True, eq=False)
class Influence:
    """What `influence` returns: for each mode an array with an entry for each slice."""

    residual: list[Host]
    leverage: list[Host]
    outliers: list[Host]


def influence(
    tensor: Any,
    result: Any,
    *,
    mask: Any = None,
    loss: str | None = None,
    cell_weights: Any = None,
    device: str | None = None,
    memory_limit: int | str | None = None,
) -> Influence:
    """Give each slice's residual and leverage, and mark the outliers.

    A slice is an outlier if either is so high that a mode of ordinary slices would have such a one
    once in a hundred times. Ordinary leverages are those of Gaussian scores. Ordinary residuals,
    as the cube root of the mean over a slice's cells, are normal, with the slices' own median and
    median deviation, but never less spread than white noise gives.

    Parameters
    ----------
    tensor : array
        Anything that `cpd` takes, but not a stack. It is read once for each mode.
    result : CPResult or (weights, factors)
        A model of it, ours or TensorLy's, or what `project` gave for it.
    loss : str, optional
        By default the model's.
    mask, cell_weights, device, memory_limit
        As in `cpd`.

    Returns
    -------
    Influence
        Three lists with a NumPy array for each mode. `residual` is each slice's sum of squared
        residuals times their weights, or for counts half its deviance. `leverage` is the diagonal
        of A (AᴴA)⁺ Aᴴ for the mode's factor A: it sums to the rank, and is near 1 for a slice that
        has a component to itself. `outliers` is True or False.

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.einsum("ir,jr,kr->ijk", *rng.random((3, 20, 2)))
    >>> tensor += 0.01 * rng.standard_normal(tensor.shape)
    >>> tensor[7] += 0.05 * rng.standard_normal((20, 20))
    >>> np.flatnonzero(gpucpd.influence(tensor, gpucpd.cpd(tensor, 2)).outliers[0])
    array([7])
    """
    options = Options(device=device, memory_limit=memory_limit)
    terms = Terms(loss=loss, cell_weights=cell_weights)
    with fitted("influence", tensor, result, mask, options, terms) as both:
        leverages = [_leverage(factor) for factor in unit_model(result, "the model")[1]]
        residuals, outliers, norm = [], [], both.job.norm[0]
        rounding = (1000 * epsilon(both.job.operand.like)) ** 2 / both.job.operand.cells
        for mode, leverage in enumerate(leverages):
            residual, unit = _residuals(both, mode)
            is_unfitted = _is_unfitted(residual, observed_cells(both.job, mode), rounding)
            residuals.append(residual * unit * norm)
            outliers.append(is_unfitted | _is_dominant(leverage))
    return Influence(residuals, leverages, outliers)


def _residuals(both: Fitted, mode: int) -> tuple[Host, float]:
    """At the operand's scale, and what with the tensor's norm takes them to the caller's."""
    if both.objective.is_for_counts and (misfit := both.objective.misfit):
        deviances = to_host(misfit.by_slice(both.model, mode))[0, 0].astype(float)
        return np.maximum(deviances, 0), misfit.loss.unit.item() / 2
    return squared_residuals(both.job.operand, both.model, mode), both.job.norm[0]


def _leverage(factor: Host) -> Host:
    basis, values, _ = np.linalg.svd(factor, full_matrices=False)
    return np.asarray((np.abs(basis[:, values > 1e-10 * values[0]]) ** 2).sum(axis=1))


def _is_dominant(leverage: Host) -> Host:
    from scipy.special import betainccinv

    size, rank = len(leverage), round(leverage.sum())
    if not 0 < rank < size:
        return np.zeros(size, bool)
    return np.asarray(leverage > betainccinv(rank / 2, (size - rank) / 2, _FALSE_ALARM / size))


def _is_unfitted(residual: Host, cells: Host, rounding: float) -> Host:
    """The cube root of a mean of squares is nearly normal (Wilson and Hilferty)."""
    from scipy.special import ndtri

    if not (seen := cells > 0).any():
        return np.asarray(seen)
    roots = np.cbrt(residual / np.maximum(cells, 1))
    centre = np.median(roots[seen])
    spread = np.median(np.abs(roots[seen] - centre)) / ndtri(0.75)
    spread = np.maximum(spread, centre * np.sqrt(2 / 9 / np.maximum(cells, 1)))
    limit = centre - ndtri(_FALSE_ALARM / seen.sum()) * spread
    return np.asarray(roots > np.maximum(limit, np.cbrt(rounding)))

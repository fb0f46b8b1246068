"""Noticing components that diverge and cancel one another."""

import warnings

import numpy as np

from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors, is_matrix, overlaps
from gpucpd.model.status import DegeneracyWarning

_CONGRUENCE = 0.9

# Divergence is slow: on the textbook 2×2×2 case, 1000 sweeps take DCPD only to 0.84.
_CONGRUENCE_IF_UNFINISHED = 0.8


def is_degenerate(factors: Factors, unfinished: Host | bool = False) -> Host:
    """For each member, whether two sizeable components nearly cancel, or many do together."""
    # The components of a matrix can be turned at will, and a single one has none to cancel.
    if is_matrix([factor.shape[-2] for factor in factors]) or factors[0].shape[-1] < 2:
        return np.zeros(factors[0].shape[0], bool)
    inner = to_host(overlaps(factors)).real[:, 0].astype(float)
    energies, total = np.diagonal(inner, axis1=1, axis2=2), inner.sum(axis=(1, 2))
    sizes = np.sqrt(energies * (energies > 0.01 * total[:, None]))
    products = sizes[:, :, None] * sizes[:, None, :]
    limit = np.where(unfinished, _CONGRUENCE_IF_UNFINISHED, _CONGRUENCE)[..., None, None]
    opposed = ((products > 0) & (inner < -limit * products)).any(axis=(1, 2))
    return np.asarray(opposed | (energies.sum(axis=1) > 100 * total))


def warn_if_degenerate(factors: Factors, unfinished: Host, stacklevel: int) -> None:
    if not (degenerate := is_degenerate(factors, unfinished)).any():
        return
    which = f" in {degenerate.sum()} of {len(degenerate)} tensors" * (len(degenerate) > 1)
    warnings.warn(
        f"the fit is degenerate{which}: components diverge and cancel one another, so they cannot "
        "be read one by one, and a best fit of this rank may not exist; try a lower rank, nonneg "
        "or more starts",
        DegeneracyWarning,
        stacklevel=stacklevel,
    )

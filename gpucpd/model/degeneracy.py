"""Noticing components that diverge and cancel one another."""

import warnings

import numpy as np

from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors, is_matrix, overlaps
from gpucpd.model.status import DegeneracyWarning

# ALS diverges slowly: on the textbook 2×2×2 case it needs 1000 sweeps to pass 0.93.
_CONGRUENCE = 0.9


def is_degenerate(factors: Factors) -> Host:
    """For each member, whether two sizeable components nearly cancel, or many do together."""
    # The components of a matrix can be turned at will, and a single one has none to cancel.
    if is_matrix([factor.shape[-2] for factor in factors]) or factors[0].shape[-1] < 2:
        return np.zeros(factors[0].shape[0], bool)
    inner = to_host(overlaps(factors)).real[:, 0].astype(float)
    energies, total = np.diagonal(inner, axis1=1, axis2=2), inner.sum(axis=(1, 2))
    sizes = np.sqrt(energies * (energies > 0.01 * total[:, None]))
    products = sizes[:, :, None] * sizes[:, None, :]
    opposed = ((products > 0) & (inner < -_CONGRUENCE * products)).any(axis=(1, 2))
    return np.asarray(opposed | (energies.sum(axis=1) > 100 * total))


def warn_if_degenerate(factors: Factors, stacklevel: int) -> None:
    if not (degenerate := is_degenerate(factors)).any():
        return
    which = f" in {degenerate.sum()} of {len(degenerate)} tensors" * (len(degenerate) > 1)
    warnings.warn(
        f"the fit is degenerate{which}: components diverge and cancel one another, so they cannot "
        "be read one by one, and a best fit of this rank may not exist; try a lower rank or nonneg",
        DegeneracyWarning,
        stacklevel=stacklevel,
    )

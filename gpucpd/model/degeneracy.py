"""Noticing components that diverge and cancel one another."""

import numpy as np

from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors, is_matrix, overlaps

# A pair's congruence, and the components' energies over the model's. The second values are for a
# fit that a ridge or its budget has held back: on the textbook 2×2×2 case, 1000 sweeps take DCPD
# only to a congruence of 0.84.
_CONGRUENCE, _CONGRUENCE_IF_HELD = 0.9, 0.8
_EXCESS, _EXCESS_IF_HELD = 100.0, 3.0

# Diverging components make the matrix of congruences singular (Krijnen, Dijkstra and Stegeman).
_NEARLY_SINGULAR = 0.1
_EXCESS_IF_SUSPECT = 1.5


def is_degenerate(factors: Factors, held: Host | bool = False) -> Host:
    """For each member, whether two sizeable components nearly cancel, or many do together."""
    if (inner := _inner_products(factors)) is None:
        return np.zeros(factors[0].shape[0], bool)
    energies, total = np.diagonal(inner, axis1=1, axis2=2), inner.sum(axis=(1, 2))
    sizes = np.sqrt(energies * (energies > 0.01 * total[:, None]))
    products = sizes[:, :, None] * sizes[:, None, :]
    limit = np.where(held, _CONGRUENCE_IF_HELD, _CONGRUENCE)[..., None, None]
    opposed = ((products > 0) & (inner < -limit * products)).any(axis=(1, 2))
    excess = np.where(held, _EXCESS_IF_HELD, _EXCESS)
    return np.asarray(opposed | (energies.sum(axis=1) > excess * total))


def may_cancel(factors: Factors) -> Host:
    """For each member, whether any components, however weak, could be on their way to diverge."""
    if (inner := _inner_products(factors)) is None:
        return np.zeros(factors[0].shape[0], bool)
    sizes = np.sqrt(np.diagonal(inner, axis1=1, axis2=2)) + 1e-150
    congruences = np.nan_to_num(inner / sizes[:, :, None] / sizes[:, None, :])
    is_singular = np.linalg.eigvalsh(congruences)[:, 0] < _NEARLY_SINGULAR
    is_opposed = congruences.min(axis=(1, 2)) < -_NEARLY_SINGULAR
    is_inflated = np.trace(inner, axis1=1, axis2=2) > _EXCESS_IF_SUSPECT * inner.sum(axis=(1, 2))
    return np.asarray(is_singular & is_opposed | is_inflated)


def _inner_products(factors: Factors) -> Host | None:
    # The components of a matrix can be turned at will, and a single one has none to cancel.
    if is_matrix([factor.shape[-2] for factor in factors]) or factors[0].shape[-1] < 2:
        return None
    return np.asarray(to_host(overlaps(factors)).real[:, 0].astype(float))

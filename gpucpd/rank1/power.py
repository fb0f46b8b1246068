"""Rank-1 alternating least squares, also known as the higher-order power method."""

from gpucpd.model.algebra import Factors, balanced_cut, unit_columns
from gpucpd.operands.operand import Contractible


def power_step(tensor: Contractible, model: Factors) -> Factors:
    """Update every mode once, in two passes. The weight ends in the last mode."""
    modes, cut = range(len(tensor.shape)), balanced_cut(tensor.shape)
    vectors = [unit_columns(column)[1] for column in model]
    halves = [modes[:cut], modes[cut:]] if tensor.is_dense else [modes[n : n + 1] for n in modes]
    for half in halves:
        partial = tensor.contract({n: vectors[n] for n in modes if n not in half})
        for mode in half:
            weighted = partial.mttkrp(vectors, mode)
            vectors[mode] = unit_columns(weighted)[1]
    return [*vectors[:-1], weighted]

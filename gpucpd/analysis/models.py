"""A caller's model, ours or TensorLy's, checked for the measures and plots of a fit."""

from typing import Any

import numpy as np

from gpucpd.api.init import column_norms
from gpucpd.api.inputs import read_model
from gpucpd.backend.transfer import Host


def one_model(model: Any, role: str) -> tuple[Host, list[Host]]:
    """The weights and factors of a complete model that is not a stack, on the host."""
    weights, given = read_model(model, role)
    factors = [factor for factor in given if factor is not None]
    shapes = [factor.shape for factor in factors]
    if shapes and all(len(shape) == 3 for shape in shapes):
        raise ValueError(
            f"{role} is a stack of models; pass member b as "
            "(weights[b], [factor[b] for factor in factors])"
        )
    if len(factors) < max(len(given), 2) or not all(
        len(shape) == 2 and shape[1] == shapes[0][1] and 0 not in shape for shape in shapes
    ):
        raise ValueError(
            f"{role} needs two or more factor matrices with a column for each component, "
            f"but its factors have shapes {shapes}"
        )
    rank = shapes[0][1]
    weights = np.ones(rank) if weights is None else weights
    if weights.shape != (rank,):
        raise ValueError(f"{role} has {rank} components but weights of shape {weights.shape}")
    return weights, factors


def unit_model(model: Any, role: str) -> tuple[Host, list[Host]]:
    """Weights and unit columns, in double precision. Zero columns stay zero."""
    weights, factors = one_model(model, role)
    norms = [column_norms(factor) for factor in factors]
    units = [f / np.where(norm > 0, norm, 1) for f, norm in zip(factors, norms, strict=True)]
    return weights * np.prod(norms, axis=0), units

"""Dense tensors from factors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.io.limits import check_dense


def dense_from_factors(weights: NDArray[Any], factors: Sequence[NDArray[Any]]) -> NDArray[Any]:
    shape = tuple(len(factor) for factor in factors)
    dtype = np.result_type(weights, *factors, float)
    check_dense(shape, dtype.itemsize)
    dense = np.zeros(shape, dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        for weight, *columns in zip(weights, *(factor.T for factor in factors), strict=True):
            term = dtype.type(weight)
            for column in columns:
                term = np.multiply.outer(term, column)
            dense += term
    return dense

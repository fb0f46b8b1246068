"""How alike two models are, component by component."""

from typing import Any

import numpy as np

from gpucpd.analysis.models import unit_model
from gpucpd.backend.transfer import Host
from gpucpd.model.algebra import hadamard


def match_score(a: Any, b: Any) -> float:
    """Measure how alike the components of two CP models are, from 0 to 1.

    The congruence of two components is the product over the modes of the absolute cosine between
    their columns. Components are paired one to one so that the mean congruence is greatest, and
    that mean is the score. It is blind to order, scale, sign and phase, and so to the weights.

    Parameters
    ----------
    a, b : CPResult or (weights, factors)
        Models of tensors of one shape, ours or TensorLy's. If their ranks differ, the mean is
        over the components of the smaller, so a score of 1 says that the larger contains it.

    Returns
    -------
    float

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> planted = list(np.random.default_rng(0).standard_normal((3, 8, 2)))
    >>> result = gpucpd.cpd(np.einsum("ir,jr,kr->ijk", *planted), 2)
    >>> round(gpucpd.match_score(result, (None, planted)), 6)
    1.0
    """
    return float(congruences(a, b).mean())


def congruences(a: Any, b: Any) -> Host:
    """The congruence of each pair in the best pairing."""
    from scipy.optimize import linear_sum_assignment

    first, second = unit_model(a, "the first model")[1], unit_model(b, "the second model")[1]
    shapes = [tuple(map(len, factors)) for factors in (first, second)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"the models are of different shapes, {shapes[0]} and {shapes[1]}")
    table = hadamard(_cosines(x, y) for x, y in zip(first, second, strict=True))
    return np.asarray(table[linear_sum_assignment(table, maximize=True)])


def _cosines(x: Host, y: Host) -> Host:
    """Between unit columns. A zero column is like another zero column, and like nothing else."""
    both_zero = np.outer(~x.any(axis=0), ~y.any(axis=0))
    return np.asarray(np.minimum(np.abs(x.conj().T @ y) + both_zero, 1))

"""How alike two models are, component by component."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gpucpd.analysis.models import unit_model
from gpucpd.api import checks
from gpucpd.backend.transfer import Host
from gpucpd.model.algebra import hadamard


def match_score(a: Any, b: Any, *, skip_modes: Iterable[int | str] = ()) -> float:
    """Measure how alike the components of two CP models are, from 0 to 1.

    The congruence of two components is the product over the modes of the absolute cosine between
    their columns. Components are paired one to one so that the mean congruence is greatest, and
    that mean is the score. It is blind to order, scale, sign and phase, and so to the weights.

    Parameters
    ----------
    a, b : CPResult or (weights, factors)
        Models of tensors of one shape, ours or TensorLy's. If their ranks differ, the mean is
        over the components of the smaller, so a score of 1 says that the larger contains it.
    skip_modes : iterable of int or str
        Modes to leave out, by number or name. They may differ in length, as the samples of two
        halves of the data do.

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
    return float(pairing(a, b, skip_modes)[1].mean())


def pairing(a: Any, b: Any, skip_modes: Any = ()) -> tuple[Host, Host]:
    """In the best pairing, the component of `b` for each one of `a`, and their congruence."""
    from scipy.optimize import linear_sum_assignment

    table = congruences(a, b, skip_modes)
    rows, columns = linear_sum_assignment(table, maximize=True)
    return columns, table[rows, columns]


def congruences(a: Any, b: Any, skip_modes: Any) -> Host:
    """Of each component of `a` with each one of `b`."""
    first, second = unit_model(a, "the first model")[1], unit_model(b, "the second model")[1]
    if isinstance(skip_modes, str) or not np.iterable(skip_modes):
        raise TypeError(f"skip_modes must list modes, as in [0], not {skip_modes!r}")
    labels = getattr(a, "labels", None) or getattr(b, "labels", None)
    skipped = {checks.mode(mode, len(first), labels, "skip_modes") for mode in skip_modes}
    if not (kept := [n for n in range(len(first)) if n not in skipped]):
        raise ValueError("skip_modes lists every mode, which leaves nothing to compare")
    shapes = [tuple(map(len, factors)) for factors in (first, second)]
    if len(first) != len(second) or any(shapes[0][n] != shapes[1][n] for n in kept):
        raise ValueError(f"the models are of different shapes, {shapes[0]} and {shapes[1]}")
    return np.asarray(hadamard(_cosines(first[n], second[n]) for n in kept))


def _cosines(x: Host, y: Host) -> Host:
    """Between unit columns. A zero column is like another zero column, and like nothing else."""
    both_zero = np.outer(~x.any(axis=0), ~y.any(axis=0))
    return np.asarray(np.minimum(np.abs(x.conj().T @ y) + both_zero, 1))

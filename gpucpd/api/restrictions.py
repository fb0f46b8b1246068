"""The `nonneg` and `fixed_modes` arguments, checked against each other and the problem."""

from typing import Any

import numpy as np

from gpucpd.api import checks
from gpucpd.api.init import Init
from gpucpd.api.inputs import Tensor
from gpucpd.backend.transfer import numpy_dtype
from gpucpd.objective.constraints import Constraints
from gpucpd.objective.losses import Loss


def read_restrictions(
    nonneg: Any, fixed: tuple[int, ...], tensor: Tensor, init: Init | None, loss: type[Loss]
) -> Constraints:
    """The modes that move but stay non-negative, and those that do not move."""
    order, is_complex = len(tensor.shape), numpy_dtype(tensor.data).kind == "c"
    if isinstance(nonneg, bool | np.bool_):
        nonneg = range(order) if nonneg else ()
    bounded = checks.modes(nonneg, order, "nonneg")
    if loss.is_for_counts:
        bounded = tuple(range(order))
    if bounded and is_complex:
        asker = f"loss={loss.name!r}" if loss.is_for_counts else "nonneg"
        raise ValueError(f"{asker} has no meaning for a complex tensor")
    if len(fixed) == order:
        raise ValueError("fixed_modes lists every mode, which leaves nothing to fit")
    for mode in fixed:
        factor = init.factors[mode] if init else None
        if factor is None:
            raise ValueError(
                f"fixed_modes needs init=(weights, factors) with a factor for mode {mode}"
            )
        if mode in bounded and (factor < 0).any():
            remedy = "list only the other modes in nonneg"
            remedy = f"loss={loss.name!r} allows none" if loss.is_for_counts else remedy
            raise ValueError(
                f"mode {mode} is both fixed and nonneg, but its factor in init has negative "
                f"entries; {remedy}"
            )
    return Constraints(tuple(mode for mode in bounded if mode not in fixed), fixed)

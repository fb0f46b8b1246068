"""The `nonneg` and `fixed_modes` arguments, checked against each other and the problem."""

from typing import Any

import numpy as np

from gpucpd.api import checks
from gpucpd.api.init import Init
from gpucpd.api.inputs import Tensor
from gpucpd.backend.transfer import numpy_dtype


def read_restrictions(
    nonneg: Any, fixed_modes: Any, tensor: Tensor, init: Init | None
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The modes that move but stay non-negative, and those that do not move."""
    order = len(tensor.shape)
    if isinstance(nonneg, bool | np.bool_):
        nonneg = range(order) if nonneg else ()
    bounded = checks.modes(nonneg, order, "nonneg")
    fixed = checks.modes(fixed_modes, order, "fixed_modes")
    if bounded and numpy_dtype(tensor.data).kind == "c":
        raise ValueError("nonneg has no meaning for a complex tensor")
    if len(fixed) == order:
        raise ValueError("fixed_modes lists every mode, which leaves nothing to fit")
    for mode in fixed:
        factor = init.factors[mode] if init else None
        if factor is None:
            raise ValueError(
                f"fixed_modes needs init=(weights, factors) with a factor for mode {mode}"
            )
        if mode in bounded and (factor < 0).any():
            raise ValueError(
                f"mode {mode} is both fixed and nonneg, but its factor in init has negative "
                "entries; list only the other modes in nonneg"
            )
    return tuple(mode for mode in bounded if mode not in fixed), fixed

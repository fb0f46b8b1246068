"""The `init` argument: from the caller's model to a start for the normalised operand."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from gpucpd.api.inputs import Tensor, read_model
from gpucpd.api.label_matching import by_label
from gpucpd.backend.transfer import Host, numpy_dtype
from gpucpd.operands.conversion import working_dtype


class Init(NamedTuple):
    """A model with a members' axis, on the host. A factor of None is left to chance."""

    weights: Host
    factors: list[Host | None]


def is_random(init: Any) -> bool:
    if isinstance(init, str) and init != "random":
        raise ValueError(f"init must be 'random' or a pair (weights, factors), not {init!r}")
    return isinstance(init, str)


def read_init(init: Any, tensor: Tensor, rank: int, fixed: Collection[int] = ()) -> Init | None:
    """The caller's model, checked against the problem; None if none was given.

    A stack takes one model for each member, or one for all.
    """
    if init is None or is_random(init):
        return None
    weights, factors = read_model(init, "init")
    if len(factors) != len(tensor.shape):
        raise ValueError(
            f"init has {len(factors)} factors, but the tensor has order {len(tensor.shape)}"
        )
    if labels := getattr(init, "labels", None):
        factors = by_label(factors, labels, tensor.labels, fixed)
    is_real = working_dtype(numpy_dtype(tensor.data)).kind == "f"

    def for_each_member(array: Host, shape: tuple[int, ...], name: str) -> Host:
        full = (tensor.members, *shape)
        if array.shape != shape and not (tensor.batched and array.shape == full):
            expected = full if tensor.batched else shape
            raise ValueError(f"init's {name} has shape {array.shape}, but should have {expected}")
        if is_real and np.iscomplexobj(array):
            raise TypeError("init is complex but the tensor is real; make the tensor complex too")
        return np.broadcast_to(array, full)

    factors = [
        None if factor is None else for_each_member(factor, (size, rank), f"factor {n}")
        for n, (factor, size) in enumerate(zip(factors, tensor.shape, strict=True))
    ]
    if weights is None:
        # Nothing here may grow with the rank, which is yet to be checked against memory.
        return Init(np.ones((1, 1)), factors)
    return Init(for_each_member(weights, (rank,), "weights"), factors)


def column_norms(factor: Host) -> Host:
    """In double precision, and safe from overflow."""
    return np.asarray(np.hypot.reduce(np.abs(factor).astype(float), axis=-2, initial=0.0))


def start_from(
    init: Init, norm: Host, random: list[Host], fixed: Collection[int], nonneg: Collection[int] = ()
) -> list[Host]:
    """`init` for a tensor of this norm scaled to 1, with the weights in a mode that is not fixed.

    `random` gives the columns that `init` lacks or has as zeros, which no solver could move.
    """
    weights, units = init.weights / np.where(norm > 0, norm, 1)[:, None], []
    for n, (factor, spare) in enumerate(zip(init.factors, random, strict=True)):
        spare = np.abs(spare) if n in nonneg else spare
        factor = spare if factor is None else factor
        norms = column_norms(factor)
        weights = weights * norms
        unit = factor / np.where(norms > 0, norms, 1)[:, None, :]
        units.append(unit if n in fixed else np.where(norms[:, None, :] > 0, unit, spare))

    # A start of quite another size than the tensor has its direction to offer, and no more.
    size = column_norms(weights[..., None])
    weights = np.where((size > 1e4) | (size < 1e-2), weights / size, weights)
    weights = np.where(np.isfinite(weights), weights, 1.0)
    faint = np.finfo(random[0].dtype).eps ** 0.5
    weights = np.where(weights == 0, faint, weights) * (norm > 0)[:, None]
    free = min((n for n in range(len(units)) if n not in fixed), key=lambda n: n in nonneg)
    units[free] = units[free] * weights[:, None, :]
    return [unit[:, None].astype(random[0].dtype) for unit in units]

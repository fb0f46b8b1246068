"""A call of an entry function, checked against itself. No cell of the tensor is touched."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpucpd.api import checks
from gpucpd.api.constraint_list import Item, check_scale, combined, read_items
from gpucpd.api.init import Init, is_random, read_init
from gpucpd.api.inputs import Tensor, read_tensor
from gpucpd.api.observers import Callback
from gpucpd.api.restrictions import read_restrictions
from gpucpd.backend.arrays import is_dask
from gpucpd.backend.devices import choose_place
from gpucpd.backend.memory import parse_bytes
from gpucpd.backend.transfer import HOST, Place
from gpucpd.model.sparse import SparseTensor
from gpucpd.objective.constraints import Constraints
from gpucpd.objective.losses import LOSSES, Loss
from gpucpd.operands.sparse.opening import Chunks


class Options(NamedTuple):
    """What the entry functions have in common, as the caller gave it."""

    init: Any = None
    tol: float | None = None
    max_iter: int | None = None
    seed: checks.Seed = 0
    device: str | None = None
    memory_limit: int | str | None = None
    callback: Callback | None = None
    progress: bool = False
    n_starts: int | None = None


class Terms(NamedTuple):
    """What defines the objective, as the caller gave it. The paper's methods take none of it."""

    nonneg: Any = False
    fixed_modes: Any = ()
    ridge: Any = 0
    loss: Any = "squared"
    constraints: Any = ()
    cell_weights: Any = None


_PLAIN = Terms()


@dataclass(frozen=True)
class Request:
    name: str
    tensor: Tensor
    rank: int
    n_starts: int | None
    tol: float | None
    max_iter: int | None
    rng: np.random.Generator
    progress: bool
    memory_limit: int | None
    callback: Callback | None
    at_random: bool
    init: Init | None
    constraints: Constraints
    items: list[Item]
    """The caller's list of constraints."""
    ridge: float | str
    loss: type[Loss]
    place: Place


def read_for(terms: Terms, tensor: Any, mask: Any, batched: bool = False) -> Tensor:
    """The tensor in a form that these terms can be fitted to."""
    loss = checks.choice(terms.loss, "loss", LOSSES)
    zeros_for = f"loss={loss!r}" * LOSSES[loss].needs_zeros
    return read_tensor(tensor, mask, batched, weights=terms.cell_weights, zeros_for=zeros_for)


def checked(
    name: str, tensor: Tensor, rank: Any, options: Options, terms: Terms = _PLAIN
) -> Request:
    rank, device, limit = checks.count(rank, "rank"), options.device, options.memory_limit
    if options.callback is not None and not callable(options.callback):
        raise TypeError(f"callback must be a function of one argument, not {options.callback!r}")
    data, home = tensor.data, tensor.home
    is_scattered = is_dask(data) or isinstance(data, Chunks)
    if is_scattered and device not in (None, "auto", "cpu"):
        raise ValueError("a Dask array is fitted where its chunks are; leave device out")
    fixed = checks.modes(terms.fixed_modes, len(tensor.shape), "fixed_modes")
    init, loss = read_init(options.init, tensor, rank, fixed), LOSSES[terms.loss]
    bounds = read_restrictions(terms.nonneg, fixed, tensor, init, loss)
    items = read_items(terms.constraints, tensor, rank)
    constraints = combined(items, bounds, tensor)
    check_scale(constraints, len(tensor.shape))
    cells = 0 if is_scattered else math.prod(data.shape)
    if isinstance(data, SparseTensor):  # on the CPU, SciPy's products are the quickest
        cells, home = len(data.values), HOST if home.is_cpu else home
    return Request(
        name,
        tensor,
        rank,
        n_starts=checks.optional_count(options.n_starts, "n_starts"),
        tol=checks.tolerance(options.tol),
        max_iter=checks.optional_count(options.max_iter, "max_iter"),
        rng=checks.generator(options.seed),
        progress=checks.flag(options.progress, "progress"),
        memory_limit=None if limit is None else parse_bytes(limit),
        callback=options.callback,
        at_random=is_random(options.init),
        init=init,
        constraints=constraints,
        items=items,
        loss=loss,
        ridge=checks.ridge(terms.ridge),
        place=choose_place(device, home, cells, rank=rank),
    )

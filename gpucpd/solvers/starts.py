"""Starting points: random, from the tensor's fibres, or made from a fit by an exchange."""

from collections.abc import Collection

import numpy as np

from gpucpd.backend.arrays import device_of, namespace, sum_squares
from gpucpd.backend.sampling import gaussian
from gpucpd.backend.transfer import Host, real_dtype, upload
from gpucpd.model.algebra import (
    Factors,
    absorb,
    unique_energy,
    unit_columns,
    with_component,
)
from gpucpd.operands.operand import Operand
from gpucpd.operands.products import unfold
from gpucpd.operands.residual import Residual
from gpucpd.rank1.power import power_step
from gpucpd.rank1.seroap import seroap
from gpucpd.rank1.thosvd import thosvd

_AMPLIFYING_STEPS = 12

# Enough noise to part components that share a fibre or an index.
_BLUR = 0.05

# The same for the two halves of a component, as a share of each entry.
_PARTING = 0.2


def random_starts(operand: Operand, rank: int, count: int, rng: np.random.Generator) -> Factors:
    """Gaussian models of about the tensor's norm, the same for every member."""
    xp = namespace(operand.like)
    units = [unit_columns(gaussian(rng, (count, n, rank), operand.like))[1] for n in operand.shape]
    scaled = absorb(operand.energy[..., None] / rank**0.5, units)
    return [xp.broadcast_to(f, (operand.members, *f.shape[-3:])) for f in scaled]


def from_fibres(operand: Operand, rank: int, rng: np.random.Generator) -> Factors:
    """The strongest fibres along the longest mode, each as a component. The cells are copied.

    They neither cancel nor crowd round one dominant pattern, as random components come to do.
    """
    xp, shape = namespace(operand.like), operand.shape
    longest = max(range(len(shape)), key=shape.__getitem__)
    fibres = unfold(operand.cells_in_memory(), [longest])
    order = xp.argsort(-sum_squares(fibres.mT), axis=-1)
    turns = xp.arange(rank, device=device_of(order)) % order.shape[-1]
    index = xp.take(order, turns, axis=-1)[:, None, :]
    chosen = xp.take_along_axis(fibres, xp.broadcast_to(index, (*fibres.shape[:2], rank)), axis=-1)

    factors = {longest: chosen}
    for n in reversed([n for n in range(len(shape)) if n != longest]):
        at = xp.arange(shape[n], device=device_of(index))[:, None] == index % shape[n]
        blur = _BLUR / shape[n] ** 0.5 * gaussian(rng, (shape[n], rank), fibres)
        factors[n], index = xp.astype(at, fibres.dtype) + blur, index // shape[n]
    return [factors[n][:, None, ...] for n in range(len(shape))]


def missing_component(operand: Operand, factors: Factors) -> Factors:
    """A rank-1 approximation of what a model leaves unexplained."""
    residual = Residual(operand, factors)
    return power_step(residual, seroap(residual))


def faint_component(operand: Operand, factors: Factors) -> Factors:
    """The same for a component hardly above the noise, which no one mode shows clearly.

    THOSVD gathers a trace of it from every mode, and power steps amplify that.
    """
    residual = Residual(operand, factors)
    model = thosvd(residual)
    for _ in range(_AMPLIFYING_STEPS):
        model = power_step(residual, model)
    return model


def exchanged(factors: Factors, newcomer: Factors, fixed: Collection[int] = ()) -> Factors:
    """The model with `newcomer` in place of its least needed component, but for `fixed` modes."""
    xp, energy = namespace(factors[0]), unique_energy(factors)
    columns = xp.arange(energy.shape[-1], device=device_of(energy))
    new = with_component(factors, columns == xp.argmin(energy, axis=-1)[..., None, None], newcomer)
    return [factors[n] if n in fixed else factor for n, factor in enumerate(new)]


def grown(operand: Operand, factors: Factors | None, rank: int) -> Factors:
    """A model, or none, with components from its residual up to this rank."""
    xp, factors = namespace(operand.like), factors or power_step(operand, seroap(operand))
    while factors[0].shape[-1] < rank:
        pairs = zip(factors, missing_component(operand, factors), strict=True)
        factors = [xp.concat(pair, axis=-1) for pair in pairs]
    return factors


def split(
    factors: Factors, spare: Host, shared: Host, fixed: Collection[int], rng: np.random.Generator
) -> Factors:
    """A start for each component in `shared`, `(members, starts)`, halved with the `spare` one."""
    xp, like, columns = namespace(factors[0]), factors[0], np.arange(factors[0].shape[-1])
    is_spare, is_shared = columns == spare[:, None, None, None], columns == shared[..., None, None]
    source = upload(np.where(is_spare, shared[..., None, None], columns), like)
    side = upload((1.0 * is_spare - is_shared).astype(real_dtype(like)), like)
    half, result = 0.5 ** (1 / (len(factors) - len(fixed))), []
    for n, factor in enumerate(factors):
        shape = (*shared.shape, *factor.shape[2:])
        factor = xp.broadcast_to(factor, shape)
        if n not in fixed:
            factor = xp.take_along_axis(factor, xp.broadcast_to(source, shape), axis=-1)
            parting = _PARTING * gaussian(rng, (shape[2], 1), like)
            factor = factor * (1 - (1 - half) * abs(side) + side * parting)
        result.append(factor)
    return result


def joined(*starts: Factors) -> Factors:
    """Several sets of starts as one."""
    return [namespace(group[0]).concat(group, axis=1) for group in zip(*starts, strict=True)]


def topped_up(operand: Operand, factors: Factors, count: int, rng: np.random.Generator) -> Factors:
    """The starts given, and random ones up to `count` in all."""
    _, have, _, rank = factors[0].shape
    if have >= count:
        return list(factors)
    return joined(factors, random_starts(operand, rank, count - have, rng))

"""Starting points: random, or made from a fit by an exchange."""

from collections.abc import Collection

import numpy as np

from gpucpd.backend.arrays import device_of, namespace
from gpucpd.backend.sampling import gaussian
from gpucpd.model.algebra import (
    Factors,
    absorb,
    unique_energy,
    unit_columns,
    with_component,
)
from gpucpd.operands.operand import Operand
from gpucpd.operands.residual import Residual
from gpucpd.rank1.power import power_step
from gpucpd.rank1.seroap import seroap
from gpucpd.rank1.thosvd import thosvd

_AMPLIFYING_STEPS = 12


def random_starts(operand: Operand, rank: int, count: int, rng: np.random.Generator) -> Factors:
    """Gaussian models of about the tensor's norm, the same for every member."""
    xp = namespace(operand.like)
    units = [unit_columns(gaussian(rng, (count, n, rank), operand.like))[1] for n in operand.shape]
    scaled = absorb(operand.energy[..., None] / rank**0.5, units)
    return [xp.broadcast_to(f, (operand.members, *f.shape[-3:])) for f in scaled]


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


def joined(*starts: Factors) -> Factors:
    """Several sets of starts as one."""
    return [namespace(group[0]).concat(group, axis=1) for group in zip(*starts, strict=True)]


def topped_up(operand: Operand, factors: Factors, count: int, rng: np.random.Generator) -> Factors:
    """The starts given, and random ones up to `count` in all."""
    _, have, _, rank = factors[0].shape
    if have >= count:
        return list(factors)
    return joined(factors, random_starts(operand, rank, count - have, rng))

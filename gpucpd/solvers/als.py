"""Alternating least squares, with one pass shared by several modes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gpucpd.backend.arrays import Array
from gpucpd.linalg.small import damped_inverse
from gpucpd.model.algebra import (
    Factors,
    absorb,
    gram,
    hadamard_except,
    split_weights,
    unit_columns,
)
from gpucpd.operands.operand import Operand, inner_products
from gpucpd.solvers.loop import Solver

Group = tuple[int, ...]


def sweep_groups(operand: Operand, columns: int) -> list[Group]:
    """The modes in order, in runs that share a pass when the model has this many columns."""
    return operand.groups(lambda kept: columns * math.prod(operand.shape[n] for n in kept))


class ALSState(NamedTuple):
    weights: Array
    units: Factors
    grams: list[Array]
    error: Array = None
    turn: int = 0

    @property
    def factors(self) -> Factors:
        return absorb(self.weights, self.units)


class ALS(Solver[ALSState]):
    """Each step updates the groups of modes of the next entry of `schedule`, which repeats."""

    def __init__(self, schedule: Sequence[Sequence[Group]]) -> None:
        self.schedule = schedule

    def start(self, operand: Operand, factors: Factors, direct: bool) -> ALSState:
        weights, units = split_weights(factors)
        return ALSState(weights, units, [gram(unit) for unit in units])

    def step(self, operand: Operand, state: ALSState, direct: bool) -> ALSState:
        weights, units, grams = state.weights, list(state.units), list(state.grams)
        for group in self.schedule[state.turn % len(self.schedule)]:
            partial = operand.contract({n: u for n, u in enumerate(units) if n not in group})
            for n in group:
                mttkrp, gamma = partial.mttkrp(units, n), hadamard_except(grams, n)
                # A = M Γ⁺ as a correction to A, so that damping a singular Γ biases nothing.
                factor = units[n] * weights[..., None, :]
                factor = factor + (mttkrp - factor @ gamma) @ damped_inverse(gamma)
                weights, units[n] = unit_columns(factor)
                grams[n] = gram(units[n])
            del partial  # before the next one is made

        new = ALSState(weights, units, grams, turn=state.turn + 1)
        if direct:
            return new._replace(error=operand.distance(new.factors))
        return new._replace(
            error=operand.error(inner_products(mttkrp, factor), gamma * gram(factor))
        )


def swept(operand: Operand, factors: Factors, sweeps: int) -> Factors:
    """The model after a fixed number of sweeps, with no read from the device."""
    als = ALS([sweep_groups(operand, math.prod(factors[0].shape[1::2])) * sweeps])
    return als.step(operand, als.start(operand, factors, False), False).factors

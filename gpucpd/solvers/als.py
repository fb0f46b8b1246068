"""Alternating least squares, with one pass shared by several modes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gpucpd.backend.arrays import Array
from gpucpd.linalg.small import damped_inverse
from gpucpd.model.algebra import (
    Factors,
    absorb,
    column_count,
    gram,
    hadamard_except,
    split_weights,
    unit_columns,
)
from gpucpd.operands.operand import Contraction, Operand, inner_products
from gpucpd.solvers.loop import Solver

Group = tuple[int, ...]


class ALSState(NamedTuple):
    weights: Array
    units: Factors
    grams: list[Array]
    error: Array = None
    partial: Contraction | None = None
    """The last pass. It serves its own modes for as long as no other mode changes."""
    turn: int = 0

    @property
    def factors(self) -> Factors:
        return absorb(self.weights, self.units)


class ALS(Solver[Operand, ALSState]):
    """Each step updates the modes of the next entry of `turns`, which repeats.

    When a mode needs a new pass, that pass is made to serve the whole of its entry in `groups`.
    """

    def __init__(self, groups: Mapping[int, Group], turns: Sequence[Sequence[int]]) -> None:
        self.groups, self.turns = groups, turns

    @classmethod
    def by_sweeps(cls, operand: Operand, columns: int) -> "ALS":
        """Every mode in order, at two passes a sweep.

        At order 3 a pass can serve any two modes in a row, the last and the next sweep's first
        included. That makes one and a half, where the source contracts every mode at full speed.
        """
        modes = range(len(operand.shape))
        slices = operand.members * columns * operand.cells // min(operand.shape)
        if len(modes) == 3 and operand.contracts_any_mode(slices):
            return cls({n: (n, (n + 1) % 3) for n in modes}, [modes])
        return cls(operand.sharing(columns), [modes])

    @classmethod
    def by_passes(cls, runs: Sequence[Group]) -> "ALS":
        """One pass a step."""
        return cls({n: run for run in runs for n in run}, runs)

    def start(self, operand: Operand, factors: Factors, direct: bool) -> ALSState:
        weights, units = split_weights(factors)
        return ALSState(weights, units, [gram(unit) for unit in units])

    def step(self, operand: Operand, state: ALSState, direct: bool) -> ALSState:
        weights, units, grams = state.weights, list(state.units), list(state.grams)
        partial = state.partial
        for n in self.turns[state.turn % len(self.turns)]:
            if partial is None or n not in partial.modes:
                partial = None  # freed before the next is made
                others = {m: unit for m, unit in enumerate(units) if m not in self.groups[n]}
                partial = operand.contraction(others)
            mttkrp, gamma = partial.mttkrp(units, n), hadamard_except(grams, n)
            # A = M Γ⁺ as a correction to A, so that damping a singular Γ biases nothing.
            factor = units[n] * weights[..., None, :]
            factor = factor + (mttkrp - factor @ gamma) @ damped_inverse(gamma)
            weights, units[n] = unit_columns(factor)
            grams[n] = gram(units[n])

        if direct:
            error = operand.distance(absorb(weights, units))
        else:
            error = operand.error(inner_products(mttkrp, factor), gamma * gram(factor))
        following = self.turns[(state.turn + 1) % len(self.turns)][0]
        kept = partial if partial and following in partial.modes else None
        return ALSState(weights, units, grams, error, kept, state.turn + 1)


def swept(operand: Operand, factors: Factors, sweeps: int) -> Factors:
    """The model after a fixed number of sweeps, with no read from the device."""
    als = ALS.by_sweeps(operand, column_count(factors[0]))
    state = als.start(operand, factors, direct=False)
    for _ in range(sweeps):
        state = als.step(operand, state, direct=False)
    return state.factors

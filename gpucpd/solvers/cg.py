"""Nonlinear conjugate gradient (Polak-Ribière) with the enhanced line search."""

import itertools
import operator
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpucpd.backend.arrays import Array, at_least, conj, namespace, real, tiny
from gpucpd.backend.transfer import Host, to_host, upload
from gpucpd.linalg import polynomial
from gpucpd.linalg.small import dot, unit
from gpucpd.model.algebra import Factors, balance, gram
from gpucpd.operands.operand import Operand
from gpucpd.solvers.loop import Solver


def line_polynomial(operand: Operand, factors: Factors, steps: Factors) -> Array:
    """The coefficients in μ of ‖T − model of `factors + μ steps`‖² − ‖T‖², of degree 2N."""
    xp = namespace(factors[0])

    def gram_along(a: Array, d: Array) -> list[Array]:
        return [gram(a), a.mT @ conj(d) + d.mT @ conj(a), gram(d)]

    overlaps = reduce(
        lambda p, q: polynomial.multiply(p, q, operator.mul), map(gram_along, factors, steps)
    )
    coefficients = real(xp.sum(xp.stack(overlaps, axis=-1), axis=(-3, -2)))
    inner = real(operand.along_line(factors, steps))
    return coefficients - 2 * xp.concat([inner, xp.zeros_like(inner[..., 1:])], axis=-1)


class CGState(NamedTuple):
    factors: Factors
    descent: Array
    """Minus the gradient, all modes in one vector, like `direction`."""
    direction: Array
    steps: Factors
    """`direction` at length 1, by mode."""
    length: Host
    """The best multiple of `steps`."""
    error: Array


class ConjugateGradient(Solver[Operand, CGState]):
    """Two passes a step: one for all the gradients, and one with 2R columns for the line search.

    A GPU cannot find the roots of a polynomial, so a step ends by reading the next one's
    coefficients. The error travels with them, and the loop then has nothing left to read.
    """

    def start(self, operand: Operand, factors: Factors, direct: bool) -> CGState:
        return self._aim(operand, balance(factors, range(len(factors))), None, direct)

    def step(self, operand: Operand, state: CGState, direct: bool) -> CGState:
        length = upload(state.length[..., None, None], operand.like)
        factors = [a + length * d for a, d in zip(state.factors, state.steps, strict=True)]
        return self._aim(operand, factors, state, direct)

    def _aim(
        self, operand: Operand, factors: Factors, last: CGState | None, direct: bool
    ) -> CGState:
        xp = namespace(factors[0])
        by_mode, error = operand.descent(factors, direct)
        direction = descent = xp.reshape(xp.concat(by_mode, axis=-2), (*error.shape, -1))
        if last is not None:
            previous = dot(last.descent, last.descent) + tiny(error)
            beta = dot(descent, descent - last.descent) / previous
            direction = descent + at_least(beta, 0.0)[..., None] * last.direction  # β < 0 restarts

        stacked = xp.reshape(unit(direction), (*error.shape, sum(operand.shape), -1))
        edges = np.cumsum((0, *operand.shape)).tolist()
        steps = [stacked[..., a:b, :] for a, b in itertools.pairwise(edges)]
        line = line_polynomial(operand, factors, steps)
        reading = to_host(xp.concat([error[..., None], line], axis=-1))
        length = polynomial.global_minimiser(reading[..., 1:]).astype(reading.dtype)
        return CGState(factors, descent, direction, steps, length, reading[..., 0])

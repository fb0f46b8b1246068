"""Identities of the CP model, over any leading axes.

Inside the package a model is a list of factors, each `(members, starts, I_n, R)`, with the weights
absorbed. Members are the tensors of a stack, and starts are rival models of the same tensor.
"""

import math
import operator
from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce
from typing import TypeAlias

from gpucpd.backend.arrays import (
    Array,
    conj,
    device_of,
    identity,
    namespace,
    real,
    sum_squares,
    tiny,
)
from gpucpd.linalg.small import damped_inverse, norm

Factors: TypeAlias = list[Array]


def hadamard(arrays: Iterable[Array]) -> Array:
    return reduce(operator.mul, arrays)


def gram(factor: Array) -> Array:
    """Aᵀ conj(A): entry (r, s) is the inner product of columns r and s."""
    return factor.mT @ conj(factor)


def hadamard_except(grams: Sequence[Array], mode: int) -> Array:
    """Γₙ, the Gram matrix of the Khatri-Rao product of all factors but one."""
    return reduce(operator.mul, [*grams[:mode], *grams[mode + 1 :]])


def overlaps(factors: Factors) -> Array:
    """The inner products of the rank-1 components with one another."""
    return hadamard(map(gram, factors))


def energy(factors: Factors) -> Array:
    """Σ weights²."""
    return namespace(factors[0]).sum(hadamard(sum_squares(f.mT) for f in factors), axis=-1)


def kronecker_rows(rows: Sequence[Array]) -> Array:
    """The transposed Khatri-Rao product of transposed factors, the last varying fastest."""
    xp = namespace(rows[0])

    def pair(a: Array, b: Array) -> Array:
        outer = a[..., :, None] * b[..., None, :]
        return xp.reshape(outer, (*outer.shape[:-2], a.shape[-1] * b.shape[-1]))

    return reduce(pair, rows)


def is_matrix(shape: Sequence[int]) -> bool:
    """Whether at most two modes are longer than 1."""
    return sum(size > 1 for size in shape) < 3


def balanced_cut(shape: Sequence[int]) -> int:
    """The number of leading modes that makes the squarest matrix of a tensor."""
    return _balanced_cut(tuple(shape))


@lru_cache(maxsize=256)
def _balanced_cut(shape: tuple[int, ...]) -> int:
    return min(range(1, len(shape)), key=lambda c: math.prod(shape[:c]) + math.prod(shape[c:]))


def dense(factors: Factors) -> Array:
    """The tensor that a model describes."""
    shape = [factor.shape[-2] for factor in factors]
    rows, cut = [factor.mT for factor in factors], balanced_cut(shape)
    left, right = kronecker_rows(rows[:cut]).mT, kronecker_rows(rows[cut:])
    matrix = left @ right if left.shape[-1] > 1 else left * right  # BLAS is not used at rank 1
    return namespace(matrix).reshape(matrix, (*matrix.shape[:-2], *shape))


def column_count(factor: Array) -> int:
    """The components of all starts together, which a pass serves at once."""
    return int(factor.shape[1] * factor.shape[3])


def unit_columns(factor: Array) -> tuple[Array, Array]:
    """The norms of the columns, and the columns divided by them; zero columns stay zero."""
    norms = norm(factor.mT)
    return norms, factor / (norms[..., None, :] + tiny(factor))


def split_weights(factors: Factors) -> tuple[Array, Factors]:
    """The weights of a model, and its factors with unit columns."""
    norms, units = zip(*map(unit_columns, factors), strict=True)
    return hadamard(norms), list(units)


def absorb(weights: Array, factors: Factors, mode: int = 0) -> Factors:
    """The factors with the weights multiplied into one of them."""
    return replaced(factors, mode, factors[mode] * weights[..., None, :])


def replaced(factors: Factors, mode: int, factor: Array) -> Factors:
    return [factor if n == mode else old for n, old in enumerate(factors)]


def balance(factors: Factors, modes: Sequence[int]) -> Factors:
    """The same model with each weight shared equally by `modes`."""
    weights, units = split_weights(factors)
    share = weights[..., None, :] ** (1 / len(modes))
    return [unit * share if n in modes else unit for n, unit in enumerate(units)]


def component(factors: Factors, r: int) -> Factors:
    """Component r as a model of rank 1."""
    return [factor[..., r : r + 1] for factor in factors]


def selector(r: int, factor: Array) -> Array:
    """True at column r of a factor."""
    return namespace(factor).arange(factor.shape[-1], device=device_of(factor)) == r


def with_component(factors: Factors, where: Array, new: Factors) -> Factors:
    """The model with the component that `where` selects exchanged for `new`."""
    xp = namespace(factors[0])
    return [xp.where(where, column, old) for column, old in zip(new, factors, strict=True)]


def unique_energy(factors: Factors) -> Array:
    """For each component, about how much the model would lose without it, once refitted.

    Refitting one factor makes up for a component that the others span in all modes but that one.
    Refitting all of them merges two near twins, at a loss of second order in their difference.
    """
    xp, (weights, units) = namespace(factors[0]), split_weights(factors)
    grams = [gram(unit) for unit in units]
    inverses = damped_inverse(xp.stack([hadamard_except(grams, n) for n in range(len(grams))]))
    unspanned = 1 / xp.max(real(xp.linalg.diagonal(inverses)), axis=0)
    likeness = real(hadamard(grams))
    nearest = xp.max(likeness - identity(likeness.shape[-1], likeness), axis=-1)
    return weights**2 * xp.minimum(unspanned, (1 - nearest) ** 2)

"""What an operand with missing cells answers besides. Its contractions see zeros in the gaps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import Self

import numpy as np

from gpucpd.backend.arrays import Array, conj, is_complex, namespace, on_host, real
from gpucpd.backend.transfer import Host, real_dtype, take_members, upload
from gpucpd.model.algebra import Factors
from gpucpd.operands.operand import Operand, inner_products, mttkrp


class Gapped(Operand, ABC):
    """Errors and gradients count the observed cells alone."""

    has_gaps = True

    def __init__(self, operand: Operand, coverage: Sequence[Host]) -> None:
        super().__init__(operand.source, operand.layout, operand.norm, operand.energy)
        self.coverage = coverage
        self.placed_share = upload(self.share.astype(real_dtype(self.like)), self.like)

    def take(self, members: Host) -> Self | None:
        if (part := super().take(members)) is not None:
            part.coverage = [shares[members] for shares in self.coverage]
            part.placed_share = take_members(self.placed_share, members)
        return part

    # Inner products would count the gaps, so errors always come from the residual.

    def error_of(self, factors: Factors, direct: bool) -> Array:
        return self.distance(factors)

    def descent(self, factors: Factors, direct: bool) -> tuple[Factors, Array]:
        return super().descent(factors, direct=True)

    @property
    @abstractmethod
    def pattern(self) -> Operand:
        """The tensor that is 1 in the observed cells, and 0 in the gaps."""

    def row_grams(self, factors: Factors, mode: int) -> Array:
        """Γₙ of each slice's observed cells alone, `(members, starts, I_n, R, R)`."""
        paired = {n: pairs(factor) for n, factor in enumerate(factors) if n != mode}
        return unpaired(self.pattern.contraction(paired).mttkrp(paired, mode))

    def observed_energy(self, factors: Factors) -> Array:
        """Each component's squared norm on the observed cells, `(members, starts, R)`."""
        squares = [conj(factor) * factor for factor in factors]
        return real(inner_products(mttkrp(self.pattern, squares, 0), squares[0]))

    @abstractmethod
    def filled(self, factors: Factors, unbiased: bool = False) -> Operand:
        """A model with one start, plus its residual, which is zero in the gaps.

        With `unbiased` the residual is enlarged elsewhere to make up for them.
        """


def pairs(factor: Array) -> Array:
    """The products of its columns in pairs. The pattern's MTTKRP with them holds each row's Γₙ."""
    if _is_halved(factor):
        first, second, _ = _triangle(factor.shape[-1])
        return factor.take(first, axis=-1) * factor.take(second, axis=-1)
    products = conj(factor)[..., :, None] * factor[..., None, :]
    return namespace(factor).reshape(products, (*factor.shape[:-1], -1))


def unpaired(product: Array) -> Array:
    if _is_halved(product):
        return product.take(_triangle(math.isqrt(2 * product.shape[-1]))[2], axis=-1)
    rank = math.isqrt(product.shape[-1])
    return namespace(product).reshape(product, (*product.shape[:-1], rank, rank))


def _is_halved(array: Array) -> bool:
    """Whether each pair is listed once. A device would need the indices uploaded."""
    return on_host(array) and not is_complex(array)


@lru_cache(maxsize=8)
def _triangle(rank: int) -> tuple[Host, Host, Host]:
    """The two columns of each pair, and the pair of each two columns."""
    first, second = np.triu_indices(rank)
    pair = np.empty((rank, rank), int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    return first, second, pair


def gapped(operand: Operand) -> Gapped:
    """An operand that is known to have gaps, with the type that says so."""
    assert isinstance(operand, Gapped)
    return operand

"""A core seen in the tensor's own coordinates, in which a constraint on a factor has meaning."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gpucpd.backend.arrays import Array, adjoint
from gpucpd.backend.transfer import Host
from gpucpd.model.algebra import Factors, overlaps
from gpucpd.operands.operand import Contraction, Operand, inner_products


class Lifted(Operand):
    """core ×ₙ basisₙ, which is never formed. It answers what a sweep asks, at the core's cost.

    A model may stray outside the bases, and its error is then only near that on the tensor.
    """

    def __init__(self, core: Operand, bases: Mapping[int, Array]) -> None:
        super().__init__(core.source, core.layout, core.norm, core.energy, core.lost)
        self.core, self.bases = core, {n: basis[:, None, ...] for n, basis in bases.items()}
        self.shape = tuple(bases[n].shape[1] if n in bases else k for n, k in enumerate(core.shape))

    def take(self, members: Host) -> None:
        return None

    def sharing(self, columns: int) -> dict[int, tuple[int, ...]]:
        return self.core.sharing(columns)

    def contraction(self, factors: Mapping[int, Array]) -> Contraction:
        return _LiftedContraction(self.core.contraction(_reduced(factors, self.bases)), self.bases)

    def error_of(self, factors: Factors, direct: bool) -> Array:
        return self.distance(factors)

    def distance(self, factors: Factors) -> Array:
        product = self.contraction(dict(enumerate(factors[1:], start=1))).mttkrp(factors, 0)
        return self.error(inner_products(product, factors[0]), overlaps(factors))


class _LiftedContraction(NamedTuple):
    inner: Contraction
    bases: Mapping[int, Array]

    @property
    def modes(self) -> tuple[int, ...]:
        return self.inner.modes

    def mttkrp(self, factors: Sequence[Array] | Mapping[int, Array], mode: int) -> Array:
        others = _reduced({n: factors[n] for n in self.modes if n != mode}, self.bases)
        product = self.inner.mttkrp(others, mode)
        return self.bases[mode] @ product if mode in self.bases else product


def _reduced(factors: Mapping[int, Array], bases: Mapping[int, Array]) -> dict[int, Array]:
    return {n: adjoint(bases[n]) @ f if n in bases else f for n, f in factors.items()}

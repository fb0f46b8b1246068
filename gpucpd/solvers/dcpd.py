"""Deflation-based CP decomposition.

Each component in turn becomes the rank-1 approximation φ of Y = T − (the other components).
The paper's first deflation is the same sweep, from a model of zeros.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from gpucpd.backend.arrays import Array, adjoint, contiguous, identity, namespace, zeros
from gpucpd.linalg.lanczos import dominant_pair
from gpucpd.model.algebra import (
    Factors,
    absorb,
    component,
    overlaps,
    replaced,
    selector,
    unit_columns,
    with_component,
)
from gpucpd.operands.operand import Operand, inner_products, mttkrp
from gpucpd.operands.residual import Residual
from gpucpd.rank1.ce import sparse_half_step
from gpucpd.rank1.power import power_step
from gpucpd.rank1.seroap import by_size, seroap
from gpucpd.rank1.thosvd import thosvd
from gpucpd.solvers.loop import Solver

# A warm half step of CE need only gain, and the next sweep takes it further.
_WARM_STEPS = 4

Products = dict[int, Array]
"""MTTKRPs of the tensor with a model, by mode."""

Rank1 = Callable[[Residual, Factors], tuple[Factors, Products]]
"""φ: from Y and the old component to the new one, with at least one of its `Products`."""


class DeflationState(NamedTuple):
    factors: Factors
    products: Products
    error: Array = None
    turned: Factors | None = None
    """The components as each stood after its first update of the sweep; None before any sweep."""


def by_seroap(y: Residual, old: Factors) -> tuple[Factors, Products]:
    new = seroap(y, old)
    return new, _product_from_last_update(y, new, by_size(y.shape)[0])


def by_thosvd(y: Residual, old: Factors) -> tuple[Factors, Products]:
    new = thosvd(y, old)
    return new, dict(enumerate(y.tensor.mttkrps(new)))


def by_power_step(y: Residual, old: Factors) -> tuple[Factors, Products]:
    new = power_step(y, old)
    return new, _product_from_last_update(y, new, len(new) - 1)


def by_refined_seroap(y: Residual, old: Factors) -> tuple[Factors, Products]:
    return by_power_step(y, seroap(y))


def _product_from_last_update(y: Residual, new: Factors, mode: int) -> Products:
    """No pass is needed: `new[mode]` is Y's contraction with the rest, and T = Y + others."""
    rest = {n: column for n, column in enumerate(new) if n != mode}
    return {mode: new[mode] + y.model_contraction(rest, (mode,)).mT}


def zero_model(operand: Operand, rank: int) -> Factors:
    return [zeros((operand.members, 1, size, rank), operand.like) for size in operand.shape]


class Deflation(Solver[Operand, DeflationState]):
    """DCPD. From a model of zeros (`cold`) the first sweep uses `first` in place of φ."""

    # Only the best rank-1 approximation is sure to lower the error.
    patience: ClassVar[int | None] = 50

    def __init__(self, phi: Rank1, cold: bool, first: Rank1 | None = None) -> None:
        self.phi, self.cold, self.first = phi, cold, first or phi

    def start(self, operand: Operand, factors: Factors, direct: bool) -> DeflationState:
        products = factors if self.cold else operand.mttkrps(factors)
        return DeflationState(factors, dict(enumerate(products)))

    def step(self, operand: Operand, state: DeflationState, direct: bool) -> DeflationState:
        if self.cold and state.turned is None:
            state = deflate(operand, state, self.first)
        else:
            state = self.sweep(operand, state)
        if direct:
            return state._replace(error=operand.distance(state.factors))
        mode, product = next(iter(state.products.items()))
        inner = inner_products(product, state.factors[mode])
        return state._replace(error=operand.error(inner, overlaps(state.factors)))

    def sweep(self, operand: Operand, state: DeflationState) -> DeflationState:
        return deflate(operand, state, self.phi)


def deflate(operand: Operand, state: DeflationState, phi: Rank1) -> DeflationState:
    """One sweep. Only column r of a product changes with component r, so they are kept."""
    factors, products = state.factors, state.products
    xp = namespace(factors[0])
    for r in range(factors[0].shape[-1]):
        at_r = selector(r, factors[0])
        others = [xp.where(at_r, 0.0, factor) for factor in factors]
        new, columns = phi(Residual(operand, others, products), component(factors, r))
        factors = with_component(factors, at_r, new)
        products = {n: xp.where(at_r, column, products[n]) for n, column in columns.items()}
    return DeflationState(factors, products, turned=factors)


class CoupledDeflation(Deflation):
    """DCPD with one iteration of CE as φ, at one pass for each half sweep whatever the rank.

    The vector that a half step holds does not change before its component's turn, so a single
    product gives the slices S of all components. The two longest modes play x and y.
    """

    def __init__(self, cold: bool) -> None:
        super().__init__(by_seroap, cold)

    def sweep(self, operand: Operand, state: DeflationState) -> DeflationState:
        x, y, z = by_size(operand.shape)
        midway, _ = _half_sweep(operand, state.factors, held=x, mode=y, carrier=z)
        factors, product = _half_sweep(operand, midway, held=y, mode=x, carrier=z)
        return DeflationState(factors, {z: product}, turned=midway)


def _half_sweep(
    operand: Operand, factors: Factors, held: int, mode: int, carrier: int
) -> tuple[Factors, Array]:
    """The new model, and its MTTKRP on `carrier`."""
    norms, units = unit_columns(factors[held])
    if not operand.is_dense:
        factors = absorb(norms, replaced(factors, held, units), carrier)
        for r in range(units.shape[-1]):
            at_r = selector(r, units)
            others = replaced(factors, held, namespace(units).where(at_r, 0.0, units))
            new = sparse_half_step(Residual(operand, others), component(factors, r), mode, carrier)
            factors = with_component(factors, at_r, new)
        return factors, mttkrp(operand, factors, carrier)

    slices, xp = operand.contract({held: units}), namespace(units)
    own = slices.arranged([mode, carrier])
    # Row r says how much of each other component is in the slice of component r.
    shares = (adjoint(units) @ units) * (1 - identity(units.shape[-1], units))
    # Both are updated in place. The carrier's vectors are rows, as the product takes them.
    vectors = contiguous(xp.asarray(factors[mode], copy=True))
    weighted = contiguous(factors[carrier].mT * norms[..., None])
    for r in range(units.shape[-1]):
        others = (vectors * shares[..., r : r + 1, :]) @ weighted
        pair = dominant_pair(own[:, :, r, ...] - others, vectors[..., r], _WARM_STEPS)
        vectors[..., r], weighted[..., r, :] = pair
    updated = {held: units, mode: vectors, carrier: weighted.mT}
    factors = [updated[n] for n in range(len(factors))]
    return factors, slices.mttkrp(factors, carrier)


def by_function(approximate: Callable[[Residual], Factors]) -> Rank1:
    """φ from a function that knows nothing of the old component or of products."""

    def phi(y: Residual, old: Factors) -> tuple[Factors, Products]:
        new = approximate(y)
        return new, {0: mttkrp(y.tensor, new, 0)}

    return phi


BUILT_IN: dict[str, Callable[[bool], Deflation]] = {
    "seroap": lambda cold: Deflation(by_seroap, cold),
    "thosvd": lambda cold: Deflation(by_thosvd, cold),
    "ce": CoupledDeflation,
    "als": lambda cold: Deflation(by_power_step, cold, first=by_refined_seroap),
}

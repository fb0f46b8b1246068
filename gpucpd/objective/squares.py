"""The squared error through a sweep over the modes: for complete data, and two ways with gaps."""

from gpucpd.backend.arrays import Array, identity, namespace, real
from gpucpd.model.algebra import Factors, gram, hadamard, hadamard_except
from gpucpd.objective.equations import Equations, times
from gpucpd.operands.gapped import gapped, pairs, unpaired
from gpucpd.operands.operand import Contraction, Operand, inner_products


class Passes:
    """The MTTKRPs of one sweep. Each pass serves as many modes as memory allows."""

    def __init__(self, operand: Operand, columns: int) -> None:
        self.operand, self.groups = operand, operand.sharing(columns)
        self.last: Contraction | None = None

    def mttkrp(self, factors: Factors, mode: int) -> Array:
        if self.last is None or mode not in self.last.modes:
            self.last = None  # freed before the next is made
            others = {n: f for n, f in enumerate(factors) if n not in self.groups[mode]}
            self.last = self.operand.contraction(others)
        return self.last.mttkrp(factors, mode)

    def forget(self, mode: int) -> None:
        """What was made with this mode's factor, which has changed."""
        if self.last is not None and mode not in self.last.modes:
            self.last = None


class Sweep:
    """A model whose factors are replaced in turn, and what their equations share.

    `penalty` multiplies Σ weights², and is `(members, starts)`.
    """

    last: tuple[int, Array] | None
    """A mode and its MTTKRP, while no other mode has moved since."""

    def __init__(self, operand: Operand, penalty: Array, rank: int) -> None:
        self.operand, self.columns = operand, penalty.shape[1] * rank
        self.ridge = penalty[..., None, None] * identity(rank, penalty)

    def begin(self, factors: Factors, first: int | None = None) -> None:
        self.factors = list(factors)
        # The first mode to move needs no Gram matrix of its own before it does.
        self.grams: list[Array] = [None if n == first else gram(f) for n, f in enumerate(factors)]
        self.passes = Passes(self._complete(factors), self.columns)

    def equations(self, mode: int) -> Equations:
        matrix = self._matrix(mode, hadamard_except(self.grams, mode))
        self.last = mode, (mttkrp := self.passes.mttkrp(self.factors, mode))
        return Equations(mttkrp - times(self.factors[mode], matrix), matrix)

    def put(self, mode: int, factor: Array) -> None:
        self.factors[mode], self.grams[mode] = factor, gram(factor)
        self.passes.forget(mode)
        if self.last and self.last[0] != mode:
            self.last = None

    def error(self) -> Array:
        """Of the model as it now stands."""
        if self.operand.has_gaps or self.last is None:
            return self.operand.distance(self.factors)
        mode, mttkrp = self.last
        return self.operand.error(inner_products(mttkrp, self.factors[mode]), hadamard(self.grams))

    def energy(self) -> Array:
        """Σ weights²."""
        return real(namespace(self.ridge).linalg.trace(hadamard(self.grams)))

    def others_energy(self, mode: int) -> Array:
        """Each component's squared weight over its squared length in one mode, `(..., 1, R)`."""
        gamma = hadamard_except(self.grams, mode)
        return real(namespace(gamma).linalg.diagonal(gamma))[..., None, :]

    def _complete(self, factors: Factors) -> Operand:
        """Filling any gaps from the model costs little at any rank, but serves only one start."""
        return self.operand.filled(factors)

    def _matrix(self, mode: int, gamma: Array) -> Array:
        return gamma + gamma * self.ridge


class RowSweep(Sweep):
    """Each row has the equations of its own observed cells: fewer sweeps, at R times the cost."""

    def begin(self, factors: Factors, first: int | None = None) -> None:
        super().begin(factors, first)
        self.pairs = [pairs(factor) for factor in factors]
        self.pattern = Passes(gapped(self.operand).pattern, self.columns * factors[0].shape[-1])

    def put(self, mode: int, factor: Array) -> None:
        super().put(mode, factor)
        self.pairs[mode] = pairs(factor)
        self.pattern.forget(mode)

    def _complete(self, factors: Factors) -> Operand:
        return self.operand

    def _matrix(self, mode: int, gamma: Array) -> Array:
        own = unpaired(self.pattern.mttkrp(self.pairs, mode))
        return own + (gamma * self.ridge)[..., None, :, :]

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


class Sweep:
    """A model whose factors are replaced in turn, and what their equations share.

    `penalty` multiplies Σ weights², and is `(members, starts)`.
    """

    def __init__(self, operand: Operand, penalty: Array, rank: int) -> None:
        self.operand, self.columns = operand, penalty.shape[1] * rank
        self.ridge = penalty[..., None, None] * identity(rank, penalty)

    def begin(self, factors: Factors, first: int = 0) -> None:
        self.factors = list(factors)
        # The first mode to move needs no Gram matrix of its own before it does.
        self.grams: list[Array] = [None if n == first else gram(f) for n, f in enumerate(factors)]
        self.passes = Passes(self._complete(factors), self.columns)

    def equations(self, mode: int) -> Equations:
        matrix = self._matrix(mode, hadamard_except(self.grams, mode))
        self.last = mode, self.passes.mttkrp(self.factors, mode)
        return Equations(self.last[1] - times(self.factors[mode], matrix), matrix)

    def move(self, mode: int, step: Array) -> None:
        self.factors[mode] = self.factors[mode] + step
        self.grams[mode] = gram(self.factors[mode])

    def error(self) -> Array:
        """Of the model as it now stands."""
        if self.operand.has_gaps:
            return self.operand.distance(self.factors)
        mode, mttkrp = self.last
        return self.operand.error(inner_products(mttkrp, self.factors[mode]), hadamard(self.grams))

    def energy(self) -> Array:
        """Σ weights²."""
        return real(namespace(self.ridge).linalg.trace(hadamard(self.grams)))

    def _complete(self, factors: Factors) -> Operand:
        """Filling any gaps from the model costs little at any rank, but serves only one start."""
        return self.operand.filled(factors)

    def _matrix(self, mode: int, gamma: Array) -> Array:
        return gamma + gamma * self.ridge


class RowSweep(Sweep):
    """Each row has the equations of its own observed cells: fewer sweeps, at R times the cost."""

    def begin(self, factors: Factors, first: int = 0) -> None:
        super().begin(factors, first)
        self.pairs = [pairs(factor) for factor in factors]
        self.pattern = Passes(gapped(self.operand).pattern, self.columns * factors[0].shape[-1])

    def move(self, mode: int, step: Array) -> None:
        super().move(mode, step)
        self.pairs[mode] = pairs(self.factors[mode])

    def _complete(self, factors: Factors) -> Operand:
        return self.operand

    def _matrix(self, mode: int, gamma: Array) -> Array:
        own = unpaired(self.pattern.mttkrp(self.pairs, mode))
        return own + (gamma * self.ridge)[..., None, :, :]

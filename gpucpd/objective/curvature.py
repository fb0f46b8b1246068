"""The Gauss-Newton matrix of a CP model, and two ways to solve with it.

All factors are held as one array `(..., N, I, R)`, the shorter ones padded with zero rows, so
that the number of array operations does not grow with the order.
"""

from collections.abc import Sequence

from gpucpd.backend.arrays import Array, conj, device_of, identity, namespace, real, zeros
from gpucpd.linalg.small import LinearMap, conjugate_gradient, damped_inverse, solve
from gpucpd.model.algebra import Factors
from gpucpd.operands.gapped import gapped
from gpucpd.operands.masked import Masked
from gpucpd.operands.operand import Operand

# Up to this many unknowns N R², a dense solve costs less than the CG steps that it replaces.
_DENSE_UNKNOWNS = 110

_CG_STEPS = 15

# Without three modes about as long as the rank those steps crawl, and a larger dense solve pays.
_DENSE_UNKNOWNS_IF_SHORT = 450


def is_dense(shape: Sequence[int], rank: int) -> bool:
    """Whether a step is solved for exactly."""
    short = 2 * min(sorted(shape)[-3:]) < rank
    return len(shape) * rank**2 <= (_DENSE_UNKNOWNS_IF_SHORT if short else _DENSE_UNKNOWNS)


def cells_per_start(shape: Sequence[int], rank: int) -> int:
    """What Gauss-Newton holds for one start: arrays like the padded factors, and its system."""
    unknowns = len(shape) * rank**2
    system = 4 * unknowns**2 if is_dense(shape, rank) else 2 * len(shape) ** 2 * unknowns
    return 16 * len(shape) * max(shape) * rank + system


def stacked(factors: Factors) -> Array:
    xp, longest = namespace(factors[0]), max(factor.shape[-2] for factor in factors)
    if all(factor.shape[-2] == longest for factor in factors):
        return xp.stack(factors, axis=-3)
    *lead, _, rank = factors[0].shape
    x = zeros((*lead, len(factors), longest, rank), factors[0])
    for n, factor in enumerate(factors):
        x[..., n, : factor.shape[-2], :] = factor
    return x


def unstacked(x: Array, shape: Sequence[int]) -> Factors:
    return [x[..., n, :size, :] for n, size in enumerate(shape)]


def flat(x: Array) -> Array:
    return namespace(x).reshape(x, (*x.shape[:-3], -1))


class Curvature:
    """The Gauss-Newton matrix JᴴJ at a point, which depends on the factors alone.

    (JᴴJ D)ₙ = Dₙ Γₙ + Aₙ Σₘ Γₙₘ ∘ (Dₘᵀ Āₘ), where Γₙₘ is the Hadamard product of the Gram
    matrices of all modes but n and m, Γₙ = Γₙₙ, and the sum is over m ≠ n. For a tensor with gaps
    it is scaled by the observed share, which is what evenly spread gaps give on average. Σ weights²
    is the sum of each component's own squares, so its matrix is the diagonal of every Γ.
    """

    def __init__(self, operand: Operand, x: Array, penalty: Array | None = None) -> None:
        xp, order = namespace(x), x.shape[-3]
        self.shape, self.x, self.conj_x = operand.shape, x, conj(x)
        self.grams = x.mT @ self.conj_x
        mode = xp.arange(order, device=device_of(x))
        same = (mode[:, None] == mode)[..., None, None]
        without_n = xp.where(same, 1.0, self.grams[..., None, :, :, :])
        self.gammas = xp.prod(without_n, axis=-3)
        pairs = xp.prod(xp.where(same, 1.0, without_n[..., None, :, :, :]), axis=-3)
        self.pairs = xp.where(same, 0.0, pairs)
        own = real(xp.linalg.diagonal(self.gammas))
        self.diagonal = xp.mean(own, axis=(-2, -1))
        """The mean diagonal entry."""

        self.pull, weight = None, self._weight_of_data(operand)
        if operand.has_gaps:
            self.diagonal = self.diagonal * gapped(operand).placed_share
        if penalty is not None:
            penalty = penalty[..., None, None, None]
            self.pull = penalty * own[..., None, :]
            weight = weight + penalty * identity(x.shape[-1], penalty)
        if operand.has_gaps or penalty is not None:
            self.gammas, self.pairs = weight * self.gammas, weight[..., None, :, :] * self.pairs

    def _weight_of_data(self, operand: Operand) -> Array:
        return gapped(operand).placed_share[..., None, None, None] if operand.has_gaps else 1.0

    def with_ridge(self, descent: Array) -> Array:
        """Minus half the objective's gradient, given that of the error."""
        return descent if self.pull is None else descent - self.pull * self.x

    def times(self, d: Array) -> Array:
        return d @ self.gammas + self._coupling(d.mT @ self.conj_x)

    def _coupling(self, z: Array) -> Array:
        return self.x @ namespace(z).sum(self.pairs * z[..., None, :, :, :], axis=-3)

    def solve(self, b: Array, damping: Array) -> Array:
        """(JᴴJ + λI)⁻¹ b, in whichever way is cheaper."""
        if is_dense(self.shape, b.shape[-1]):
            return self.solve_densely(b, damping)
        return self.solve_iteratively(b, damping)

    def solve_densely(self, b: Array, damping: Array) -> Array:
        """Exactly, by a system for the N R² numbers Zₙ = Dₙᵀ Āₙ, whatever the tensor's size.

        With Pₙ = (Γₙ + λI)⁻¹, the solution is Dₙ = (bₙ − the coupling of Z) Pₙ.
        """
        xp, inverses = namespace(b), damped_inverse(self.gammas, damping[..., None])
        *lead, order, _, rank = b.shape
        size = order * rank**2
        # Entry (n, a, c; m, s, r) is Pₙ[r, a] Gₙ[s, c] Γₙₘ[s, r].
        own = inverses.mT[..., :, None, None, :] * self.grams.mT[..., None, :, :, None]
        own = xp.reshape(own, (*lead, order, rank**2, 1, rank**2))
        system = own * xp.reshape(self.pairs, (*lead, order, 1, order, rank**2))
        system = xp.reshape(system, (*lead, size, size))
        system += identity(size, b)
        right = xp.reshape((b @ inverses).mT @ self.conj_x, (*lead, size, 1))
        z = xp.reshape(solve(system, right), (*lead, order, rank, rank))
        return (b - self._coupling(z)) @ inverses

    def solve_iteratively(self, b: Array, damping: Array, within: LinearMap | None = None) -> Array:
        """By block-Jacobi CG, in the subspace that `within` projects on."""
        xp, shift = namespace(b), damping[..., None, None, None]

        def on_vectors(function: LinearMap) -> LinearMap:
            if within is None:
                return lambda v: flat(function(xp.reshape(v, b.shape)))
            return lambda v: flat(within(function(xp.reshape(v, b.shape))))

        solution = conjugate_gradient(
            on_vectors(lambda d: self.times(d) + shift * d),
            on_vectors(self.preconditioner(damping)),
            flat(within(b) if within else b),
            _CG_STEPS,
        )
        return xp.reshape(solution, b.shape)

    def preconditioner(self, damping: Array) -> LinearMap:
        """The inverse of the blocks that couple each row of a factor with itself."""
        inverses = damped_inverse(self.gammas, damping[..., None])
        return lambda r: r @ inverses


class MaskedCurvature(Curvature):
    """JᴴWJ, exact for any mask W, at the price of a pass for each product.

    Its own `gammas` and `pairs` are those of the ridge alone.
    """

    def __init__(self, operand: Operand, x: Array, penalty: Array | None = None) -> None:
        super().__init__(operand, x, penalty)
        assert isinstance(operand, Masked)
        self.operand, self.factors = operand, unstacked(x, operand.shape)

    def _weight_of_data(self, operand: Operand) -> Array:
        return 0 * super()._weight_of_data(operand)

    def times(self, d: Array) -> Array:
        product = stacked(self.operand.curvature(self.factors, unstacked(d, self.shape)))
        return product if self.pull is None else product + super().times(d)

    def solve(self, b: Array, damping: Array) -> Array:
        return self.solve_iteratively(b, damping)

    def preconditioner(self, damping: Array) -> LinearMap:
        shape = self.shape
        grams = (
            self.operand.row_grams(self.factors, n) + self.gammas[..., n : n + 1, :, :]
            for n in range(len(shape))
        )
        inverses = [damped_inverse(gram, damping[..., None]) for gram in grams]

        def apply(r: Array) -> Array:
            pairs = zip(unstacked(r, shape), inverses, strict=True)
            return stacked([(rows[..., None, :] @ inverse)[..., 0, :] for rows, inverse in pairs])

        return apply

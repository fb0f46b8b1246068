"""The Gauss-Newton matrix of a CP model, and two ways to solve with it.

All factors are held as one array `(..., N, I, R)`, the shorter ones padded with zero rows, so
that the number of array operations does not grow with the order.
"""

from collections.abc import Sequence

from gpucpd.backend.arrays import Array, conj, device_of, identity, namespace, zeros
from gpucpd.linalg.small import LinearMap, conjugate_gradient, damped_inverse
from gpucpd.model.algebra import Factors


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


class Gramian:
    """JᴴJ for a complete tensor, which depends on the factors alone.

    (JᴴJ D)ₙ = Dₙ Γₙ + Aₙ Σₘ Γₙₘ ∘ (Dₘᵀ Āₘ), where Γₙₘ is the Hadamard product of the Gram
    matrices of all modes but n and m, Γₙ = Γₙₙ, and the sum is over m ≠ n.
    """

    def __init__(self, x: Array) -> None:
        xp, order = namespace(x), x.shape[-3]
        self.x, self.conj_x = x, conj(x)
        self.grams = x.mT @ self.conj_x
        mode = xp.arange(order, device=device_of(x))
        same = (mode[:, None] == mode)[..., None, None]
        without_n = xp.where(same, 1.0, self.grams[..., None, :, :, :])
        self.gammas = xp.prod(without_n, axis=-3)
        pairs = xp.prod(xp.where(same, 1.0, without_n[..., None, :, :, :]), axis=-3)
        self.pairs = xp.where(same, 0.0, pairs)

    def times(self, d: Array) -> Array:
        return d @ self.gammas + self._coupling(d.mT @ self.conj_x)

    def _coupling(self, z: Array) -> Array:
        return self.x @ namespace(z).sum(self.pairs * z[..., None, :, :, :], axis=-3)

    def block_inverses(self, damping: Array) -> Array:
        """(Γₙ + λI)⁻¹, the inverse of each mode's own block."""
        return damped_inverse(self.gammas, damping[..., None])

    def solve(self, b: Array, damping: Array) -> Array:
        """(JᴴJ + λI)⁻¹ b exactly, by a dense system for the N R² numbers Zₙ = Dₙᵀ Āₙ.

        Its size does not depend on the tensor's, and Dₙ = (bₙ − coupling of Z)(Γₙ + λI)⁻¹.
        """
        xp, inverses = namespace(b), self.block_inverses(damping)
        *lead, order, _, rank = b.shape
        size = order * rank**2
        # Entry (n, a, c; m, s, r) is Pₙ[r, a] Gₙ[s, c] Γₙₘ[s, r].
        own = inverses.mT[..., :, None, None, None, :] * self.grams.mT[..., None, :, None, :, None]
        system = own * self.pairs[..., :, None, None, :, :, :]
        system = xp.reshape(system, (*lead, size, size)) + identity(size, b)
        right = xp.reshape((b @ inverses).mT @ self.conj_x, (*lead, size, 1))
        z = xp.reshape(xp.linalg.solve(system, right), (*lead, order, rank, rank))
        return (b - self._coupling(z)) @ inverses


def solve_iteratively(apply: LinearMap, precondition: LinearMap, b: Array, steps: int) -> Array:
    """Preconditioned CG on stacked factors."""
    xp = namespace(b)

    def on_vectors(function: LinearMap) -> LinearMap:
        return lambda v: flat(function(xp.reshape(v, b.shape)))

    solution = conjugate_gradient(on_vectors(apply), on_vectors(precondition), flat(b), steps)
    return xp.reshape(solution, b.shape)

"""An operand less a CP model, which is never formed."""

from collections.abc import Mapping

from gpucpd.backend.arrays import Array, adjoint, namespace, packed
from gpucpd.linalg.lanczos import Hermitian, times
from gpucpd.model.algebra import Factors, gram, hadamard, hadamard_except, kronecker_rows, replaced
from gpucpd.operands.operand import Contractible, Operand, mttkrp
from gpucpd.operands.products import Partial
from gpucpd.operands.sparse.operand import Sparse


class Residual:
    """Y = T − model. Each contraction of Y is that of T less a small correction.

    `mttkrps` may hold products of T with the model that are known already; each spares `gram`
    a pass. Their columns for components that are zero in the model do not matter.
    """

    def __init__(
        self, tensor: Operand, model: Factors, mttkrps: Mapping[int, Array] | None = None
    ) -> None:
        self.tensor, self.model, self.mttkrps = tensor, model, mttkrps or {}
        self.shape, self.is_dense = tensor.shape, tensor.is_dense

    def contract(self, factors: Mapping[int, Array]) -> Partial:
        partial = self.tensor.contract(factors)
        values = partial.values
        correction = self.model_contraction(factors, partial.modes)
        return Partial(values - namespace(values).reshape(correction, values.shape), partial.modes)

    def model_contraction(self, factors: Mapping[int, Array], modes: tuple[int, ...]) -> Array:
        """The model contracted with `factors`, leaving the cells of `modes` in order."""
        weights = hadamard(adjoint(factor) @ self.model[n] for n, factor in factors.items())
        if not modes:
            return namespace(weights).sum(weights, axis=-1)
        *leading, last = (self.model[n].mT for n in modes)
        if not leading:
            return weights @ last
        weighted = kronecker_rows(leading).mT[..., None, :, :] * weights[..., :, None, :]
        return weighted @ last[..., None, :, :]

    def gram(self, mode: int) -> Array | Hermitian:
        """Y₍ₙ₎Y₍ₙ₎ᴴ = T₍ₙ₎T₍ₙ₎ᴴ − M Aᴴ − A Mᴴ + A Γ Aᴴ = T₍ₙ₎T₍ₙ₎ᴴ − U Vᴴ."""
        a = self.model[mode]
        m = self.mttkrps[mode] if mode in self.mttkrps else mttkrp(self.tensor, self.model, mode)
        gamma = hadamard_except([gram(factor) for factor in self.model], mode)
        xp = namespace(a)
        u, v = xp.concat([m - a @ gamma, a], axis=-1), xp.concat([a, m], axis=-1)

        whole = self.tensor.gram(mode)
        if not isinstance(whole, Hermitian):
            return whole - u @ adjoint(v)
        product, v_adjoint = whole.times, packed(adjoint(v))
        return Hermitian(
            lambda x: product(x) - times(u, times(v_adjoint, x)),
            xp.zeros_like(a[..., 0]),
            whole.rank,
        )


def collapsed(tensor: Contractible, mode: int, vector: Array) -> Contractible:
    """A sparse tensor or its residual, contracted with a vector that leaves `mode` at size 1."""
    if isinstance(tensor, Residual):
        model = replaced(tensor.model, mode, adjoint(vector) @ tensor.model[mode])
        return Residual(_sparse(tensor.tensor).collapsed(mode, vector), model)
    return _sparse(tensor).collapsed(mode, vector)


def _sparse(tensor: Contractible) -> Sparse:
    assert isinstance(tensor, Sparse)
    return tensor

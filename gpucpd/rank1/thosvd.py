"""Truncated higher-order SVD."""

from gpucpd.linalg.lanczos import dominant_eigenvector
from gpucpd.model.algebra import Factors, absorb
from gpucpd.operands.operand import Contractible


def thosvd(tensor: Contractible, guess: Factors | None = None) -> Factors:
    """uₙ is the first left singular vector of T₍ₙ₎, and the weight is ⟨T, u₁ ⊗ … ⊗ u_N⟩."""
    u = [
        dominant_eigenvector(tensor.gram(n), guess and guess[n][..., 0])[..., None]
        for n in range(len(tensor.shape))
    ]
    return absorb(tensor.contract(dict(enumerate(u))).values, u)

"""The coupled-eigenvalue refinement of a rank-1 approximation, for order 3.

With S the tensor contracted with x, the matrix of the paper's eigenproblem for y is S Sᴴ. So a
half step is a dominant singular pair of S, and no Kronecker expansion is needed.
"""

from gpucpd.backend.arrays import Array, namespace
from gpucpd.linalg.lanczos import Hermitian, dominant_pair, lanczos
from gpucpd.linalg.small import square_root
from gpucpd.model.algebra import Factors, replaced, unit_columns
from gpucpd.operands.dense import as_operand
from gpucpd.operands.operand import Contractible, Operand, mttkrp
from gpucpd.operands.products import Partial

# The reduction is an eigendecomposition of this many rows; past it, iterating is cheaper.
_LARGEST_REDUCTION = 1024

# A warm start needs few steps, so Lanczos plans them as for a matrix of at most this rank.
_SPARSE_RANK = 64


def half_step(slices: Partial, model: Factors, mode: int, carrier: int) -> Factors:
    """The best vectors for `mode` and `carrier`, given the tensor's contraction with the third.

    The weight goes to `carrier`.
    """
    s = slices.arranged([mode, carrier])[:, :, 0, ...]
    vector, weighted = dominant_pair(s, model[mode][..., 0])
    return replaced(replaced(model, mode, vector[..., None]), carrier, weighted[..., None])


def sparse_half_step(tensor: Contractible, model: Factors, mode: int, carrier: int) -> Factors:
    """The same where S cannot be formed. A product with it, or with its adjoint, is a pass."""

    def carried(vector: Array) -> Factors:
        given = replaced(model, mode, vector[..., None])
        return replaced(given, carrier, mttkrp(tensor, given, carrier))

    start = model[mode][..., 0]
    matrix = Hermitian(
        lambda vector: mttkrp(tensor, carried(vector), mode)[..., 0],
        namespace(start).zeros_like(start),
        min(tensor.shape[carrier], _SPARSE_RANK),
    )
    return carried(lanczos(matrix, start))


def ce_step(tensor: Contractible, model: Factors) -> Factors:
    """One iteration: y from x, then x from y. It takes two passes and never loses."""
    for held, mode in ((0, 1), (1, 0)):
        model = replaced(model, held, unit_columns(model[held])[1])
        if tensor.is_dense:
            model = half_step(tensor.contract({held: model[held]}), model, mode, carrier=2)
        else:
            model = sparse_half_step(tensor, model, mode, carrier=2)
    return model


def shortened(tensor: Operand) -> Operand | None:
    """A tensor with the same x, y and λ whose third mode is I₁I₂ long, if that is a gain.

    CE sees the tensor only through M = Σₖ tₖ tₖᴴ, so any square root of M will do for the slices.
    """
    first, second, third = tensor.shape
    rows = first * second
    affordable = rows <= _LARGEST_REDUCTION and tensor.members * rows**2 <= tensor.source.workspace
    if not (rows < third and affordable and tensor.can_span([0, 1])):
        return None
    root = square_root(tensor.joint_gram([0, 1]))
    values = namespace(root).reshape(root, (tensor.members, first, second, rows))
    return as_operand(values, tensor.energy)

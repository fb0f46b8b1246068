"""Sequential rank-one approximation and projection."""

from collections.abc import Sequence

from gpucpd.backend.arrays import Array, namespace, zeros
from gpucpd.linalg.lanczos import dominant_eigenvector, dominant_pair
from gpucpd.linalg.small import unit
from gpucpd.model.algebra import Factors
from gpucpd.operands.operand import Contractible, mttkrp
from gpucpd.operands.products import Partial
from gpucpd.operands.residual import collapsed


def by_size(shape: Sequence[int]) -> list[int]:
    """The modes from the longest to the shortest, ties in their given order."""
    return sorted(range(len(shape)), key=lambda mode: -shape[mode])


def seroap(tensor: Contractible, guess: Factors | None = None) -> Factors:
    """Descend through dominant singular vectors to a matrix, then project back up.

    Apart from the Gram matrix of the longest mode this takes two passes. The weight is absorbed
    in that mode. `guess` only warms Lanczos up.
    """
    first, *rest = by_size(tensor.shape)
    starts = [guess and guess[mode][..., 0] for mode in range(len(tensor.shape))]

    if not tensor.is_dense:
        return _by_collapsing(tensor, starts)

    # The first right singular vector of T₍₁₎ is, but for scale and conjugation, uᴴT₍₁₎.
    u = dominant_eigenvector(tensor.gram(first), starts[first])
    v = tensor.contract({first: u[..., None]}).arranged(rest)
    xp, lead = namespace(v), v.shape[:2]

    levels = []
    for depth, mode in enumerate(rest[:-1]):
        levels.append(Partial(v, tuple(rest[depth:])))
        # Unit length keeps the squares below from underflow when the tensor is a faint residual.
        matrix = xp.reshape(unit(xp.reshape(v, (*lead, -1))), (*lead, tensor.shape[mode], -1))
        _, v = dominant_pair(matrix, starts[mode])
        v = xp.reshape(v, (*lead, 1, *(tensor.shape[n] for n in rest[depth + 1 :])))

    # The paper's w is the Kronecker product of `vectors`. Each projection adds one mode to it.
    vectors = {rest[-1]: unit(v).mT}
    for level in reversed(levels):
        mode = level.modes[0]
        vectors[mode] = unit(level.mttkrp(vectors, mode).mT).mT
    vectors[first] = tensor.contract(vectors).values.mT
    return [vectors[mode] for mode in range(len(tensor.shape))]


def _by_collapsing(tensor: Contractible, starts: Sequence[Array | None]) -> Factors:
    """The same for a sparse tensor, whose levels are sparse too: their first modes have size 1."""
    modes, levels = by_size(tensor.shape), [tensor]
    for mode in modes[:-1]:
        u = dominant_eigenvector(levels[-1].gram(mode), starts[mode])[..., None]
        levels.append(collapsed(levels[-1], mode, u))
    vectors = [1 + zeros((1, 1, 1, 1), u)] * len(modes)
    for mode, level in zip(reversed(modes), reversed(levels), strict=True):
        weighted = mttkrp(level, vectors, mode)
        vectors[mode] = weighted if level is tensor else unit(weighted.mT).mT
    return vectors

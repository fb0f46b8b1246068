"""Sequential rank-one approximation and projection."""

from collections.abc import Sequence

from gpucpd.backend.arrays import namespace
from gpucpd.linalg.lanczos import dominant_eigenvector, dominant_pair
from gpucpd.linalg.small import unit
from gpucpd.model.algebra import Factors
from gpucpd.operands.operand import Contractible
from gpucpd.operands.products import Partial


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

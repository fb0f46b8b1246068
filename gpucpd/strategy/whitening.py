"""The deflation start: DCPD on a tensor whose modes have been whitened.

Deflation is exact on orthogonal components and crawls on correlated ones. Whitening each mode in
turn takes an R × … × R tensor of rank R towards one whose components are orthogonal, however
correlated they were. So the tensor is whitened, deflated, and the factors are mapped back.
"""

from gpucpd.backend.arrays import Array, adjoint, at_least, epsilon, namespace, tiny
from gpucpd.linalg.small import eigh, orthonormal
from gpucpd.model.algebra import Factors
from gpucpd.operands.dense import as_operand
from gpucpd.operands.operand import Operand
from gpucpd.operands.products import fold, unfold
from gpucpd.solvers.als import swept
from gpucpd.solvers.dcpd import DeflationState, by_seroap, deflate, zero_model

# Whitening one mode disturbs the others, so it is done twice over.
_CYCLES = 2

_ALS_SWEEPS = 2


def deflation_start(operand: Operand, rank: int) -> Factors:
    """A start for an operand that is small enough to copy."""
    cells, modes, maps = operand.cells_in_memory(), range(len(operand.shape)), []
    for mode in modes:
        matrix = unfold(cells, [mode])
        vectors = _left_singular_vectors(matrix)[1]
        basis = vectors[..., -min(rank, vectors.shape[-1]) :]
        cells = fold(adjoint(basis) @ matrix, mode, cells.shape)
        maps.append(basis)
    for mode in [*modes] * _CYCLES:
        matrix = unfold(cells, [mode])
        values, vectors = _left_singular_vectors(matrix)
        cells = fold(adjoint(vectors / values[..., None, :]) @ matrix, mode, cells.shape)
        maps[mode] = maps[mode] @ (vectors * values[..., None, :])

    # Whitening ties all singular values, and SeROAP could then come to rest midway between two
    # components. A trace of the first mode's colour breaks the tie.
    values, vectors = _left_singular_vectors(adjoint(maps[0]))
    tilt = (values / values[..., -1:])[..., None, :] ** 0.1
    cells = fold(adjoint(vectors * tilt) @ unfold(cells, [0]), 0, cells.shape)
    maps[0] = maps[0] @ (vectors / tilt)

    white = as_operand(cells)
    zero = zero_model(white, rank)
    factors = deflate(white, DeflationState(zero, dict(enumerate(zero))), by_seroap).factors
    factors = swept(white, factors, _ALS_SWEEPS)
    return [m[:, None, ...] @ factor for m, factor in zip(maps, factors, strict=True)]


def _left_singular_vectors(matrix: Array) -> tuple[Array, Array]:
    """Singular values, ascending and kept clear of zero, and their left vectors."""
    xp = namespace(matrix)
    if matrix.shape[-2] > matrix.shape[-1]:
        q = orthonormal(matrix)
        values, vectors = _left_singular_vectors(adjoint(q) @ matrix)
        return values, q @ vectors
    squares, vectors = eigh(matrix @ adjoint(matrix))
    floor = 16 * epsilon(matrix) * squares[..., -1:] + tiny(matrix) ** 0.25
    return xp.sqrt(at_least(squares, 0.0) + floor), vectors

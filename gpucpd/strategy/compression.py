"""Compression of each long mode to a few more directions than the rank, by a randomised sketch."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from gpucpd.backend.arrays import Array, adjoint, contiguous, epsilon, namespace
from gpucpd.backend.sampling import gaussian
from gpucpd.backend.transfer import Host, to_host, upload
from gpucpd.linalg.small import leading_subspace, orthonormal
from gpucpd.operands import products
from gpucpd.operands.dense import as_operand
from gpucpd.operands.kernels import energy_of
from gpucpd.operands.operand import Operand
from gpucpd.strategy import thresholds
from gpucpd.strategy.core import Core, suits_host


def core_sizes(operand: Operand, width: int) -> dict[int, int]:
    """The new length of each mode worth compressing; {} if compression gains nothing."""
    sizes = {n: width for n, size in enumerate(operand.shape) if 4 * size > 5 * width}
    cells = math.prod(sizes.get(n, size) for n, size in enumerate(operand.shape))
    worthwhile = operand.cells >= max(thresholds.LEAST_COMPRESSED, thresholds.LEAST_GAIN * cells)
    return sizes if worthwhile and operand.members * cells <= operand.source.workspace else {}


def compress(
    operand: Operand,
    sizes: Mapping[int, int],
    rng: np.random.Generator,
    known: Mapping[int, Array] | None = None,
) -> Core:
    """One round of higher-order orthogonal iteration from random bases, mostly in two passes.

    Each pass keeps one group of modes whole and projects the others on their current bases. The
    result is small, and gives the bases of that group. The last one also gives the core. Narrower
    bases that are `known` already take the place of some random directions.
    """
    shape = operand.shape

    def cells(kept: Sequence[int]) -> int:
        return math.prod(size if n in kept else sizes.get(n, size) for n, size in enumerate(shape))

    groups = sorted(operand.groups(cells), key=cells, reverse=True)
    bases = {n: _sketch(operand, n, k, known[n] if known else None, rng) for n, k in sizes.items()}
    for group in groups:
        # The longest first; of equals the innermost, which unfolds without a copy.
        pending = sorted(sizes.keys() & group, key=lambda n: (-shape[n], -operand.layout.index(n)))
        others = {n: basis for n, basis in bases.items() if n not in group}
        if pending and others and operand.members * cells(group) <= operand.source.workspace:
            values = operand.project(others)
            for n in pending:
                bases[n], values = _truncate(values, n, bases[n])
            core = values
        else:
            for n in pending:
                bases[n], core = _frugal_basis(operand, n, bases), None
    core = operand.project(bases) if core is None else core
    return Core(_core_operand(operand, core, bases), bases, operand.like, groups)


def _sketch(
    operand: Operand, mode: int, width: int, known: Array | None, rng: np.random.Generator
) -> Array:
    """Every member gets the same random numbers, so that a stack equals its members one by one."""
    xp, size = namespace(operand.like), operand.shape[mode]
    shape = (size, width if known is None else width - known.shape[2])
    random = xp.broadcast_to(
        gaussian(rng, shape, operand.like) / size**0.5, (operand.members, *shape)
    )
    return random if known is None else xp.concat([known, random], axis=2)


def _frugal_basis(operand: Operand, mode: int, bases: Mapping[int, Array]) -> Array:
    """A basis for a mode that cannot be kept whole beside the others' full bases."""
    room, width = operand.source.workspace / operand.members, bases[mode].shape[2]
    others = bases.keys() - {mode}
    if not others or width * operand.cells <= room * operand.shape[mode]:
        return _power_iteration(operand, mode, bases[mode])
    # The row space would be larger still, so the other modes are sketched more narrowly.
    kept = math.prod(size for n, size in enumerate(operand.shape) if n not in others)
    root = 1 / len(others)
    narrow = max(int((room / kept) ** root), math.ceil(width**root))
    values = operand.project({n: bases[n][..., :narrow] for n in others})
    return leading_subspace(products.unfold(values, [mode]), bases[mode], steps=2)


def _power_iteration(operand: Operand, mode: int, start: Array) -> Array:
    """A basis from two passes with thin results, for a mode too long to be kept whole."""
    row_space = orthonormal(operand.unfolding_adjoint_times(mode, start.mT).mT)
    return orthonormal(operand.unfolding_times(mode, row_space.mT).mT)


def _truncate(values: Array, mode: int, start: Array) -> tuple[Array, Array]:
    """The leading subspace of one mode of a small array, and the array's coordinates in it."""
    matrix = products.unfold(values, [mode])
    basis = leading_subspace(matrix, start, steps=2)
    return basis, products.fold(adjoint(basis) @ matrix, mode, values.shape)


def _core_operand(operand: Operand, core: Array, bases: Mapping[int, Array]) -> Operand:
    """A core as an operand that knows what the compression lost; on the host if it is small."""
    cells, energy = contiguous(core), to_host(operand.energy)
    if suits_host(operand.members, math.prod(core.shape[1:])):
        cells = to_host(cells)
    lost = np.maximum(energy - to_host(energy_of(cells, 1))[:, None], 0)
    if lost.min() < math.sqrt(epsilon(core)):  # the difference is mostly rounding
        lost = to_host(operand.squared_tucker_distance(core, bases))[:, None]
    return as_operand(cells, upload(energy, cells), upload(lost, cells))


def noise_floor(operand: Operand, compressed: Core, rank: int) -> Host:
    """The error at which the core's residual is no more than the noise that the core holds.

    What the compression lost measures the noise. A spare direction of a basis holds more of it
    than its share, having been chosen for that: the top of a random matrix's spectrum.
    """
    core = compressed.operand
    held = core.cells + sum(
        max(width - rank, 0) * (size + 2 * math.sqrt(size * core.cells / width))
        for size, width in zip(operand.shape, core.shape, strict=True)
        if width < size
    )
    # Whatever the noise, no start can gain more than the core's residual.
    share = max(held / (operand.cells - core.cells), thresholds.NEGLIGIBLE_RESIDUAL)
    return np.asarray(np.sqrt(to_host(core.lost)[:, 0].astype(float) * (1 + share)))

"""What is computed on one block of a tensor. Sums over blocks give the whole.

Modes are numbered in storage order. Each kernel takes one array of rows, or None, for each mode.
"""

import math
from collections.abc import Sequence

from gpucpd.backend.arrays import Array, adjoint, conj, namespace, sum_squares
from gpucpd.backend.cuda import matrix_product
from gpucpd.linalg import polynomial
from gpucpd.model.algebra import balanced_cut, dense, kronecker_rows
from gpucpd.operands import products
from gpucpd.operands.blocks import Block, Piece
from gpucpd.operands.products import Partial, around

Rows = Sequence[Array | None]


def energy_of(values: Array, lead: int) -> Array:
    """Σ|x|² over all but the first `lead` axes."""
    return sum_squares(namespace(values).reshape(values, (*values.shape[:lead], -1)))


def _given(block: Block, rows: Rows) -> dict[int, Array]:
    return {mode: row for mode, row in enumerate(block.rows(rows)) if row is not None}


def energy(block: Block) -> list[Piece]:
    return [Piece(energy_of(block.values, 1))]


def contract(rows: Rows, block: Block) -> list[Piece]:
    return [Piece(*products.contract(block.values, _given(block, rows)))]


def project(rows: Rows, block: Block) -> list[Piece]:
    follows = tuple(mode if row is None else None for mode, row in enumerate(rows))
    return [Piece(products.project(block.values, _given(block, rows)), follows)]


def mttkrps(rows: Rows, block: Block) -> list[Piece]:
    """The MTTKRP of every mode, from one GEMM for each half of the modes."""
    given = _given(block, rows)
    modes, cut = tuple(given), balanced_cut(block.values.shape[1:])
    halves = [
        products.contract(block.values, {mode: given[mode] for mode in half})
        for half in (modes[cut:], modes[:cut])
    ]
    return finish_mttkrps(halves, given)


def finish_mttkrps(partials: Sequence[Partial], rows: dict[int, Array]) -> list[Piece]:
    """The MTTKRP of each mode that the partial contractions have left."""
    return [
        Piece(*partial.contract({n: row for n, row in rows.items() if n != mode}))
        for partial in partials
        for mode in partial.modes
    ]


def model_minus_block(rows: Rows, block: Block) -> Array:
    """`(members, starts, *sizes)`, zero in the missing cells."""
    difference = dense([row.mT for row in block.rows(rows)])
    difference -= block.values[:, None, ...]
    return observed_part(difference, block)


def observed_part(cells: Array, block: Block) -> Array:
    """Zero, in place, the missing cells of `(members, starts, *sizes)`."""
    if block.observed is not None:
        cells *= namespace(cells).astype(block.observed, cells.dtype)[:, None, ...]
    return cells


def squared_distance(rows: Rows, block: Block) -> list[Piece]:
    return [Piece(energy_of(model_minus_block(rows, block), 2))]


def squared_slice_distances(rows: Rows, mode: int, block: Block) -> list[Piece]:
    """Of each slice of a mode, with the cells' weights."""
    xp, difference = namespace(block.values), model_minus_block(rows, block)
    if block.weights is not None:
        difference *= xp.sqrt(block.weights)[:, None, ...]
    lead, (before, size, after) = difference.shape[:2], around(difference.shape[2:], mode, mode + 1)
    if after == 1:
        return [Piece(sum_squares(xp.reshape(difference, (*lead, before, size)).mT), (mode,))]
    runs = sum_squares(xp.reshape(difference, (*lead, before, size, after)))
    return [Piece(xp.sum(runs, axis=-2), (mode,))]


def gradient(rows: Rows, scaled_rows: Rows, block: Block) -> list[Piece]:
    """The squared distance, then its gradient by mode. `scaled_rows` is at the block's scale."""
    difference = model_minus_block(scaled_rows, block)
    return [Piece(energy_of(difference, 2)), *own_mttkrps(difference, block.rows(rows))]


def own_mttkrps(cells: Array, model: list[Array]) -> list[Piece]:
    """Every MTTKRP of `(members, starts, *sizes)`, where each start has a tensor of its own."""
    xp, rows = namespace(cells), [conj(row) for row in model]
    lead, sizes = rows[0].shape[:3], cells.shape[2:]
    modes, cut = tuple(range(len(sizes))), balanced_cut(sizes)
    left, right = kronecker_rows(rows[:cut]), kronecker_rows(rows[cut:])
    matrix = xp.reshape(cells, (*lead[:2], left.shape[-1], right.shape[-1]))
    halves = [
        Partial(xp.reshape((matrix @ right.mT).mT, (*lead, *sizes[:cut])), modes[:cut]),
        Partial(xp.reshape(left @ matrix, (*lead, *sizes[cut:])), modes[cut:]),
    ]
    return finish_mttkrps(halves, dict(enumerate(rows)))


def squared_tucker_distance(core: Array, rows: Rows, block: Block) -> list[Piece]:
    """From the Tucker model with this core and these transposed bases."""
    if block.tile:
        members, *spans = block.tile
        kept = (span if row is None else slice(None) for span, row in zip(spans, rows, strict=True))
        core = core[(members, *kept)]
    model = products.project(core, {mode: row.mT for mode, row in _given(block, rows).items()})
    return [Piece(energy_of(block.values - model, 1))]


def gram(modes: Sequence[int], block: Block) -> list[Piece]:
    """X Xᴴ for the unfolding with `modes` along the rows, which the block must span."""
    matrix = products.unfold(block.values, modes)
    if matrix.shape[0] > 1:
        return [Piece(matrix @ adjoint(matrix))]
    # In two dimensions BLAS sees the symmetry and does half the work.
    matrix = matrix[0, ...]
    return [Piece(matrix_product(matrix, adjoint(matrix))[None, ...])]


def unfolding_times(mode: int, others: Array, block: Block) -> list[Piece]:
    """X₍ₙ₎ z for vectors z shaped `(members, starts, *sizes of the other modes)`."""
    xp, values = namespace(others), block.values
    if block.tile:
        members, *spans = block.tile
        others = others[(members, slice(None), *spans[:mode], *spans[mode + 1 :])]
    lead, sizes = others.shape[:2], values.shape[1:]
    if mode in (0, len(sizes) - 1):
        run = (1, len(sizes)) if mode == 0 else (0, mode)
        product = products.times_run(xp.reshape(others, (*lead, -1)), values, *run)
        return [Piece(xp.reshape(product, (*lead, sizes[mode])), (mode,))]
    before = math.prod(sizes[:mode])
    columns = xp.permute_dims(xp.reshape(others, (*lead, before, -1)), (0, 2, 3, 1))
    product = xp.reshape(values, (lead[0], before, sizes[mode], -1)) @ columns
    return [Piece(xp.sum(product, axis=1).mT, (mode,))]


def along_line(rows: Rows, steps: Rows, block: Block) -> list[Piece]:
    """The coefficients in μ of the contraction of every mode with `rows + μ steps`."""
    xp = namespace(block.values)
    lines = list(zip(block.rows(rows), block.rows(steps), strict=True))
    rank = lines[0][0].shape[2]
    longest = max(range(len(lines)), key=lambda mode: block.values.shape[1 + mode])
    both = products.contract(block.values, {longest: xp.concat(lines[longest], axis=2)})
    terms, modes = [both.values[:, :, :rank, ...], both.values[:, :, rank:, ...]], both.modes
    while modes:
        terms = polynomial.multiply(terms, lines[modes[0]], _contract_first)
        modes = modes[1:]
    return [Piece(xp.sum(xp.stack(terms, axis=-1), axis=2))]


def _contract_first(values: Array, row: Array) -> Array:
    return Partial(values, tuple(range(values.ndim - 3))).contract({0: row}).values

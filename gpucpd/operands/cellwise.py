"""The kernel behind every loss: MTTKRPs of functions of each cell and the model there."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

from gpucpd.backend.arrays import Array, contiguous, namespace
from gpucpd.model.algebra import dense
from gpucpd.operands import products
from gpucpd.operands.blocks import Block, Piece

CellFunction: TypeAlias = Callable[[Array, Array, Array], Sequence[Array]]
"""From the cells, the model there (which it may overwrite) and a scale, to arrays of its own."""


def kernel(
    function: CellFunction,
    scales: list[Array | None],
    model: list[Array],
    thins: list[list[Array | None]],
    weighted: bool,
    block: Block,
) -> list[Piece]:
    """Each of the function's arrays, times the cells' weights, contracted with its own rows.

    `scales` has for each member the function's scale, and any factor for the cells.
    """
    xp, cells = namespace(block.values), block.values[:, None, ...]
    scale, boost = (_for_cells(each, block) for each in scales)
    values = dense([row.mT for row in block.rows(model)])
    terms = function(cells if boost is None else cells * boost, values, scale)
    weights = _weights(block, weighted)
    pieces = []
    for term, thin in zip(terms, itertools.cycle(thins)):
        if weights is not None:
            term *= weights[:, None, ...]
        # Each start has a tensor of its own, and so counts as a member.
        lead, sizes = term.shape[:2], term.shape[2:]
        rows = {
            n: xp.reshape(row, (-1, 1, *row.shape[2:]))
            for n, row in enumerate(block.rows(thin))
            if row is not None
        }
        product, left = products.contract(xp.reshape(contiguous(term), (-1, *sizes)), rows)
        pieces.append(Piece(xp.reshape(product, (*lead, *product.shape[2:])), left))
    return pieces


def _weights(block: Block, weighted: bool) -> Array | None:
    if block.observed is None or (weighted and block.weights is not None):
        return block.weights
    return namespace(block.values).astype(block.observed, block.values.dtype)


def _for_cells(by_member: Array | None, block: Block) -> Array | None:
    if by_member is None:
        return None
    own = by_member[block.tile[0], ...] if block.tile else by_member
    return namespace(own).reshape(own, (-1,) + (1,) * block.values.ndim)

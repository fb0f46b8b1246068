"""The normal form of a model with shapes or ties, as far as they leave any freedom."""

import numpy as np

from gpucpd.backend.transfer import Host
from gpucpd.model.algebra import split_weights
from gpucpd.objective.constraints import Constraints
from gpucpd.objective.shapes import orthogonal, symmetry
from gpucpd.objective.shapes.shape import Shape


def shaped_form(model: list[Host], constraints: Constraints) -> tuple[Host, list[Host]]:
    """Of factors `(members, I_n, R)`. Known components come first; with fixed modes none moves."""
    sizes, units = split_weights(model)
    weights = sizes[:, None, :].astype(model[0].dtype)
    blocks, known = constraints.blocks(len(model)), 0
    for block in blocks:
        first, shape = block[0], constraints.shapes.get(block[0], Shape())
        factor, weights = units[first], weights * symmetry.signs(units[block[-1]], units[first])
        if constraints.is_simplex(first):
            factor = model[first] / model[first].sum(axis=-1, keepdims=True)
        elif shape.form is orthogonal.nearest and not shape.nonneg:
            factor = orthogonal.polar(factor)
        if shape.known is not None:
            count = shape.known.shape[1]
            factor, known = factor.copy(), max(known, count)
            factor[..., :count] = shape.known
        lengths = np.hypot.reduce(np.abs(factor), axis=-2, keepdims=True)
        weights = weights / np.where(lengths > 0, lengths, 1) ** len(block)
        if constraints.may_flip(first):
            peak = np.take_along_axis(factor, np.abs(factor).argmax(axis=-2)[:, None], -2)
            turn = symmetry.phase(peak)
            factor, weights = factor * turn.conj(), weights * turn ** len(block)
        for n in block:
            units[n] = factor

    is_complex = np.iscomplexobj(weights)
    takers = [b for b in blocks if constraints.may_flip(b[0]) and (is_complex or len(b) % 2)]
    if taker := min(takers, key=len, default=None):
        turn = symmetry.phase(weights) ** (1 / len(taker) if is_complex else 1)
        weights = np.abs(weights)
        for n in taker:
            units[n] = units[n] * turn
    weights = weights.real[:, 0]
    if constraints.fixed:
        return weights, units
    order = np.argsort(
        np.where(np.arange(sizes.shape[1]) < known, -np.inf, -abs(weights)), stable=True
    )
    return np.take_along_axis(weights, order, -1), [
        np.take_along_axis(unit, order[:, None], -1) for unit in units
    ]

"""Taking a start that knows nothing of the shapes, ties or loss to a near one that suits them."""

from collections.abc import Mapping

import numpy as np

from gpucpd.backend.arrays import Array, adjoint, conj, namespace, sum_squares, tiny
from gpucpd.backend.transfer import to_host, upload
from gpucpd.linalg.small import norm
from gpucpd.model.algebra import Factors, balance, hadamard, unit_columns
from gpucpd.objective.constraints import Constraints
from gpucpd.objective.shapes import simplex, symmetry, unimodal
from gpucpd.objective.shapes.shape import Shaper

# Of its column's mean.
_BLUR = 1e-3


def admitted(factors: Factors, constraints: Constraints, shapers: Mapping[int, Shaper]) -> Factors:
    order, xp = len(factors), namespace(factors[0])
    if not constraints.fixed:
        factors = _known_first(factors, shapers)
    factors = balance(constraints.admit(factors), constraints.moving(order))
    taker, blocks = constraints.sign_taker(order), constraints.blocks(order)
    turned = xp.ones_like(factors[0][..., :1, :])
    # A simplex hands its scale to another mode, so it goes first.
    for block in sorted(blocks, key=lambda block: not constraints.is_simplex(block[0])):
        factor, sign = factors[block[0]], xp.ones_like(factors[0][..., :1, :])
        if len(block) > 1:
            factor, sign = symmetry.merged([factors[n] for n in block])
        if shaper := shapers.get(block[0]):
            factor, turn = _turned(factor, shaper)
            sign = sign * turn ** len(block)
            if constraints.is_simplex(block[0]):
                scales = simplex.scales(factor)
                factor = factor * scales
                carrier = next(b for b in blocks if not constraints.is_simplex(b[0]))
                for n in carrier:
                    factors[n] = factors[n] / scales ** (len(block) / len(carrier))
            smooth = factor if shaper.is_known is not None else shaper.smoothed(factor)
            factor = shaper.allowed(smooth, xp.ones_like(abs(sign)), factor)
        for n in block:
            factors[n] = factor
        turned = turned * sign

    # Where no mode can take every sign, one with known columns takes those of its others.
    if taker is not None:
        factors[taker] = factors[taker] * turned
    elif known := [n for n, *tie in blocks if not tie and _takes_some_signs(shapers.get(n))]:
        factors[known[0]] = factors[known[0]] * xp.where(shapers[known[0]].is_known, 1.0, turned)
    elif constraints.ties and not constraints.nonneg:
        factors[constraints.ties[0][-1]] = factors[constraints.ties[0][-1]] * turned
    return factors


def _takes_some_signs(shaper: Shaper | None) -> bool:
    return bool(
        shaper and shaper.is_known is not None and not (shaper.shape.nonneg or shaper.shape.form)
    )


def off_zero(factors: Factors, constraints: Constraints) -> Factors:
    """Any count may need any entry, and a step for counts is slow to leave zero."""
    xp = namespace(factors[0])
    return [
        f if n in constraints.fixed else f + _BLUR * xp.mean(f, axis=-2, keepdims=True)
        for n, f in enumerate(factors)
    ]


def _turned(factor: Array, shaper: Shaper) -> tuple[Array, Array]:
    """With any known columns, and each column on its better side; and the signs that this costs."""
    xp, shape = namespace(factor), shaper.shape
    turn = xp.ones_like(factor[..., :1, :])
    if shape.form is unimodal.nearest and not shape.nonneg:
        up, down = (sum_squares(shaper.allowed(f, turn, f).mT) for f in (factor, -factor))
        turn = xp.where((down > up)[..., None, :], -turn, turn)
    if shaper.is_known is None:
        return factor * turn, turn
    overlap = xp.sum(conj(shaper.known) * factor, axis=-2, keepdims=True)
    known = shaper.known * (norm(factor.mT)[..., None, :] + tiny(factor) ** 0.125)
    return (
        xp.where(shaper.is_known, known, factor * turn),
        xp.where(shaper.is_known, symmetry.phase(overlap), turn),
    )


def _known_first(factors: Factors, shapers: Mapping[int, Shaper]) -> Factors:
    """The components that are most like the known columns, in their places."""
    from scipy.optimize import linear_sum_assignment

    xp, rank = namespace(factors[0]), factors[0].shape[-1]
    likenesses = [
        xp.where(
            shaper.is_known[:, None], abs(adjoint(shaper.known) @ unit_columns(factors[n])[1]), 1.0
        )
        for n, shaper in shapers.items()
        if shaper.is_known is not None
    ]
    if not likenesses:
        return factors
    tables = np.nan_to_num(to_host(hadamard(likenesses)))
    orders = [linear_sum_assignment(t, maximize=True)[1] for t in tables.reshape(-1, rank, rank)]
    order = upload(np.reshape(orders, (*tables.shape[:2], 1, rank)), factors[0])
    return [xp.take_along_axis(f, xp.broadcast_to(order, f.shape), axis=-1) for f in factors]

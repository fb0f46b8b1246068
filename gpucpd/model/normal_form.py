"""One representative among the scalings, signs and orderings of the same model."""

from collections.abc import Collection

from gpucpd.backend.arrays import Array, conj, device_of, namespace
from gpucpd.model.algebra import Factors, split_weights


def normal_form(
    factors: Factors, *, nonneg: Collection[int] = (), fixed: Collection[int] = ()
) -> tuple[Array, Factors]:
    """Weights, real and descending, and unit columns whose largest entry is real and positive.

    The first mode that is neither fixed nor non-negative takes up the signs or phases of the
    others. With fixed modes the components keep their order.
    """
    xp = namespace(factors[0])
    weights, units = split_weights(factors)
    units = [_with_direction(unit) for unit in units]

    signed = [n for n in range(len(units)) if n not in nonneg and n not in fixed]
    for n in signed[1:]:
        largest = xp.argmax(xp.abs(units[n]), axis=-2)[..., None, :]
        peak = xp.take_along_axis(units[n], largest, axis=-2)
        phase = peak / xp.abs(peak)
        units[n], units[signed[0]] = units[n] * conj(phase), units[signed[0]] * phase

    if fixed:
        return weights, units
    order = xp.argsort(-weights, axis=-1)
    units = [
        xp.take_along_axis(unit, xp.broadcast_to(order[..., None, :], unit.shape), axis=-1)
        for unit in units
    ]
    return xp.take_along_axis(weights, order, axis=-1), units


def _with_direction(unit: Array) -> Array:
    """Unit columns with the zero ones replaced by the first basis vector."""
    xp = namespace(unit)
    first = xp.arange(unit.shape[-2], device=device_of(unit))[:, None] == 0
    empty = xp.linalg.vector_norm(unit, axis=-2, keepdims=True) < 0.5
    return xp.where(empty, xp.astype(first, unit.dtype), unit)

"""The nearest rows that are non-negative and sum to 1."""

from gpucpd.backend.arrays import Array, at_least, namespace, running_sum, tiny
from gpucpd.linalg.small import equilibrated_inverse
from gpucpd.model.algebra import gram


def nearest(factor: Array, metric: Array, near: Array, nonneg: bool) -> Array:
    """max(y − θ / metric, 0). Each guess at the entries that stay gives a θ that is too small."""
    xp = namespace(factor)
    give = xp.broadcast_to(xp.min(metric, axis=-1, keepdims=True) / metric, factor.shape)
    order = xp.argsort(-factor / give, axis=-1)
    sums, gives = (
        running_sum(xp.take_along_axis(each, order, axis=-1), axis=-1) for each in (factor, give)
    )
    rows = at_least(factor - give * xp.max((sums - 1) / gives, axis=-1, keepdims=True), 0.0)
    return rows / (xp.sum(rows, axis=-1, keepdims=True) + tiny(rows))  # against rounding


def scales(factor: Array) -> Array:
    """Positive numbers for the columns, `(..., 1, R)`, with which the rows nearly sum to 1."""
    xp = namespace(factor)
    sums = xp.sum(factor, axis=-2, keepdims=True)
    even = factor.shape[-2] / factor.shape[-1] / (sums + tiny(factor) ** 0.25)
    return xp.maximum(sums @ equilibrated_inverse(gram(factor)), 0.01 * even)

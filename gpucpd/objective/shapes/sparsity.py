"""The penalty (Σ|a|)² / I, which for a unit column runs from 1 / I if it has one entry to 1.

Its threshold is the strength times the column's mean magnitude, so it never empties a column.
"""

from gpucpd.backend.arrays import Array, at_least, device_of, namespace, running_sum, tiny


def penalty(factor: Array) -> Array:
    xp = namespace(factor)
    return xp.sum(xp.abs(factor), axis=-2, keepdims=True) ** 2 / factor.shape[-2]


def shrunk(factor: Array, strength: Array) -> Array:
    """What minimises ‖x − factor‖² + strength × penalty."""
    xp, sizes, rows = namespace(factor), abs(factor), factor.shape[-2]
    sums = running_sum(-xp.sort(-sizes, axis=-2), axis=-2)
    counts = xp.arange(1, rows + 1, dtype=sizes.dtype, device=device_of(sizes))[:, None]
    threshold = xp.max(sums / (rows / strength + counts), axis=-2, keepdims=True)
    return factor * (at_least(sizes - threshold, 0.0) / (sizes + tiny(sizes)))

"""The nearest columns that rise to one peak and then fall.

Such a column is an isotonic fit of a prefix, and an antitonic one of the rest. The isotonic fit of
any prefix is a last pool of equal values after the fit of a shorter prefix, so the first cell of
each prefix's last pool determines them all (Stout, 2008).
"""

import math

import numpy as np

from gpucpd.backend.arrays import Array, at_least, device_of, namespace, on_host, running_sum
from gpucpd.backend.transfer import Host

# Above this length the host finds the pools sooner in a loop than from a table.
_LONGEST_TABLE = 100

_TABLE_CELLS = 2**22


def nearest(factor: Array, metric: Array, near: Array, nonneg: bool) -> Array:
    xp, size = namespace(factor), factor.shape[-2]
    both = xp.stack([factor.mT, xp.flip(factor.mT, axis=-1)])
    first, level = _last_pools(both)
    level = at_least(level, 0.0) if nonneg else level

    # For prefixes of length 0 to I: the energy of the fit, summed along the chain of its pools.
    length = xp.arange(size + 1, device=device_of(factor))
    link = xp.concat([xp.zeros_like(first[..., :1]), first], axis=-1)
    energy = xp.astype(length[1:] - first, level.dtype) * level * level
    energy = xp.concat([xp.zeros_like(energy[..., :1]), energy], axis=-1)
    for _ in range((size - 1).bit_length()):
        energy = energy + xp.take_along_axis(energy, link, axis=-1)
        link = xp.take_along_axis(link, link, axis=-1)
    cut = xp.argmax(energy[0, ...] + xp.flip(energy[1, ...], axis=-1), axis=-1)[..., None]

    within = length[:-1] < xp.stack([cut, size - cut])
    fit = _least_from_here_on(xp.where(within, level, xp.inf))
    return xp.where(within[0, ...], fit[0, ...], xp.flip(fit[1, ...], axis=-1)).mT


def _last_pools(rows: Array) -> tuple[Array, Array]:
    """For each prefix, the start and the mean of its suffix of greatest mean."""
    xp, size = namespace(rows), rows.shape[-1]
    if on_host(rows) and size > _LONGEST_TABLE:
        found = np.array([_by_pooling(row) for row in rows.reshape(-1, size).tolist()])
        first, level = (found[:, k].reshape(rows.shape) for k in range(2))
        return first.astype(int), level.astype(rows.dtype)
    sums = running_sum(rows, axis=-1)
    before, index = sums - rows, xp.arange(size, dtype=rows.dtype, device=device_of(rows))
    step, firsts, levels = max(_TABLE_CELLS // math.prod(rows.shape), 1), [], []
    for part in (slice(at, min(at + step, size)) for at in range(0, size, step)):
        counts = index[part, None] - index + 1
        means = (sums[..., part, None] - before[..., None, :]) / at_least(counts, 1.0)
        means += xp.where(counts > 0, xp.zeros_like(counts), -xp.inf)
        firsts.append(xp.argmax(means, axis=-1))
        levels.append(xp.take_along_axis(means, firsts[-1][..., None], axis=-1)[..., 0])
    return xp.concat(firsts, axis=-1), xp.concat(levels, axis=-1)


def _by_pooling(row: list[float]) -> Host:
    firsts: list[int] = []
    levels: list[float] = []
    for stop, level in enumerate(row, start=1):
        first = stop - 1
        while first and (earlier := levels[first - 1]) >= level:
            start = firsts[first - 1]
            level += (earlier - level) * (first - start) / (stop - start)
            first = start
        firsts.append(first)
        levels.append(level)
    return np.array([firsts, levels])


def _least_from_here_on(rows: Array) -> Array:
    if on_host(rows):
        return np.minimum.accumulate(rows[..., ::-1], axis=-1)[..., ::-1]
    xp, size = namespace(rows), rows.shape[-1]
    for shift in (2**k for k in range((size - 1).bit_length())):
        head = xp.minimum(rows[..., : size - shift], rows[..., shift:])
        rows = xp.concat([head, rows[..., size - shift :]], axis=-1)
    return rows

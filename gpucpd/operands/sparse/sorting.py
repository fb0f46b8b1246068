"""Putting entries in order: into fibres along one mode, with repeated cells added up."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpucpd.backend.transfer import Host


class Sorted(NamedTuple):
    """A CSR matrix with a row for each fibre along `leaf` that has an entry."""

    leaf: int
    values: Host
    columns: Host
    starts: Host
    """Where each fibre's entries start, and where the last ends."""
    at: dict[int, Host]
    """For each other mode, the index of each fibre."""


def into_fibres(
    shape: Sequence[int], indices: Sequence[Host], values: Host, leaf: int | None = None
) -> Sorted:
    """By default along the mode that leaves the fewest fibres."""
    modes = range(len(shape))
    if leaf is None:
        leaf = min(modes, key=lambda n: (_fibre_count(shape, indices, n), -n))
    others = [n for n in modes if n != leaf]
    order = _order([shape[n] for n in (*others, leaf)], [indices[n] for n in (*others, leaf)])
    narrow = np.int32 if max(*shape, len(values)) < 2**31 else np.int64
    ordered = {n: indices[n].astype(narrow, copy=False)[order] for n in modes}
    values, columns = values[order], ordered.pop(leaf)

    opens_fibre = np.zeros(len(values), bool)
    opens_fibre[:1] = True
    for index in ordered.values():
        opens_fibre[1:] |= index[1:] != index[:-1]
    first = np.flatnonzero(opens_fibre)
    at = {n: index[first] for n, index in ordered.items()}

    is_new = opens_fibre.copy()
    is_new[1:] |= columns[1:] != columns[:-1]
    if not is_new.all():
        values, columns = np.add.reduceat(values, np.flatnonzero(is_new)), columns[is_new]
        first = np.flatnonzero(opens_fibre[is_new])
    return Sorted(leaf, values, columns, np.append(first, len(values)).astype(narrow), at)


def _keys(shape: Sequence[int], indices: Sequence[Host]) -> Host:
    """Each entry's place in C order, modulo 2⁶⁴."""
    keys = indices[0].astype(np.uint64)
    for size, index in zip(shape[1:], indices[1:], strict=True):
        keys *= np.uint64(size)
        np.add(keys, index, out=keys, dtype=np.uint64, casting="unsafe")
    return keys


def _fibre_count(shape: Sequence[int], indices: Sequence[Host], leaf: int) -> int:
    sizes = [size for n, size in enumerate(shape) if n != leaf]
    keys = _keys(sizes, [index for n, index in enumerate(indices) if n != leaf])
    if math.prod(sizes) <= 8 * len(keys):
        seen = np.zeros(math.prod(sizes), bool)
        seen[keys.view(np.int64)] = True
        return int(np.count_nonzero(seen))
    keys.sort()
    return 1 + int(np.count_nonzero(keys[1:] != keys[:-1]))


def _order(shape: Sequence[int], indices: Sequence[Host]) -> Host | slice:
    if math.prod(shape) > 2**64:
        return np.lexsort(indices[::-1])
    keys = _keys(shape, indices)
    if (keys[1:] >= keys[:-1]).all():
        return slice(None)
    if math.prod(shape) << (bits := len(keys).bit_length()) > 2**64:
        return np.argsort(keys)
    # Sorting numbers is several times faster than finding their order, so each carries its place.
    keys <<= np.uint64(bits)
    keys |= np.arange(len(keys), dtype=np.uint64)
    keys.sort()
    keys &= np.uint64(2**bits - 1)
    return keys.view(np.int64)

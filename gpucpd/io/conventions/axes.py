"""Labels for a tensor whose file keeps its axes as loose vectors."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.model.labels import Labels

_AXIS_NAME = re.compile(r"ax|coord|freq|scale|time|wave|^(em|ex|t|wl)$", re.IGNORECASE)
_PROSE_NAME = re.compile(r"readme|comment|descr|history|info|note", re.IGNORECASE)


def named_labels(names: Sequence[str], coords: Sequence[NDArray[Any] | None]) -> Labels:
    """Labels in which a nameless mode, or the second of a name, is told apart by its number."""
    dims: list[str] = []
    for mode, name in enumerate(names):
        name = name or f"mode{mode}"
        while name in dims:
            name = f"{name}_{mode}"
        dims.append(name)
    return Labels(tuple(dims), tuple(coords))


def labels_from_vectors(
    shape: tuple[int, ...], vectors: Mapping[str, NDArray[Any]]
) -> tuple[Labels, tuple[str, ...]]:
    """Give a mode the one axis-like vector of its length, unless another mode is as long."""
    names = [""] * len(shape)
    coords: list[NDArray[Any] | None] = [None] * len(shape)
    notes = []
    for mode, size in enumerate(shape):
        fitting = [
            name for name, each in vectors.items() if len(each) == size and _is_axis(name, each)
        ]
        if len(fitting) == 1 and shape.count(size) == 1 and size > 1:
            names[mode], coords[mode] = fitting[0], vectors[fitting[0]]
            notes.append(f"labelled mode {mode} with {fitting[0]}, which has its length")
    return named_labels(names, coords), tuple(notes)


def _is_axis(name: str, vector: NDArray[Any]) -> bool:
    """Tell an axis from a response such as a concentration, which has a mode's length too."""
    if vector.dtype.kind in "UM":
        return not _PROSE_NAME.search(name)
    if vector.dtype.kind not in "iuf" or not np.isfinite(vector).all():
        return False
    steps = np.diff(vector.astype(float))
    if not ((steps > 0).all() or (steps < 0).all()):
        return False
    evenly_spaced = len(steps) > 2 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    return bool(_AXIS_NAME.search(name)) or (evenly_spaced and name.lower() != "y")

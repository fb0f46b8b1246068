"""Finding a tensor's modes and slices in a model, by their labels."""

from collections.abc import Collection, Sequence

import numpy as np

from gpucpd.backend.transfer import Host
from gpucpd.model.labels import Labels, as_text

# Coordinates that have been through single precision or a text file differ by less than this share.
_ROUNDING = 1e-6

_MOST_NAMED = 8


def by_label(
    factors: Sequence[Host | None], labels: Labels, tensor: Labels | None, needed: Collection[int]
) -> list[Host | None]:
    """A model's factors with the tensor's modes and rows.

    The labels of the `needed` modes must all be found. Any other factor is only a start.
    """
    if not tensor or len(labels.dims) != len(factors):
        return list(factors)
    matched = []
    for n, own in enumerate(model_modes(labels, tensor)):
        factor, owner = factors[own], "the model" * (n in needed)
        matched.append(
            factor
            if factor is None
            else labelled_rows(factor, labels.coords[own], tensor, n, owner)
        )
    return matched


def labelled_rows(rows: Host, coords: Host | None, tensor: Labels, mode: int, owner: str) -> Host:
    """Rows with these coordinates, in the order of a tensor's mode.

    If some are lacking, that is an error of their `owner`. Without one they stay as they are.
    """
    is_labelled = coords is not None and rows.shape[-2:-1] == coords.shape
    found = places(coords, tensor, mode, owner) if is_labelled else None
    return rows if found is None else rows[..., found, :]


def places(coords: Host | None, tensor: Labels, mode: int, owner: str) -> Host | None:
    """Where a mode's slices are among these coordinates; None to take them as they come."""
    if coords is None or (wanted := tensor.coords[mode]) is None:
        return None
    if (found := _rows(coords, wanted)).min() >= 0:
        return None if np.array_equal(found, np.arange(len(coords))) else found
    if not owner:
        return None
    lacking = wanted[found < 0]
    listed = ", ".join(map(_text, lacking[:_MOST_NAMED])) + ", ..." * (len(lacking) > _MOST_NAMED)
    raise ValueError(
        f"{owner} lacks {len(lacking)} of the tensor's labels in mode {tensor.dims[mode]!r}: "
        f"{listed}; leave those slices out, or correct their labels"
    )


def model_modes(model: Labels, tensor: Labels | None) -> list[int]:
    """The model's mode for each of the tensor's: by name if they have the same names."""
    if tensor and sorted(tensor.dims) == sorted(set(model.dims)):
        return [model.dims.index(dim) for dim in tensor.dims]
    return list(range(len(model.dims)))


def _rows(known: Host, wanted: Host) -> Host:
    """Where each wanted label is among the known, or −1."""
    kinds = {known.dtype.kind, wanted.dtype.kind}
    if not (kinds <= set("iuf") or kinds in ({"M"}, {"m"})):
        known, wanted = (np.array([_text(label) for label in each]) for each in (known, wanted))
    if np.array_equal(known, wanted, equal_nan=kinds == {"f"}):  # even if some repeat
        return np.arange(len(known))
    order = np.argsort(known, kind="stable")
    after = np.searchsorted(known[order], wanted).clip(max=len(known) - 1)
    rows = order[after]
    if known.dtype.kind not in "iuf" or "f" not in kinds:
        return np.where(known[rows] == wanted, rows, -1)
    before = order[(after - 1).clip(min=0)]
    rows = np.where(abs(known[before] - wanted) < abs(known[rows] - wanted), before, rows)
    spacing = np.diff(np.unique(known)).min(initial=np.inf) if known.dtype.kind == "f" else 1
    slack = np.minimum(_ROUNDING * abs(wanted), spacing / 100)
    return np.where(abs(known[rows] - wanted) <= slack, rows, -1)


def _text(label: object) -> str:
    return f"{label:.15g}" if isinstance(label, float) else as_text(label)

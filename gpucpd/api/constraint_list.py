"""The `constraints` argument: from the caller's list to a shape for each mode, and to text."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpucpd import constraints as public
from gpucpd.api import checks
from gpucpd.api.inputs import Tensor, on_the_host, row_labels
from gpucpd.api.label_matching import labelled_rows
from gpucpd.backend.transfer import Host, numpy_dtype
from gpucpd.objective.constraints import Constraints
from gpucpd.objective.shapes import orthogonal, simplex, unimodal
from gpucpd.objective.shapes.shape import Form, Shape

KINDS: dict[str, Any] = {name.lower(): getattr(public, name) for name in public.__all__}

_FORMS: dict[str, Form] = {
    "unimodal": unimodal.nearest,
    "orthogonal": orthogonal.nearest,
    "simplex": simplex.nearest,
}

_NO_PROJECTION = "the nearest factor that keeps both is not known"
_CLASHES = {
    ("orthogonal", "unimodal"): _NO_PROJECTION,
    ("simplex", "unimodal"): _NO_PROJECTION,
    ("l1", "orthogonal"): _NO_PROJECTION,
    ("known", "orthogonal"): _NO_PROJECTION,
    ("known", "simplex"): _NO_PROJECTION,
    ("orthogonal", "simplex"): "every row would be a single 1, which is clustering",
    ("l1", "simplex"): "the magnitudes of each row sum to 1 already",
    ("known", "known"): "give all the known columns in one",
    ("l1", "l1"): "give one strength",
    ("smooth", "smooth"): "give one strength",
}
_ONLY_REAL = {"unimodal", "simplex"}


class Item(NamedTuple):
    """A constraint whose modes are numbers."""

    kind: str
    modes: tuple[int, ...]
    strength: float | None = None
    columns: Host | None = None

    def __str__(self) -> str:
        number = self.strength if self.columns is None else self.columns.shape[1]
        return f"{self.kind}:{','.join(map(str, self.modes))}" + f":{number}" * (number is not None)

    @property
    def name(self) -> str:
        return str(KINDS[self.kind].__name__)


def read_items(given: Any, tensor: Tensor, rank: int) -> list[Item]:
    """In an order of their own, so that a checkpoint does not depend on the caller's."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"constraints must be a list, such as [Unimodal(1)], not {given!r}")
    return sorted((_item(each, tensor, rank) for each in given), key=str)


def from_text(texts: Sequence[str], factors: Sequence[Host]) -> Iterator[Any]:
    """The constraints that a result has recorded. Its factors hold any known columns."""
    for kind, listed, *number in (text.split(":") for text in texts):
        modes = [int(mode) for mode in listed.split(",")]
        if kind == "known":
            yield public.Known(modes[0], factors[modes[0]][:, : int(number[0])])
        else:
            yield KINDS[kind](*modes, *map(float, number))


def _item(given: Any, tensor: Tensor, rank: int) -> Item:
    kind = next((name for name, kind in KINDS.items() if isinstance(given, kind)), None)
    if kind is None:
        raise TypeError(f"constraints must come from gpucpd.constraints, and {given!r} does not")
    name, shape = type(given).__name__, tensor.shape
    named = given.modes if kind == "symmetric" else [given.mode]
    modes = tuple(sorted(checks.mode(mode, len(shape), tensor.labels, name) for mode in named))
    size = shape[modes[0]]
    if len(set(modes)) < len(modes):
        raise ValueError(f"{given} names a mode twice")
    if len(sizes := [shape[n] for n in modes]) != sizes.count(size):
        raise ValueError(f"{given} needs modes of equal length, and theirs are {sizes}")
    if kind in _ONLY_REAL and numpy_dtype(tensor.data).kind == "c":
        raise ValueError(f"{name} has no meaning for a complex tensor")
    if kind == "orthogonal" and size < rank:
        raise ValueError(
            f"{given} cannot hold: {rank} orthogonal columns need more than {size} rows"
        )
    if kind == "known":
        return Item(kind, modes, columns=_columns(given, tensor, modes[0], rank))
    return Item(kind, modes, float(given.strength) if hasattr(given, "strength") else None)


def _columns(known: Any, tensor: Tensor, mode: int, rank: int) -> Host:
    columns = np.array(on_the_host(known.columns))
    columns = columns[:, None] if columns.ndim == 1 else columns
    if tensor.labels and columns.ndim == 2:
        columns = labelled_rows(columns, row_labels(known.columns), tensor.labels, mode, "Known")
    size = tensor.shape[mode]
    if columns.dtype.kind not in "biuf" + "c" * (numpy_dtype(tensor.data).kind == "c"):
        raise TypeError(f"the columns of {known} have type {columns.dtype}, unlike the tensor")
    if columns.ndim != 2 or len(columns) != size or not 1 <= columns.shape[1] <= rank:
        raise ValueError(
            f"the columns of {known} have shape {columns.shape}, but need {size} rows "
            f"and from 1 to {rank} columns"
        )
    if not (np.isfinite(columns).all() and columns.any(axis=0).all()):
        raise ValueError(f"a column of {known} is all zeros, or holds NaN or infinity")
    return np.asarray(columns * np.float64(1))


def combined(items: Sequence[Item], bounds: Constraints, tensor: Tensor) -> Constraints:
    """What is asked of one mode of a tie is asked of them all."""
    nonneg, shapes, ties = set(bounds.nonneg), dict[int, Shape](), _ties(items)
    for item in items:
        if fixed := set(item.modes) & set(bounds.fixed):
            raise ValueError(f"mode {min(fixed)} is fixed, so {item.name} cannot be asked of it")
    for block in replace(bounds, ties=ties).blocks(len(tensor.shape)):
        own = _distinct(i for i in items if i.kind != "symmetric" and i.modes[0] in block)
        if nonneg & set(block) or any(item.kind == "simplex" for item in own):
            nonneg |= set(block)
        if own := [item for item in own if item.strength != 0]:
            shapes |= dict.fromkeys(block, _shape(own, block[0] in nonneg, tensor))
    return Constraints(tuple(sorted(nonneg)), bounds.fixed, shapes, ties)


def _ties(items: Sequence[Item]) -> tuple[tuple[int, ...], ...]:
    ties: list[set[int]] = []
    for modes in (set(item.modes) for item in items if item.kind == "symmetric"):
        joined = modes.union(*(tie for tie in ties if tie & modes))
        ties = [*(tie for tie in ties if not tie & modes), joined]
    return tuple(sorted(tuple(sorted(tie)) for tie in ties))


def _distinct(items: Iterable[Item]) -> list[Item]:
    """Those of one block, checked against each other."""
    kept: dict[Any, Item] = {}
    for item in items:
        columns = None if item.columns is None else item.columns.tobytes()
        kept.setdefault((item.kind, item.strength, columns), item)
    for first, second in itertools.combinations(kept.values(), 2):
        if reason := _CLASHES.get((first.kind, second.kind)):
            raise ValueError(
                f"{first.name} and {second.name} cannot both be asked of mode {second.modes[0]}: "
                f"{reason}"
            )
    return list(kept.values())


def _shape(items: Sequence[Item], nonneg: bool, tensor: Tensor) -> Shape:
    by_kind, mode = {item.kind: item for item in items}, items[0].modes[0]
    strengths = {item.kind: item.strength for item in items}
    shape = Shape(
        nonneg,
        next((_FORMS[kind] for kind in by_kind if kind in _FORMS), None),
        l1=strengths.get("l1") or 0.0,
        smooth=strengths.get("smooth") or 0.0,
        coords=_coords(tensor, mode) if by_kind.keys() & {"smooth", "unimodal"} else None,
        known=by_kind["known"].columns if "known" in by_kind else None,
    )
    if (known := shape.known) is not None:
        if nonneg and (known < 0).any():
            raise ValueError(f"mode {mode} is non-negative, but Known gives it negative entries")
        if "unimodal" in by_kind and not _is_unimodal(known, _coords(tensor, mode)):
            raise ValueError(f"mode {mode} is Unimodal, but Known gives it a column that is not")
    return shape


def _coords(tensor: Tensor, mode: int) -> Host:
    """Numbers, dates or durations as numbers; the rows' own order for any other labels."""
    coords = tensor.labels.coords[mode] if tensor.labels else None
    if coords is None or coords.dtype.kind not in "iufmM":
        return np.arange(float(tensor.shape[mode]))
    if not np.isfinite(coords).all():
        raise ValueError(f"a coordinate of mode {mode} is missing, so its rows have no order")
    return np.asarray((coords - coords.min()).astype(float))


def _is_unimodal(columns: Host, coords: Host) -> bool:
    changes = np.diff(columns[np.argsort(coords, kind="stable")], axis=0)
    return not (np.logical_or.accumulate(changes < 0) & (changes > 0)).any()


def check_scale(constraints: Constraints, order: int) -> None:
    if all(
        constraints.is_simplex(n) or constraints.shapes.get(n, Shape()).known is not None
        for n in constraints.moving(order)
    ):
        raise ValueError(
            "every mode is fixed, a Simplex or has Known columns, which leaves none to carry the "
            "first component's size; free one, or use gpucpd.project to score samples"
        )

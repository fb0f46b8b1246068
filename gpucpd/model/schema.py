"""A result as the named arrays of its file, and back. The names are permanent."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.diagnostics import Certificate, Diagnostics
from gpucpd.model.labels import Labels, as_text
from gpucpd.model.setting import Setting
from gpucpd.model.status import Status

if TYPE_CHECKING:
    from gpucpd.model.result import CPResult

_OPTIONAL_PARTS = {
    "certificate": ("upper_bound", "method", "optimal"),
    "diagnostics": ("angles", "errors"),
}
_MEASURES = {"loss": "f", "discounted": "iu", "residual": "f"}
_COORD_KINDS = "biufcmMSU"


def to_arrays(result: "CPResult") -> dict[str, Host]:
    factors = [to_host(factor) for factor in result.factors]
    arrays = {
        "weights": to_host(result.weights),
        **{f"factor_{n}": factor for n, factor in enumerate(factors)},
        "order": np.array(len(factors)),
        "rel_error": np.asarray(result.rel_error),
        "history": result.history,
        "status": np.array([status.value for status in result.member_status]),
    }
    if np.any(result.ridge):
        arrays["ridge"] = np.asarray(result.ridge)
    for name in _MEASURES:
        if (value := getattr(result, name)) is not None:
            arrays[name] = np.asarray(value)
    if (setting := result._setting)[:-1] != Setting()[:-1]:
        types = str, int, int, str, float
        typed = zip(Setting._fields, setting, types, strict=True)
        arrays |= {f"setting_{name}": np.array(value, kind) for name, value, kind in typed}
    # TensorLy can change a result's modes in place, and labels may then no longer fit.
    if (labels := result.labels) and len(labels.dims) == len(factors):
        arrays["dims"] = np.array(labels.dims, dtype=str)
        for n, coords in enumerate(labels.coords):
            if coords is not None and coords.shape == factors[n].shape[-2:-1]:
                arrays[f"coords_{n}"] = _storable(coords)
    for part, fields in _OPTIONAL_PARTS.items():
        if record := getattr(result, part):
            arrays |= {f"{part}_{field}": np.asarray(getattr(record, field)) for field in fields}
    return arrays


def _storable(coords: Host) -> Host:
    """Coordinates in a type that needs no pickle. Python objects become their text."""
    if coords.dtype.kind in _COORD_KINDS:
        return coords.view(coords.dtype.str)  # without h5py's notes on the type
    return np.array([as_text(each) for each in coords])


def from_arrays(arrays: dict[str, Host]) -> tuple[tuple[Host, list[Host]], dict[str, Any]]:
    """A result's model and other attributes. Raises KeyError or ValueError if there is none."""

    def get(name: str, kinds: str, *shape: int | None) -> Any:
        """An array of one of these kinds, with None for any length; a scalar as Python's."""
        array = arrays[name]
        fits = array.ndim == len(shape) and all(
            size in (None, found) for size, found in zip(shape, array.shape, strict=True)
        )
        if not fits or array.dtype.kind not in kinds:
            raise ValueError(f"{name} cannot have type {array.dtype} and shape {array.shape} here")
        return array if shape else array.item()

    stack = arrays["weights"].shape[:-1][:1]
    weights, order = get("weights", "f", *stack, None), get("order", "iu")
    rank = weights.shape[-1]
    factors = [get(f"factor_{n}", "fc", *stack, None, rank) for n in range(order)]
    if order < 2 or not all(factor.size for factor in factors):
        raise ValueError("its model is empty, or has fewer than two modes")
    record: dict[str, Any] = {
        "rel_error": get("rel_error", "f", *stack),
        "history": get("history", "f", None, *stack),
        "member_status": tuple(map(Status, get("status", "U", *(stack or (1,))).tolist())),
    }
    if "ridge" in arrays:
        record["ridge"] = get("ridge", "f", *stack)
    elif stack:
        record["ridge"] = np.zeros(stack)
    for name, kinds in _MEASURES.items():
        if name in arrays:
            record[name] = get(name, kinds, *((None,) if name == "residual" else stack))
    if "setting_loss" in arrays:
        record["_setting"] = Setting(
            get("setting_loss", "U"),
            tuple(get("setting_nonneg", "iu", None).tolist()),
            tuple(get("setting_fixed", "iu", None).tolist()),
            tuple(get("setting_constraints", "U", None).tolist()),
            get("setting_scale", "f", *stack[: arrays["setting_scale"].ndim]),
        )
    if "dims" in arrays:
        coords = (
            get(f"coords_{n}", _COORD_KINDS, factor.shape[-2]) if f"coords_{n}" in arrays else None
            for n, factor in enumerate(factors)
        )
        record["labels"] = Labels(tuple(get("dims", "U", order).tolist()), tuple(coords))
    if "certificate_upper_bound" in arrays:
        record["certificate"] = Certificate(
            get("certificate_upper_bound", "f", *stack),
            get("certificate_method", "U"),
            get("certificate_optimal", "b", *stack),
        )
    if "diagnostics_angles" in arrays:
        record["diagnostics"] = Diagnostics(
            get("diagnostics_angles", "f", None, rank, *stack),
            get("diagnostics_errors", "f", None, *stack),
        )
    return (weights, factors), record

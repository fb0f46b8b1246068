"""Write a model for other programs: tables for spreadsheets, and a file for MATLAB."""

import csv
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.model.labels import Labels, as_text

# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_PLAIN_TEXT = re.compile(
    r"\s*[=+\-@＝＋－＠]|[\t\r\n']|[\d\s.,:/%$€£()+-]*\d[\d\s.,:/%$€£()+-]*(e[-+]?\d+|[ap]m)?$"
    r"|(true|false)$|(\d+[-/ ]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ ]?\d+$"
    r"|\d+[-/ ](jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*$",
    re.IGNORECASE,
)
# Where the list separator is a semicolon, a spreadsheet splits a line inside our quotes.
_FORMULA_AFTER_SEPARATOR = re.compile(r"([;\t\r\n][ \"]*)(?=[=+\-@])")
_RESERVED_NAME = re.compile(r"weights|con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
_MAX_NAME_LENGTH = 50


def table_names(dims: Sequence[str]) -> list[str]:
    """The files that `write_tables` writes for modes of these names."""
    return [f"{stem}.csv" for stem in ("weights", *_file_stems(dims))]


def write_tables(
    directory: str | os.PathLike[str],
    weights: NDArray[Any],
    factors: Sequence[NDArray[Any]],
    labels: Labels | None,
) -> list[Path]:
    """Write weights.csv and a table per mode, named after it. Returns the paths in that order."""
    labels = _checked_labels(weights, factors, labels)
    paths = [Path(directory, name) for name in table_names(labels.dims)]
    numbers = range(1, len(weights) + 1)
    _write_table(paths[0], "component", map(str, numbers), ["weight"], weights[:, None])
    components = [f"component_{number}" for number in numbers]
    for path, dim, coords, factor in zip(
        paths[1:], labels.dims, labels.coords, factors, strict=True
    ):
        rows = np.arange(len(factor)) if coords is None else coords
        _write_table(path, _as_inert_text(dim), _label_cells(rows), components, factor)
    return paths


def write_residuals(path: Path, residuals: NDArray[Any], labels: Labels, mode: int) -> None:
    rows = np.arange(len(residuals)) if (coords := labels.coords[mode]) is None else coords
    corner = _as_inert_text(labels.dims[mode])
    _write_table(path, corner, _label_cells(rows), ["residual"], residuals[:, None])


def write_mat(
    path: str | os.PathLike[str],
    weights: NDArray[Any],
    factors: Sequence[NDArray[Any]],
    labels: Labels | None,
    rel_error: float,
) -> None:
    """Write a MATLAB file in which `ktensor(weights, factors)` is the model."""
    from scipy.io import savemat

    def cells(items: Iterable[Any]) -> NDArray[Any]:
        return np.fromiter(items, object)

    def axis(coords: NDArray[Any] | None) -> NDArray[Any]:
        if coords is None:
            return np.empty((0, 0))
        return coords.astype(float) if coords.dtype.kind in "biuf" else cells(_texts(coords))

    labels = _checked_labels(weights, factors, labels)
    variables = {
        "weights": weights,
        "factors": cells(factors),
        "mode_names": cells(labels.dims),
        "mode_labels": cells(map(axis, labels.coords)),
        "rel_error": float(rel_error),
    }
    with Path(path).open("wb") as file:
        savemat(file, variables, oned_as="column")


def _checked_labels(
    weights: NDArray[Any], factors: Sequence[NDArray[Any]], labels: Labels | None
) -> Labels:
    if weights.ndim != 1:
        raise ValueError("export takes one model; write the members of a stack one by one")
    return labels or Labels.unnamed(len(factors))


def _file_stems(dims: Sequence[str]) -> list[str]:
    """Names that are legal on every system, and distinct also where case is ignored."""
    stems: list[str] = []
    for mode, dim in enumerate(dims):
        stem = re.sub(r"\W+", "_", unicodedata.normalize("NFKC", dim))
        stem = stem.strip("_")[:_MAX_NAME_LENGTH] or f"mode{mode}"
        while _RESERVED_NAME.fullmatch(stem) or stem.casefold() in map(str.casefold, stems):
            stem = f"{stem}_{mode}"
        stems.append(stem)
    return stems


def _write_table(
    path: Path, corner: str, rows: Iterable[str], columns: list[str], values: NDArray[Any]
) -> None:
    if np.iscomplexobj(values):
        columns = [f"{column}_{part}" for column in columns for part in ("real", "imag")]
        values = np.stack([values.real, values.imag], axis=-1).reshape(len(values), -1)
    # Excel reads a CSV as UTF-8 only if it starts with a byte-order mark.
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow([corner, *columns])
        writer.writerows([row, *cells] for row, cells in zip(rows, values.tolist(), strict=True))


def _label_cells(coords: NDArray[Any]) -> list[str]:
    texts = _texts(coords)
    return texts if coords.dtype.kind in "iufM" else [_as_inert_text(text) for text in texts]


def _texts(coords: NDArray[Any]) -> list[str]:
    if coords.dtype.kind == "M":
        return [str(date) for date in np.datetime_as_string(coords, unit="auto")]
    return [as_text(each) for each in coords]


def _as_inert_text(text: str) -> str:
    text = _FORMULA_AFTER_SEPARATOR.sub(r"\1'", text)
    return f"'{text}" if _NOT_PLAIN_TEXT.match(text[:100]) else text

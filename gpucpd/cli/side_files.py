"""The files of `--cell-weights` and `known:`, which may be too thin for `load` to call a tensor."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpucpd.io import load
from gpucpd.io.source import blamed_on
from gpucpd.model.labels import LabelledTensor, Labels


def vector(path: Path, or_else: Callable[[Path], Any]) -> Any:
    with suppress(ValueError, EOFError):
        if path.suffix == ".npy" and (numbers := np.load(path, mmap_mode="r")).ndim == 1:
            return np.array(numbers)
    return or_else(path)


def columns(path: Path, dim: str) -> Any:
    """In a table, a column that is named after the mode holds the rows' labels."""
    import pandas as pd

    if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        return vector(path, or_else=load)
    with blamed_on(path):
        lines = path.read_text("utf-8-sig").splitlines()
        separator = next((s for s in "\t;," if lines and s in lines[0]), r"\s+")
        table = pd.read_csv(path, sep=separator, header=None, encoding="utf-8-sig")
        if pd.to_numeric(table.iloc[0], errors="coerce").isna().any():
            table = pd.read_csv(path, sep=separator, encoding="utf-8-sig")
        coords = table.pop(dim).to_numpy() if dim in table else None
        return LabelledTensor(table.to_numpy(float), Labels((dim, "column"), (coords, None)))

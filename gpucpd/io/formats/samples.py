"""A folder or a pattern of files, with one labelled matrix for each sample."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.io.formats import refusals, workbook
from gpucpd.io.limits import check_bytes, check_dense
from gpucpd.io.source import Candidate, Source, blamed_on, is_pattern
from gpucpd.io.tables.coordinates import natural_order
from gpucpd.io.tables.matrix import Matrix, read_matrix
from gpucpd.model.labels import LabelledTensor, Labels

# What file managers and spreadsheets leave in a folder, and what people write about it.
_NO_SAMPLE = re.compile(r"\..*|~\$.*|thumbs\.db|desktop\.ini|(readme|licen[cs]e)(\..*)?", re.I)
_DIMS = ("sample", "row", "column")


def recognises(source: Source) -> bool:
    return source.path.is_dir() or is_pattern(source.path)


def sample_files(path: Path) -> list[Path]:
    """The files of a folder or a pattern, in natural order."""
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
    files = [each for each in found if each.is_file() and not _NO_SAMPLE.fullmatch(each.name)]
    return sorted(files, key=lambda file: natural_order(str(file.with_suffix("")).casefold()))


def candidates(source: Source) -> Iterator[Candidate]:
    files = sample_files(source.path)
    if not files and source.path.is_dir():
        raise IsADirectoryError(21, "Is a directory with no file to read", str(source.path))
    if not files:
        raise FileNotFoundError(2, "No file matches the pattern", str(source.path))
    home = os.path.commonpath([file.absolute().parent for file in files])
    names = [file.absolute().relative_to(home).as_posix() for file in files]

    matrices: list[Matrix] = []
    remarks: dict[str, list[str]] = {}
    for file, name in zip(files, names, strict=True):
        try:
            with blamed_on(name):
                sample = Source(file, source.variable)
                matrices.append(_matrix(sample))
        except ValueError as error:
            cause = str(error).removeprefix("cannot read ")
            raise ValueError(f"{cause}; a pattern such as '*.csv' leaves other files out") from None
        check_bytes(2 * sum(each.values.nbytes for each in matrices), f"{len(matrices)} matrices")
        for note in sample.notes:
            remarks.setdefault(note, []).append(name)
    source.notes += [f"{_some(where)}: {note}" for note, where in remarks.items()]

    down, across = (_joined(matrices, names, mode, source.notes) for mode in (0, 1))
    shape = (len(files), len(down), len(across))

    def read() -> LabelledTensor:
        check_dense(shape)
        data = np.full(shape, np.nan)
        for page, (values, (rows, columns)) in zip(data, matrices, strict=True):
            page[np.ix_(_positions(rows, down), _positions(columns, across))] = values
        return LabelledTensor(data, Labels(_DIMS, (_sample_labels(names), down, across)))

    yield Candidate(source.variable or "samples", shape, np.dtype(float), read)


def _matrix(sample: Source) -> Matrix:
    if not workbook.recognises(sample):
        if sample.variable not in (None, "samples"):
            raise ValueError(f"it is no workbook, so it has no sheet {sample.variable!r}")
        refusals.refuse_if_known(sample)
        return read_matrix(sample.text, sample.notes)
    texts = workbook.sheets(sample)
    if sample.variable in texts:
        return read_matrix(texts[sample.variable], sample.notes, workbook.DELIMITER)
    if len(texts) > 1 or sample.variable not in (None, "samples"):
        raise ValueError(
            f"its sheets are {', '.join(texts)}; choose one with variable={next(iter(texts))!r} "
            "in Python, or --variable on the command line"
        )
    return read_matrix(texts.popitem()[1], sample.notes, workbook.DELIMITER)


def _joined(matrices: list[Matrix], names: list[str], mode: int, notes: list[str]) -> NDArray[Any]:
    """A mode's labels: those of the first file if all have the same, and else their union."""
    axes, what = [matrix.labels[mode] for matrix in matrices], f"{_DIMS[mode + 1]} labels"
    first, differing = set(axes[0].tolist()), []
    for axis, name in zip(axes, names, strict=True):
        own = set(axis.tolist())
        is_same_kind = (axis.dtype.kind in "UM") == (axes[0].dtype.kind in "UM")
        if not is_same_kind or 2 * len(own & first) < min(len(own), len(first)):
            raise ValueError(
                f"{name} has the {what} {axis[0]} to {axis[-1]}, and {names[0]} has {axes[0][0]} "
                f"to {axes[0][-1]}; they share too few to be joined, so put them on one grid"
            )
        if own != first:
            differing.append(name)
    if not differing:
        return axes[0]
    notes.append(
        f"the {what} of {_some(differing)} differ from those of {names[0]}; the files were "
        "joined by label, and the cells that a file lacks are missing"
    )
    listed = np.concatenate(axes)
    union, first_seen = np.unique(listed, return_index=True)
    if union.dtype.kind == "U":
        return np.asarray(listed[np.sort(first_seen)])
    return union[::-1] if axes[0][0] > axes[0][-1] else union


def _positions(labels: NDArray[Any], among: NDArray[Any]) -> NDArray[Any]:
    order = np.argsort(among)
    return order[np.searchsorted(among, labels, sorter=order)]


def _sample_labels(names: list[str]) -> NDArray[Any]:
    """The names without their extensions, where that leaves them distinct."""
    stems = [re.sub(r"(\.[a-z]\w{0,4})?(\.gz)?$", "", name, flags=re.I) for name in names]
    return np.array(stems if len(set(stems)) == len(names) else names)


def _some(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")

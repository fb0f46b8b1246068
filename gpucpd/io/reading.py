"""Recognise a file's format, choose its tensor and read it."""

import os
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gpucpd.io.disk import DiskArray
from gpucpd.io.formats import format_of
from gpucpd.io.limits import check_order, format_shape
from gpucpd.io.source import NUMERIC_KINDS, Candidate, Source, blamed_on
from gpucpd.io.tables import tensors
from gpucpd.io.tables.frames import frame_table, is_frame
from gpucpd.model.labels import LabelledTensor

_MOST_LISTED = 20


@dataclass(frozen=True)
class TensorInfo:
    """A tensor as `load` would return it. `name` is what `variable` takes."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


@dataclass(frozen=True)
class Description:
    """What a file holds. `default` names the tensor that `load` chooses, if one is evident."""

    format: str
    tensors: tuple[TensorInfo, ...]
    default: str | None
    notes: tuple[str, ...]


def load(
    path: str | os.PathLike[str] | Any,
    *,
    variable: str | None = None,
    modes: Sequence[str] | None = None,
    unlisted: Literal["zero", "missing"] | None = None,
) -> LabelledTensor:
    """Read a tensor and its labels from a file, a folder of files or a DataFrame.

    The format is recognised by content: NumPy, MATLAB, HDF5, NetCDF, Zarr, R, NIfTI, TIFF,
    safetensors, Tensor Toolbox and FROSTT text, or a long or wide table in delimited text, Excel
    or Parquet. Text may be compressed. Nothing in a file is unpickled or run.

    Parameters
    ----------
    path : str, path-like or pandas.DataFrame
        A file, a Zarr store or a table in memory. A folder, or a pattern such as ``"eem/*.csv"``,
        holds one labelled matrix for each sample.
    variable : str, optional
        The array to read, the value column of a table, or the sheet of a folder's workbooks.
        Needed only where there are several.
    modes : sequence of str, optional
        The columns of a table that are its modes, in the tensor's order. With no `variable`, all
        other numeric columns form one more mode, or hold the values if there is only one. Needed
        only where the table can be read in more than one way.
    unlisted : {"zero", "missing"}, optional
        What the cells are that a coordinate file or a table does not list. By default they are
        zeros in a coordinate file, and missing in a table. With ``"zero"``, rows of a table that
        name the same cell add up, and are counted if `modes` leaves no column of numbers.

    Returns
    -------
    LabelledTensor
        Accepted by `cpd` and `numpy.asarray`. Missing cells are NaN. ``labels`` holds the names
        and coordinates of the modes, and ``notes`` what the reader assumed or changed. A ``.npy``
        file is mapped, and an HDF5, MATLAB v7.3, NetCDF or Zarr array over 64 MiB stays on disk.
        A large tensor whose cells are mostly unlisted stays sparse.

    Raises
    ------
    ValueError
        If the file is damaged or ambiguous, or needs more memory than the dense limit: 4 GiB or
        half the machine's memory, whichever is less, unless ``GPUCPD_DENSE_LIMIT`` gives the bytes.
    OSError
        If the file cannot be opened.
    ImportError
        If the format needs an extra that is not installed.

    Examples
    --------
    >>> import numpy as np
    >>> import gpucpd
    >>> np.savez("spectra.npz", intensity=np.ones((4, 3, 2)), time=[0, 10, 30])
    >>> tensor = gpucpd.load("spectra.npz")
    >>> tensor.name, tensor.shape
    ('intensity', (4, 3, 2))
    >>> tensor.labels.dims
    ('mode0', 'time', 'mode2')
    """
    modes = _column_names(modes)
    if unlisted is not None and not (isinstance(unlisted, str) and unlisted in ("zero", "missing")):
        raise ValueError(f"unlisted must be 'zero' or 'missing', not {unlisted!r}")
    if is_frame(path):
        return _load_frame(path, variable if variable is None else str(variable), modes, unlisted)
    path = Path(path).expanduser()
    with blamed_on(path):
        source = Source(path, variable, modes, unlisted)
        with source.handles:
            format_name, candidates = _survey(source)
            chosen = _choose(candidates, variable, source.notes)
            if unlisted is not None and not chosen.lists_entries:
                raise ValueError(
                    "unlisted is for coordinate files and tables, and "
                    f"{chosen.name!r} ({format_name}) lists every cell"
                )
            check_order(len(chosen.shape))
            tensor = chosen.read()
            if isinstance(tensor.data, DiskArray):
                weakref.finalize(tensor.data, source.handles.pop_all().close)
    return _named(tensor, chosen, source.notes)


def describe(
    path: str | os.PathLike[str],
    variable: str | None = None,
    modes: Sequence[str] | None = None,
    unlisted: str | None = None,
) -> Description:
    """List the tensors in a file, also where `load` could not choose between them."""
    path = Path(path).expanduser()
    with blamed_on(path):
        source = Source(path, variable, _column_names(modes), unlisted)
        with source.handles:
            format_name, candidates = _survey(source)
    likeliest = _likeliest(candidates)
    return Description(
        format_name,
        tuple(TensorInfo(each.name, each.shape, each.dtype) for each in candidates),
        likeliest[0].name if len(likeliest) == 1 else None,
        tuple(source.notes),
    )


def _column_names(modes: Sequence[str] | None) -> list[str] | None:
    if modes is None:
        return None
    if not isinstance(modes, Iterable):
        raise TypeError(f"modes must be a list of column names, not {modes!r}")
    return [modes] if isinstance(modes, str) else [str(name) for name in modes]


def _load_frame(
    frame: Any, variable: str | None, modes: list[str] | None, unlisted: str | None
) -> LabelledTensor:
    notes: list[str] = []
    with blamed_on("the DataFrame"):
        candidates = list(tensors.candidates(frame_table(frame, notes), variable, modes, unlisted))
        chosen = _choose(candidates, variable, notes)
        return _named(chosen.read(), chosen, notes)


def _named(tensor: LabelledTensor, chosen: Candidate, notes: list[str]) -> LabelledTensor:
    return replace(tensor, name=chosen.name, notes=tuple(dict.fromkeys([*notes, *tensor.notes])))


def _survey(source: Source) -> tuple[str, list[Candidate]]:
    found = format_of(source)
    if source.modes is not None and not found.has_columns:
        raise ValueError(f"modes names the columns of a table, and this is {found.name}")
    return found.name, [
        each
        for each in found.candidates(source)
        if len(each.shape) >= 2 and min(each.shape) > 0 and each.dtype.kind in NUMERIC_KINDS
    ]


def _likeliest(candidates: list[Candidate]) -> list[Candidate]:
    """Arrays with three or more modes longer than one; failing those, matrices."""

    def ways(candidate: Candidate) -> int:
        return min(3, sum(size > 1 for size in candidate.shape))

    most = max(map(ways, candidates), default=0)
    likeliest = [each for each in candidates if ways(each) == most]
    return [each for each in likeliest if not each.yields] or likeliest


def _choose(candidates: list[Candidate], variable: str | None, notes: list[str]) -> Candidate:
    if not candidates:
        raise ValueError("; ".join(["it holds no numeric array of two or more modes", *notes]))
    if variable is None:
        matches = _likeliest(candidates)
    else:
        wanted = variable.removeprefix("/")
        matches = (
            [each for each in candidates if each.name in (variable, wanted)]
            or [each for each in candidates if each.name.endswith((f"/{wanted}", f"${wanted}"))]
            or [each for each in candidates if each.name.startswith((f"{wanted}/", f"{wanted}$"))]
        )
    if not matches:
        listing = f"it has no tensor named {variable!r}; it holds {_listed(candidates)}"
        raise ValueError("; ".join([listing, *notes]))
    if len(matches) > 1:
        raise ValueError(
            f"it holds several tensors: {_listed(matches)}; choose one with "
            f"variable={matches[0].name!r} in Python, or --variable on the command line"
            + (f"; {matches[0].advice}" if matches[0].advice else "")
        )
    return matches[0]


def _listed(candidates: list[Candidate]) -> str:
    shown = [f"{each.name} ({format_shape(each.shape)})" for each in candidates[:_MOST_LISTED]]
    more = len(candidates) - len(shown)
    return ", ".join(shown) + (f" and {more} more" if more else "")

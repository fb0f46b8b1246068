"""Recognise a file's format, choose its tensor and read it."""

import os
import weakref
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpucpd.io.disk import DiskArray
from gpucpd.io.formats import FORMATS
from gpucpd.io.limits import check_order, format_shape
from gpucpd.io.source import NUMERIC_KINDS, Candidate, Source, blamed_on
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


def load(path: str | os.PathLike[str], *, variable: str | None = None) -> LabelledTensor:
    """Read a tensor and its labels from a file.

    The format is recognised by content: NumPy ``.npy`` and ``.npz``, MATLAB v5 to v7.3, HDF5,
    NetCDF, Zarr, Tensor Toolbox and FROSTT text, or a long table in CSV or TSV. Text may be
    gzipped. Nothing in a file is unpickled or run.

    Parameters
    ----------
    path : str or path-like
        The file, or the folder of a Zarr store.
    variable : str, optional
        The array to read, or the value column of a table. Needed only where the file holds
        several tensors.

    Returns
    -------
    LabelledTensor
        Accepted by `cpd` and `numpy.asarray`. Missing cells are NaN. ``labels`` holds the names
        and coordinates of the modes, and ``notes`` what the reader assumed or changed. A ``.npy``
        file is mapped, and an HDF5, MATLAB v7.3, NetCDF or Zarr array over 64 MiB stays on disk.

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
    path = Path(path).expanduser()
    with blamed_on(path):
        source = Source(path, variable)
        with source.handles:
            _, candidates = _survey(source)
            chosen = _choose(candidates, source)
            check_order(len(chosen.shape))
            tensor = chosen.read()
            if isinstance(tensor.data, DiskArray):
                weakref.finalize(tensor.data, source.handles.pop_all().close)
    return replace(tensor, name=chosen.name, notes=(*source.notes, *tensor.notes))


def describe(path: str | os.PathLike[str]) -> Description:
    """List the tensors in a file, also where `load` could not choose between them."""
    path = Path(path).expanduser()
    with blamed_on(path):
        source = Source(path)
        with source.handles:
            format_name, candidates = _survey(source)
    likeliest = _likeliest(candidates)
    return Description(
        format_name,
        tuple(TensorInfo(each.name, each.shape, each.dtype) for each in candidates),
        likeliest[0].name if len(likeliest) == 1 else None,
        tuple(source.notes),
    )


def _survey(source: Source) -> tuple[str, list[Candidate]]:
    found = next(each for each in FORMATS if each.recognises(source))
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
    return [each for each in candidates if ways(each) == most]


def _choose(candidates: list[Candidate], source: Source) -> Candidate:
    if not candidates:
        raise ValueError(
            "; ".join(["it holds no numeric array of two or more modes", *source.notes])
        )
    if source.variable is None:
        matches = _likeliest(candidates)
    else:
        wanted = source.variable.removeprefix("/")
        matches = [each for each in candidates if each.name in (source.variable, wanted)]
        matches = matches or [each for each in candidates if each.name.endswith(f"/{wanted}")]
    if not matches:
        listing = f"it has no tensor named {source.variable!r}; it holds {_listed(candidates)}"
        raise ValueError("; ".join([listing, *source.notes]))
    if len(matches) > 1:
        raise ValueError(
            f"it holds several tensors: {_listed(matches)}; choose one with "
            f"variable={matches[0].name!r} in Python, or --variable on the command line"
        )
    return matches[0]


def _listed(candidates: list[Candidate]) -> str:
    shown = [f"{each.name} ({format_shape(each.shape)})" for each in candidates[:_MOST_LISTED]]
    more = len(candidates) - len(shown)
    return ", ".join(shown) + (f" and {more} more" if more else "")

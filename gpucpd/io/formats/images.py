"""Stacks of images: NIfTI through nibabel, and TIFF through tifffile."""

import io
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gpucpd.backend.extras import require
from gpucpd.io.compression import open_inflated
from gpucpd.io.conventions.axes import named_labels
from gpucpd.io.disk import native
from gpucpd.io.limits import check_dense
from gpucpd.io.source import Candidate, Source
from gpucpd.model.labels import LabelledTensor

_NIFTI_DIMS = ("x", "y", "z", "time", "", "", "")
_TIFF_DIMS = {"X": "x", "Y": "y", "Z": "z", "T": "time", "C": "channel", "S": "colour"}


def recognises_nifti(source: Source) -> bool:
    head = source.inflated_head
    return head.startswith(b"n+1\0", 344) or head.startswith(b"n+2\0", 4)


def nifti_candidates(source: Source) -> Iterator[Candidate]:
    nibabel = require("nibabel", extra="nifti", purpose="reading a NIfTI file")
    is_first_version = source.inflated_head.startswith(b"n+1\0", 344)
    kind = nibabel.Nifti1Image if is_first_version else nibabel.Nifti2Image
    stream: io.IOBase = source.handles.enter_context(open_inflated(source.path))
    voxels = kind.from_file_map(kind.make_file_map({"image": stream}), mmap=False).dataobj
    is_scaled = (voxels.slope, voxels.inter) != (1, 0)
    dtype = np.result_type(voxels.dtype, float) if is_scaled else native(voxels.dtype)

    def read() -> LabelledTensor:
        check_dense(voxels.shape, dtype.itemsize)
        labels = named_labels(_NIFTI_DIMS[: voxels.ndim], [None] * voxels.ndim)
        notes = [f"applied the slope {voxels.slope:g} and the intercept {voxels.inter:g}"]
        return LabelledTensor(np.asarray(voxels, dtype), labels, notes=tuple(notes * is_scaled))

    yield Candidate("image", voxels.shape, dtype, read)


def recognises_tiff(source: Source) -> bool:
    return source.head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def tiff_candidates(source: Source) -> Iterator[Candidate]:
    tifffile = require("tifffile", extra="tiff", purpose="reading a TIFF file")
    # OME metadata can name other files, which are not followed.
    stream = source.handles.enter_context(source.path.open("rb"))
    all_series = source.handles.enter_context(tifffile.TiffFile(stream, _multifile=False)).series
    if not all_series:
        raise ValueError("it is damaged or truncated: it has no pages")

    def read(parts: list[Any], shape: tuple[int, ...], axes: str) -> LabelledTensor:
        check_dense(shape, parts[0].dtype.itemsize)
        data = np.empty((len(parts), *parts[0].shape), native(parts[0].dtype))
        for page, part in zip(data, parts, strict=True):
            page[...] = part.asarray().reshape(page.shape)
        dims = [_TIFF_DIMS.get(axis, "page") for axis in axes]
        return LabelledTensor(data.reshape(shape), named_labels(dims, [None] * len(shape)))

    # Pages that were appended one by one are each a series of their own.
    is_one_stack = len({(each.shape, each.dtype, len(each)) for each in all_series}) == 1
    groups = [all_series] if is_one_stack and len(all_series[0]) == 1 else []
    for number, parts in enumerate(groups or [[each] for each in all_series]):
        shape, axes = parts[0].shape, parts[0].axes
        if len(parts) > 1:
            shape, axes = (len(parts), *shape), f"I{axes}"
        dtype = native(parts[0].dtype)
        yield Candidate(f"series{number}", shape, dtype, partial(read, parts, shape, axes))

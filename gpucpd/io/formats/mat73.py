"""MATLAB v7.3: HDF5 with reversed axes, and references for cells and struct arrays."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpucpd.io.conventions import matlab
from gpucpd.io.disk import DiskArray, read_whole
from gpucpd.io.formats import hdf5
from gpucpd.io.limits import check_nesting
from gpucpd.io.source import Candidate, Source
from gpucpd.model.labels import as_text

# References can share or loop, so a small file can unfold without end.
_MAX_VALUES = 100_000


def recognises(source: Source) -> bool:
    return source.head.startswith(b"MATLAB 7.3 MAT-file") or (
        source.head[124:128] == b"\x00\x02IM" and hdf5.recognises(source)
    )


def candidates(source: Source) -> Iterator[Candidate]:
    h5py, file = hdf5.open_file(source, "reading a MATLAB v7.3 file")
    visits = itertools.count()

    def members(group: Any) -> dict[str, Any]:
        return {
            name: group[name]
            for name in group
            if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink)
        }

    def check_visits(coming: int) -> None:
        if next(visits) + coming > _MAX_VALUES:
            raise ValueError(f"its cells and structs pass the limit of {_MAX_VALUES} values")

    def follow(references: Any, depth: int) -> list[Any]:
        check_visits(math.prod(references.shape))
        if not hdf5.is_self_contained(references, source):
            return []
        return [plain(file[each], depth + 1) for each in references[()].ravel()]

    def holds_references(node: Any) -> bool:
        return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None

    def plain(node: Any, depth: int) -> Any:
        """A node in the form that `matlab.candidates` takes."""
        check_nesting(depth)
        check_visits(0)
        if node.attrs.get("MATLAB_object_decode") == 3:
            source.notes.append(f"skipped {node.name}: a classdef object")
            return None
        if "MATLAB_sparse" in node.attrs:
            return _sparse(int(node.attrs["MATLAB_sparse"]), members(node), source)
        if isinstance(node, h5py.Group):
            fields = members(node)
            if fields and all(
                holds_references(each) and "MATLAB_class" not in each.attrs
                for each in fields.values()
            ):
                records = zip(*(follow(each, depth) for each in fields.values()), strict=True)
                return [dict(zip(fields, record, strict=True)) for record in records]
            return [{name: plain(each, depth + 1) for name, each in fields.items()}]
        if node.attrs.get("MATLAB_empty") or not hdf5.is_self_contained(node, source):
            return None
        if holds_references(node):
            return matlab.cell_array(follow(node, depth), node.shape[::-1])
        array = _reversed_axes(hdf5.as_disk_array(node, source))
        if as_text(node.attrs.get("MATLAB_class", "")) == "char":
            rows = read_whole(array).astype("<u2")
            return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])
        return array

    workspace = {name: plain(node, 0) for name, node in members(file).items()}
    return matlab.candidates(workspace, source)


def _sparse(rows: int, nodes: dict[str, Any], source: Source) -> matlab.SparseMatrix | None:
    """`jc` has the starts of the columns. A matrix of zeros lacks the rows `ir` and the `data`."""
    if not all(hdf5.is_self_contained(node, source) for node in nodes.values()):
        return None
    parts = {name: hdf5.as_disk_array(node, source) for name, node in nodes.items()}

    def part(name: str) -> Any:
        return read_whole(parts[name]).ravel() if name in parts else np.empty(0)

    return matlab.SparseMatrix(
        (rows, math.prod(parts["jc"].shape) - 1),
        parts["data"].dtype if "data" in parts else np.dtype(float),
        lambda: matlab.by_columns(part("jc"), part("ir"), part("data")),
    )


def _reversed_axes(stored: DiskArray) -> DiskArray:
    return DiskArray(
        stored.path,
        stored.shape[::-1],
        stored.dtype,
        lambda block: stored.read_block(block[::-1]).T,
        stored.chunks and stored.chunks[::-1],
        fortran_order=True,
    )

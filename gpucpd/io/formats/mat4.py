"""MATLAB v4, read by SciPy. It has no signature, so a file is known by its first header."""

import re
import struct
from collections.abc import Iterator

import numpy as np

from gpucpd.io.conventions import matlab
from gpucpd.io.limits import check_bytes
from gpucpd.io.source import Candidate, Source

_HEADER_BYTES = 20


def recognises(source: Source) -> bool:
    if len(source.head) <= _HEADER_BYTES:
        return False
    for endian, machine in (("<", 0), (">", 1000)):
        kind, _, _, is_complex, length = struct.unpack_from(f"{endian}5I", source.head)
        name = source.head[_HEADER_BYTES : _HEADER_BYTES + length]
        if 0 <= kind - machine <= 52 and is_complex <= 1 and re.fullmatch(rb"\w+\0", name):
            return True
    return False


def candidates(source: Source) -> Iterator[Candidate]:
    from scipy.io import loadmat, whosmat

    with source.path.open("rb") as file:
        listed = whosmat(file)
        dense = {name: shape for name, shape, kind in listed if kind != "sparse"}
        cells = sum(int(np.prod(shape, dtype=float)) for shape in dense.values())
        check_bytes(max(8 * cells, source.stored_bytes), "its variables")
        loaded = loadmat(file)
    workspace = {
        name: loaded[name] if name in dense else matlab.SparseMatrix.of(loaded[name])
        for name, *_ in listed
    }
    return matlab.candidates(workspace, source)

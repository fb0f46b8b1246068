"""MATLAB v5 to v7, read by SciPy.

SciPy allocates whatever an element claims and crashes on an unknown element type, so each
variable is inflated and its tags are checked here first.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from gpucpd.io.conventions import matlab
from gpucpd.io.limits import check_bytes, check_nesting, check_order
from gpucpd.io.source import Candidate, Source

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
# How many plain elements open an array of a class; numbers and text have four.
_PLAIN_ELEMENTS = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _SPARSE: 6, _FUNCTION: 3}
_SINGLE, _COMPLEX_FLAG = 7, 0x800
_DOUBLES, _FOUR_BYTE_TYPES = 9, {5: "i4", 6: "u4", 7: "f4"}
_DAMAGED = "it is damaged or truncated: a variable does not match its header"


def recognises(source: Source) -> bool:
    return source.head[124:_HEADER_BYTES] in (b"\x00\x01IM", b"\x01\x00MI")


def candidates(source: Source) -> Iterator[Candidate]:
    from scipy.io import loadmat

    header = source.head[:_HEADER_BYTES]
    endian = "<" if header.endswith(b"IM") else ">"
    workspace = {}
    claimed = 0
    with source.path.open("rb") as file:
        extents = list(_variables(file, endian, source.stored_bytes))
        check_bytes(sum(size for *_, size in extents), "its variables")
        for start, stored, size in extents:
            file.seek(start)
            element = _inflate(file.read(stored), endian, size)
            body = memoryview(element)[8:]
            claimed += _claimed_bytes(body, endian)
            check_bytes(claimed, "its variables")
            if body and struct.unpack_from(f"{endian}I", body, 8)[0] & 0xFF == _OPAQUE:
                source.notes.append("skipped a table, string or classdef object")
                continue
            if (exact := _with_exact_complex(body, endian)) is not body:
                element = _element(_MATRIX, exact, endian)
            for name, value in loadmat(io.BytesIO(header + element)).items():
                if not name.startswith("__"):
                    workspace[name] = _plain(value)
    source.notes[:] = dict.fromkeys(source.notes)
    return matlab.candidates(workspace, source)


def _variables(file: IO[bytes], endian: str, file_size: int) -> Iterator[tuple[int, int, int]]:
    """The offset, stored size and inflated size of each variable, tag included."""
    start = _HEADER_BYTES
    while start < file_size:
        file.seek(start)
        kind, size = struct.unpack(f"{endian}II", file.read(8))
        stored = 8 + size
        if kind == _COMPRESSED:
            tag = zlib.decompressobj().decompress(file.read(min(size, 4096)), 8)
            kind, size = struct.unpack(f"{endian}II", tag)
        if kind != _MATRIX or start + stored > file_size:
            raise ValueError(_DAMAGED)
        yield start, stored, 8 + size
        start += stored


def _inflate(element: bytes, endian: str, size: int) -> bytes:
    if struct.unpack_from(f"{endian}I", element)[0] != _COMPRESSED:
        return element
    # Asking for a byte too many takes zlib on to the checksum.
    inflated = zlib.decompressobj().decompress(memoryview(element)[8:], size + 1)
    if len(inflated) > size:
        raise ValueError(_DAMAGED)
    return inflated


def _elements(body: memoryview, endian: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(body):
        kind, size = struct.unpack_from(f"{endian}II", body, at)
        if kind >> 16:  # Up to four bytes of data share the tag.
            kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, at = at + 8, at + 8 + size + -size % 8
        if start + size > min(at, len(body)) or not (kind == _MATRIX or kind in _DATA_TYPES):
            raise ValueError(_DAMAGED)
        yield kind, body[start : start + size]


def _claimed_bytes(body: memoryview, endian: str, depth: int = 0) -> int:
    """Check the structure of one array, and count what its dimensions ask for beyond its data."""
    if not body:
        return 0
    check_nesting(depth)
    plain: list[memoryview] = []
    nested: list[memoryview] = []
    for kind, part in _elements(body, endian):
        if kind != _MATRIX and (nested or len(plain) > 7):
            raise ValueError(_DAMAGED)
        (nested if kind == _MATRIX else plain).append(part)
    flags, _ = struct.unpack(f"{endian}II", plain[0])
    array_class = flags & 0xFF
    has_imaginary = bool(flags & _COMPLEX_FLAG) and _SPARSE <= array_class < _FUNCTION
    if len(plain) != _PLAIN_ELEMENTS.get(array_class, 4) + has_imaginary:
        raise ValueError(_DAMAGED)

    cells = 1
    if array_class not in (_SPARSE, _OPAQUE):
        check_order(len(plain[1]) // 4)
        cells = math.prod(np.frombuffer(plain[1], f"{endian}u4").tolist())
    expected = {_CELL: cells, _FUNCTION: 1, _OPAQUE: 1}.get(array_class, 0)
    if array_class in (_STRUCT, _OBJECT):
        (name_length,) = struct.unpack(f"{endian}I", plain[-2])
        expected = cells * (len(plain[-1]) // max(name_length, 1))
    if len(nested) != expected or len(plain[1]) < (0 if array_class == _OPAQUE else 4):
        raise ValueError(_DAMAGED)
    own = 8 * cells if array_class <= _CHAR else len(body)
    return own + sum(_claimed_bytes(part, endian, depth + 1) for part in nested)


def _with_exact_complex(body: memoryview, endian: str) -> memoryview:
    """SciPy rounds a complex array to single precision if its real part is stored in four bytes."""
    parts = list(_elements(body, endian))
    exact = [
        (kind, _with_exact_complex(part, endian) if kind == _MATRIX else part)
        for kind, part in parts
    ]
    flags = struct.unpack_from(f"{endian}I", parts[0][1])[0] if parts else 0
    is_wide_complex = flags & _COMPLEX_FLAG and flags & 0xFF not in (_SINGLE, _SPARSE)
    if is_wide_complex and len(parts) == 5 and (stored := _FOUR_BYTE_TYPES.get(parts[3][0])):
        real = np.frombuffer(parts[3][1], endian + stored).astype(f"{endian}f8")
        exact[3] = (_DOUBLES, memoryview(real.tobytes()))
    if all(new is old for (_, new), (_, old) in zip(exact, parts, strict=True)):
        return body
    return memoryview(b"".join(_element(kind, part, endian) for kind, part in exact))


def _element(kind: int, data: memoryview, endian: str) -> bytes:
    return struct.pack(f"{endian}II", kind, len(data)) + data + bytes(-len(data) % 8)


def _plain(value: Any) -> Any:
    """One of SciPy's values in the form that `matlab.candidates` takes."""
    from scipy.sparse import issparse

    if issparse(value):
        return matlab.SparseMatrix.of(value)
    if not isinstance(value, np.ndarray) or type(value).__name__.endswith(("Opaque", "Function")):
        return None
    if fields := value.dtype.names:
        records = np.asarray(value).ravel("F")
        return [{field: _plain(record[field]) for field in fields} for record in records]
    if value.dtype == object:
        return matlab.cell_array([_plain(item) for item in value.ravel("F")], value.shape)
    return value

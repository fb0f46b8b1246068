"""Zarr v2 and v3 folders: a single array, or groups as xarray writes them."""

import base64
import json
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpucpd.backend.extras import require
from gpucpd.io.conventions import cf
from gpucpd.io.disk import DiskArray, native
from gpucpd.io.limits import check_bytes, check_nesting, check_order
from gpucpd.io.source import Candidate, Source

_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")
# A store names the codecs that decode it, and one of those on offer is pickle.
_SAFE_CODECS = {
    *("blosc", "bz2", "gzip", "lz4", "lzma", "pcodec", "zfpy", "zlib", "zstd"),
    *("adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"),
    *("astype", "bitround", "delta", "fixedscaleoffset", "packbits", "quantize", "shuffle"),
    *("bytes", "sharding_indexed", "transpose", "vlen-bytes", "vlen-utf8"),
}


def recognises(source: Source) -> bool:
    return any((source.path / name).is_file() for name in _METADATA_FILES)


def candidates(source: Source) -> Iterator[Candidate]:
    zarr = require("zarr", extra="zarr", purpose="reading a Zarr store")
    variables = {}
    for folder, metadata in _arrays(source.path):
        name = "/".join(folder.relative_to(source.path).parts) or "array"
        if unsafe := sorted(set(_codecs(metadata)) - _SAFE_CODECS):
            source.notes.append(f"skipped {name}: the codec {unsafe[0]!r} is never run")
            continue
        check_order(len(metadata["shape"]))
        store = zarr.storage.LocalStore(folder.absolute(), read_only=True)
        array = zarr.open_array(store, mode="r", zarr_format=metadata["zarr_format"])
        variables[name] = _variable(array, metadata, source)
    return cf.candidates(variables, source)


def _arrays(folder: Path, depth: int = 0) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Each array's folder and own metadata. Consolidated copies could differ, so are not used."""
    check_nesting(depth)
    document = next((folder / name for name in _METADATA_FILES if (folder / name).is_file()), None)
    if document is None:
        return
    check_bytes(document.stat().st_size, "its metadata")
    metadata = json.loads(document.read_bytes())
    if metadata.get("zarr_format") != (3 if document.name == "zarr.json" else 2):
        raise ValueError(f"{document.name} does not give the zarr_format that its name implies")
    if document.name == ".zarray" or metadata.get("node_type") == "array":
        yield folder, metadata
        return
    for child in sorted(folder.iterdir()):
        if child.is_dir() and not child.is_symlink():
            yield from _arrays(child, depth + 1)


def _codecs(settings: dict[str, Any]) -> Iterator[str]:
    for key in ("compressor", "filters", "codecs", "index_codecs"):
        listed = settings.get(key) or []
        for codec in listed if isinstance(listed, list) else [listed]:
            codec = codec if isinstance(codec, dict) else {"name": codec}
            configuration = codec.get("configuration") or {}
            for name in (codec.get("id"), codec.get("name"), configuration.get("id")):
                if name is not None:
                    yield str(name).removeprefix("numcodecs.")
            yield from _codecs(configuration)


def _variable(array: Any, metadata: dict[str, Any], source: Source) -> cf.Variable:
    attributes = dict(array.attrs)
    for key in cf.RANGES:
        if attributes.pop(key, None) is not None:
            source.notes.append(f"{key} is not applied to a Zarr array, as it is not by xarray")
    dims = metadata.get("dimension_names") or attributes.get("_ARRAY_DIMENSIONS")
    if "_ARRAY_DIMENSIONS" in attributes and metadata["zarr_format"] == 2:
        # xarray marks missing cells with the fill value in v2, and with an attribute in v3.
        if metadata.get("fill_value") is not None:
            attributes.setdefault("_FillValue", array.fill_value)
    elif array.dtype.kind == "f" and isinstance(attributes.get("_FillValue"), str):
        attributes["_FillValue"] = _spelled_float(attributes["_FillValue"])
    elif array.dtype.kind == "c":
        attributes.pop("_FillValue", None)
    dtype = np.dtype(object) if array.dtype.kind == "T" else native(array.dtype)
    stored = DiskArray(source.path, array.shape, dtype, array.__getitem__, array.chunks)
    return cf.Variable(
        cf.decoded_by_xarray(stored, attributes, extra="zarr"),
        tuple(str(dim or "") for dim in dims or [""] * array.ndim),
        attributes,
        dtype,
    )


def _spelled_float(text: str) -> float:
    """JSON has no NaN, so writers spell it out, and xarray writes a double's bytes in base 64."""
    try:
        return float(text)
    except ValueError:
        return float(struct.unpack("<d", base64.b64decode(text))[0])

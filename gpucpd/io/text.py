"""From the bytes of a text file, plain or gzipped, to a string."""

import codecs
import gzip
import re
from pathlib import Path

from gpucpd.backend.memory import format_bytes
from gpucpd.io.limits import check_bytes

# Parsing holds the bytes, the string and the numbers at once.
_MEMORY_PER_BYTE = 4
# Numbers in text shrink 3 to 50 times; a bomb shrinks 1000 times.
_MAX_INFLATION = 200
_FREE_INFLATION_BYTES = 2**25

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")


def read_text(path: Path, notes: list[str]) -> str:
    text = _decode(_read_bytes(path), notes)
    # DOS programs end a file with Ctrl-Z, and joined files keep their marks inside.
    text = text.rstrip("\x1a").replace("\ufeff", "").replace("\r\r\n", "\n")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL_CHARACTER.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise ValueError(
            f"it is neither text (line {line} holds the control character {control[0]!r}) nor a "
            "NumPy, MATLAB v5 to v7.3, HDF5, NetCDF or Zarr file"
        )
    return text


def _read_bytes(path: Path) -> bytes | bytearray:
    stored = path.stat().st_size
    with path.open("rb") as file:
        if not file.peek(2).startswith(b"\x1f\x8b"):
            check_bytes(_MEMORY_PER_BYTE * stored, f"parsing {format_bytes(stored)} of text")
            return file.read()
        inflated = bytearray()
        with gzip.open(file) as stream:
            while block := stream.read(2**22):
                inflated += block
                check_bytes(_MEMORY_PER_BYTE * len(inflated), "parsing the inflated text")
                if len(inflated) > _FREE_INFLATION_BYTES + _MAX_INFLATION * file.tell():
                    raise ValueError(
                        f"it inflates past the limit of {_MAX_INFLATION} times its size; "
                        "if you trust it, gunzip it first"
                    )
        return inflated


def _decode(raw: bytes | bytearray, notes: list[str]) -> str:
    if encoding := _marked_encoding(raw):
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError as error:
            line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
            raise ValueError(f"line {line} is truncated or not valid {error.encoding}") from None
    try:
        return raw.decode()
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    salvaged = raw.decode(errors="replace")
    invalid = salvaged.count("\ufffd")
    if len(salvaged) - len(salvaged.encode("ascii", "ignore")) >= 2 * invalid:
        raise ValueError(f"line {line} is not valid UTF-8, unlike the rest; retype that line")
    notes.append(
        f"line {line} is not UTF-8, so the code page Windows-1252 was assumed; "
        "save the file as UTF-8 if labels look wrong"
    )
    # The five bytes that the code page leaves out stay distinct, and so do labels that hold them.
    return raw.decode("cp1252", "backslashreplace")


def _marked_encoding(raw: bytes | bytearray) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and separator.
    even, odd = raw[0:4096:2], raw[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return encoding
    return None

"""From the bytes of a text file, plain or compressed, to a string."""

import codecs
from pathlib import Path

import numpy as np

from gpucpd.io.compression import read_inflated

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_BLOCK_CHARACTERS = 2**18


def read_text(path: Path, notes: list[str]) -> str:
    text = _decode(read_inflated(path), notes)
    # DOS programs end a file with Ctrl-Z, and joined files keep their marks inside.
    text = text.rstrip("\x1a").replace("\ufeff", "")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n")
        text = text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    _check_printable(text)
    return text


def _check_printable(text: str) -> None:
    for start in range(0, len(text), _BLOCK_CHARACTERS):
        block = text[start : start + _BLOCK_CHARACTERS].encode(errors="replace")
        codes = np.frombuffer(block, np.uint8)
        is_control = (codes < ord("\t")) | ((codes > ord("\r")) & (codes < ord(" ")))
        if is_control.any():
            control = chr(codes[is_control.argmax()])
            line = text.count("\n", 0, text.index(control)) + 1
            raise ValueError(
                f"it is neither text (line {line} holds the control character {control!r}) "
                "nor in a binary format that gpucpd knows"
            )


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

"""Excel workbooks, through openpyxl. A sheet is read as the text that it would be saved as."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from gpucpd.backend.extras import require
from gpucpd.io.limits import check_bytes
from gpucpd.io.source import Candidate, Source
from gpucpd.io.tables import tensors
from gpucpd.io.tables.grid import read_table

DELIMITER = "\t"
_MEMORY_PER_BYTE = 4


def recognises(source: Source) -> bool:
    return "xl/workbook.xml" in source.members


def candidates(source: Source) -> Iterator[Candidate]:
    """Where there are several sheets, a tensor's name is `sheet/column`."""
    texts = sheets(source)
    sheet, _, column = (source.variable or "").partition("/")
    if sheet not in texts or (len(texts) == 1 and not column):
        sheet, column = "", source.variable or ""
    for title in [sheet] if sheet else texts:
        notes: list[str] = []
        try:
            # A sheet's numbers are no text, so their points are never in doubt.
            table = read_table(texts[title], notes, DELIMITER, source.event_modes)
            table = replace(table, delimiter=None)
            found = list(tensors.candidates(table, column or None, source.modes, source.unlisted))
        except ValueError as error:
            if sheet or len(texts) == 1:
                raise
            source.notes.append(f"skipped sheet {title!r}: {error}")
            continue
        if len(texts) == 1 and not sheet:
            source.notes += notes
            yield from found
            continue
        source.notes += [f"sheet {title!r}: {note}" for note in notes]
        yield from (replace(each, name=f"{title}/{each.name}") for each in found)


def sheets(source: Source) -> dict[str, str]:
    """The sheets that hold anything, as delimited text with a line for each row."""
    openpyxl = require("openpyxl", extra="xlsx", purpose="reading an Excel workbook")
    with zipfile.ZipFile(source.path) as archive:
        check_bytes(_MEMORY_PER_BYTE * sum(each.file_size for each in archive.infolist()), "it")
    # openpyxl warns of the styles and extensions that it would lose on saving.
    with source.path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        texts = {sheet.title: _as_text(sheet) for sheet in book.worksheets}
    texts = {title: text for title, text in texts.items() if text.strip(f'\n"{DELIMITER} ')}
    if not texts:
        raise ValueError("it is empty")
    return texts


def _as_text(sheet: Any) -> str:
    sheet.reset_dimensions()  # Some programs state them wrongly, which would cut the sheet off.
    rows, width = [], 0
    for row in sheet.iter_rows(values_only=True):
        cells = [_cell_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
        if len(cells) > width or len(rows) % 1024 == 0:
            width = max(width, len(cells))
            check_bytes(16 * len(rows) * (width + 4), f"sheet {sheet.title!r}")
    text = io.StringIO()
    writer = csv.writer(text, delimiter=DELIMITER, lineterminator="\n")
    for cells in rows:
        writer.writerow(cells + [""] * (width - len(cells)))
        if text.tell() > 2**26:  # Cells share their strings, so the text can outgrow the file.
            check_bytes(_MEMORY_PER_BYTE * text.tell(), f"sheet {sheet.title!r}")
    return text.getvalue()


def _cell_text(cell: object) -> str:
    if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer() and cell < 1e15):
        return str(int(cell))
    return "" if cell is None else " ".join(str(cell).splitlines())

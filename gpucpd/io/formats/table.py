"""Tables in delimited text or Parquet: columns of labels, and one or more columns of values."""

from collections.abc import Iterator

from gpucpd.backend.extras import require
from gpucpd.io.limits import check_bytes
from gpucpd.io.source import Candidate, Source
from gpucpd.io.tables import tensors
from gpucpd.io.tables.frames import frame_table
from gpucpd.io.tables.grid import read_table

# In Arrow, in pandas, and as our column.
_BYTES_PER_PARQUET_CELL = 32


def candidates(source: Source) -> Iterator[Candidate]:
    table = read_table(source.text, source.notes, events=source.event_modes)
    del source.text  # It is larger than the columns, and has no further use.
    return tensors.candidates(table, source.variable, source.modes, source.unlisted)


def recognises_parquet(source: Source) -> bool:
    return source.head.startswith(b"PAR1\x15")


def parquet_candidates(source: Source) -> Iterator[Candidate]:
    parquet = require("pyarrow.parquet", extra="parquet", purpose="reading a Parquet file")
    with source.path.open("rb") as file:
        layout = parquet.read_metadata(file)
        stored = sum(layout.row_group(at).total_byte_size for at in range(layout.num_row_groups))
        cells = layout.num_rows * layout.num_columns
        check_bytes(stored + _BYTES_PER_PARQUET_CELL * cells, f"a table of {layout.num_rows} rows")
        # As a dictionary, a long label is held once however many rows repeat it.
        fields = [layout.schema.column(at) for at in range(layout.num_columns)]
        names = [each.path for each in fields if each.physical_type == "BYTE_ARRAY"]
        frame = parquet.ParquetFile(file, read_dictionary=names).read().to_pandas()
    return tensors.candidates(
        frame_table(frame, source.notes), source.variable, source.modes, source.unlisted
    )

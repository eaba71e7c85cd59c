"""The cells of one column of a Parquet or Arrow file."""

import itertools
from collections.abc import Iterable, Iterator
from typing import IO, Any

from lrplan.data.files import BUFFER, SourceFile
from lrplan.data.rows import require_column, too_long


def parquet_cells(file: SourceFile, stream: IO[bytes], column: str, limit: int) -> Iterator[tuple[str, Any]]:
    from pyarrow import parquet

    # Page by page: many files are open at once, and one row group may hold gigabytes.
    table = parquet.ParquetFile(stream, buffer_size=BUFFER, pre_buffer=False, page_checksum_verification=True)
    names = table.schema_arrow.names
    name = names[require_column(file, names, column)]
    for group in map(table.metadata.row_group, range(table.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            if chunk.path_in_schema == name and chunk.total_uncompressed_size > 4 * limit * max(
                group.num_rows, 1
            ):
                raise too_long("a cell")
    yield from _numbered(
        batch.column(0) for batch in table.iter_batches(64, columns=[name], use_threads=False)
    )


def arrow_cells(file: SourceFile, stream: Any, column: str) -> Iterator[tuple[str, Any]]:
    from pyarrow import ipc

    options = ipc.IpcReadOptions(use_threads=False)
    if stream.peek(6).startswith(b"ARROW1"):
        reader = ipc.open_file(stream, options=options)
        batches = map(reader.get_batch, range(reader.num_record_batches))
    else:
        batches = reader = ipc.open_stream(stream, options=options)
    index = require_column(file, reader.schema.names, column)
    yield from _numbered(_validated(batch.column(index)) for batch in batches)


def _validated(column: Any) -> Any:
    """A wrong offset in a file would abort the process. Invalid UTF-8 breaks only its row."""
    import pyarrow as pa

    column.validate()
    as_bytes = {pa.string(): pa.binary(), pa.large_string(): pa.large_binary()}.get(column.type)
    (column.view(as_bytes) if as_bytes else column).validate(full=True)
    return column


def _numbered(columns: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    for number, cell in enumerate(itertools.chain.from_iterable(columns), 1):
        try:
            yield f"row {number}", cell.as_py()
        except UnicodeDecodeError:
            yield f"row {number}", ValueError("its text is not valid UTF-8")

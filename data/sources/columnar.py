"""The cells of one column of a Parquet or Arrow file."""

import itertools
from collections.abc import Iterable, Iterator
from typing import IO, Any

from lrplan.data.sources.files import BUFFER, SourceFile
from lrplan.data.sources.rows import require_column, too_long

BATCH_ROWS = 64


def parquet_cells(
    file: SourceFile, stream: IO[bytes], column: str, limit: int, skip: int
) -> Iterator[tuple[str, Any]]:
    """The cells after the first `skip`. Row groups that hold none of them are not read."""
    from pyarrow import parquet

    # Page by page: many files are open at once, and one row group may hold gigabytes.
    table = parquet.ParquetFile(stream, buffer_size=BUFFER, pre_buffer=False, page_checksum_verification=True)
    names, before = table.schema_arrow.names, 0
    name = names[require_column(file, names, column)]
    for number, group in enumerate(map(table.metadata.row_group, range(table.num_row_groups))):
        most = 4 * limit * max(group.num_rows, 1)
        for chunk in map(group.column, range(group.num_columns)):
            if chunk.path_in_schema == name and chunk.total_uncompressed_size > most:
                raise too_long("a cell")
        if before + group.num_rows > skip:
            batches = table.iter_batches(BATCH_ROWS, [number], [name], use_threads=False)
            cells = _numbered((batch.column(0) for batch in batches), before)
            yield from itertools.islice(cells, max(skip - before, 0), None)
        before += group.num_rows


def arrow_cells(file: SourceFile, stream: Any, column: str) -> Iterator[tuple[str, Any]]:
    from pyarrow import ipc

    options = ipc.IpcReadOptions(use_threads=False)
    if stream.peek(6).startswith(b"ARROW1"):
        reader = ipc.open_file(stream, options=options)
        batches = map(reader.get_batch, range(reader.num_record_batches))
    else:
        batches = reader = ipc.open_stream(stream, options=options)
    index = require_column(file, reader.schema.names, column)
    return _numbered(_validated(batch.column(index)) for batch in batches)


def _validated(column: Any) -> Any:
    """A wrong offset in a file would abort the process. Invalid UTF-8 breaks only its row."""
    import pyarrow as pa

    column.validate()
    as_bytes = {pa.string(): pa.binary(), pa.large_string(): pa.large_binary()}.get(column.type)
    (column.view(as_bytes) if as_bytes else column).validate(full=True)
    return column


def _numbered(columns: Iterable[Any], before: int = 0) -> Iterator[tuple[str, Any]]:
    for number, cell in enumerate(itertools.chain.from_iterable(columns), before + 1):
        try:
            yield f"row {number}", cell.as_py()
        except UnicodeDecodeError:
            yield f"row {number}", ValueError("its text is not valid UTF-8")

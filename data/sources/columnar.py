"""The cells of one column of a Parquet or Arrow file."""

import itertools
import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import IO, Any

from lrplan.data.errors import DataError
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
    names = table.schema_arrow.names
    name = names[require_column(file, names, column)]
    groups = [table.metadata.row_group(number) for number in range(table.num_row_groups)]
    for group in groups:
        most = 4 * limit * max(group.num_rows, 1)
        for chunk in map(group.column, range(group.num_columns)):
            if chunk.path_in_schema == name and chunk.total_uncompressed_size > most:
                raise too_long("a cell")
    starts = [0, *itertools.accumulate(group.num_rows for group in groups)]
    passed = bisect_right(starts, skip) - 1 if skip else 0
    first = starts[passed]
    size = math.gcd(first, BATCH_ROWS)
    batches = table.iter_batches(size, range(passed, len(groups)), [name], use_threads=False)

    def columns() -> Iterator[Any]:
        # A damaged page takes a whole batch with it. That must be the same rows wherever reading began.
        rows = BATCH_ROWS - first % BATCH_ROWS
        while complete := list(itertools.islice(batches, rows // size)):
            yield from (batch.column(0) for batch in complete)
            rows = BATCH_ROWS

    yield from itertools.islice(_numbered(columns(), first), skip - first, None)


def arrow_cells(file: SourceFile, stream: Any, column: str) -> Iterator[tuple[str, Any]]:
    from pyarrow import ipc

    options = ipc.IpcReadOptions(use_threads=False)
    try:
        if stream.peek(6).startswith(b"ARROW1"):
            reader = ipc.open_file(stream, options=options)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            batches = reader = ipc.open_stream(stream, options=options)
        index = require_column(file, reader.schema.names, column)
        yield from _numbered(_validated(batch.column(index)) for batch in batches)
    except MemoryError:  # not skipped as broken, or the store would depend on the machine
        raise DataError(
            f"{file.name} has a batch that does not fit in memory. If the file is damaged, replace or remove "
            "it. Otherwise write it again in smaller batches."
        ) from None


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

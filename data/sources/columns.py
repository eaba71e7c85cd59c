"""The column of a table that holds the text, and its cells in a Parquet or Arrow file."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

from lrplan.data.errors import DataError
from lrplan.data.sources.files import BUFFER, SourceFile

BATCH_ROWS = 64


def no_column(column: str, names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:12]) or "none"
    return f"it has no column {column!r} (it has {shown}); name the one with the text by --text-column"


def find_column(names: Sequence[str], column: str) -> int | None:
    if column in names:
        return names.index(column)
    alike = [index for index, name in enumerate(names) if name.strip().casefold() == column.casefold()]
    return alike[0] if len(alike) == 1 else None


def require_column(file: SourceFile, names: Sequence[str], column: str) -> int:
    index = find_column(names, column)
    if index is None:
        raise DataError(f"Cannot use {file}: {no_column(column, names)}.")
    if names.count(names[index]) > 1:
        raise DataError(
            f"Cannot use {file}: it has several columns named {names[index]!r}. Rename all but one."
        )
    return index


def parquet_cells(file: SourceFile, stream: IO[bytes], column: str, skip: int) -> Iterator[tuple[str, Any]]:
    """The cells after the first `skip`. Row groups that hold none of them are not read."""
    from pyarrow import parquet

    # Page by page: many files are open at once, and one row group may hold gigabytes.
    table = parquet.ParquetFile(stream, buffer_size=BUFFER, pre_buffer=False, page_checksum_verification=True)
    names, before = table.schema_arrow.names, 0
    name = names[require_column(file, names, column)]
    for number, group in enumerate(map(table.metadata.row_group, range(table.num_row_groups))):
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

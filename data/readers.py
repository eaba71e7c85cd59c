"""The rows of a text source, in each format."""

import csv
import io
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, NamedTuple

from lrplan.data.errors import DataError
from lrplan.data.files import BUFFER, SourceFile, open_file

BOM = "\ufeff"
_JSON = json.JSONDecoder(strict=False)  # a raw tab in a string is unambiguous


class BrokenRow(NamedTuple):
    where: str
    why: str


Row = str | BrokenRow  # "" for a row whose text is empty or null


def read_rows(file: SourceFile, column: str) -> Iterator[Row]:
    """A row that cannot be read is a `BrokenRow`; a file that cannot be read further raises."""
    with open_file(file) as stream:
        if file.format == "parquet":
            values = _parquet(file, stream, column)
        elif file.format == "arrow":
            values = _arrow(file, stream, column)
        elif file.format == "csv":
            values = _csv(file, _decode(stream), column)
        elif file.format in ("json", "jsonl"):
            values = _json(_decode(stream), column, lines_only=file.format == "jsonl")
        else:
            values = _plain(_decode(stream), file.format)
        for where, value in values:
            yield _as_row(where, value)


def _as_row(where: str, value: Any) -> Row:
    if isinstance(value, bytes):
        value = value.decode(errors="surrogateescape")
    if isinstance(value, Exception):
        return BrokenRow(where, str(value))
    if value is None or value != value:  # pandas writes a missing text as NaN
        return ""
    if not isinstance(value, str):
        return BrokenRow(where, f"its text is not a string but of type {type(value).__name__}")
    try:
        value.encode()
    except UnicodeEncodeError as error:
        return BrokenRow(where, f"character {error.start + 1} of its text is not valid UTF-8")
    return "" if value.isspace() else value


def _decode(stream: Any) -> io.TextIOWrapper:
    """Bad bytes are kept as surrogates, so that they break their own row alone."""
    head = stream.peek(4)[:4]
    encoding = json.detect_encoding(head)
    if encoding in ("utf-16", "utf-32"):
        return io.TextIOWrapper(stream, encoding)
    if b"\0" in head:
        raise ValueError("it is not UTF-8 text; if it is UTF-16, it lacks a byte-order mark")
    return io.TextIOWrapper(stream, encoding, errors="surrogateescape")


def _plain(text: IO[str], unit: str) -> Iterator[tuple[str, Any]]:
    if unit == "file":
        yield "its text", text.read()
        return
    lines = enumerate((line.removesuffix("\n").removeprefix(BOM) for line in text), 1)
    for blank, group in itertools.groupby(lines, lambda numbered: not numbered[1].strip()):
        if not blank and unit == "line":
            yield from ((f"line {number}", line) for number, line in group)
        elif not blank:
            numbers, paragraph = zip(*group, strict=True)
            yield f"line {numbers[0]}", "\n".join(paragraph)


def _json(text: IO[str], column: str, *, lines_only: bool) -> Iterator[tuple[str, Any]]:
    """JSON lines, an array, or an object around an array. Files named .json come in all three."""
    head = text.read(BUFFER)
    if head.lstrip().startswith("["):
        records = _json_array(head.lstrip()[1:], text)
    else:
        head += text.readline()
        if lines_only or not isinstance(_parse(head.lstrip().partition("\n")[0] or "0"), Exception):
            records = _json_lines(itertools.chain(head.removesuffix("\n").split("\n"), text))
        else:
            records = iter([("line 1", _JSON.decode(head + text.read()))])
    for where, record in records:
        if not lines_only and (rows := _wrapped_rows(record, column)):
            yield from ((f"row {number}", _field(row, column)) for number, row in enumerate(rows, 1))
        else:
            yield where, _field(record, column)


def _json_lines(lines: Iterable[str]) -> Iterator[tuple[str, Any]]:
    for number, line in enumerate(lines, 1):
        if line := line.removeprefix(BOM).strip():  # `cat` leaves byte-order marks inside a file
            yield f"line {number}", _parse(line)


def _parse(line: str) -> Any:
    try:
        return _JSON.decode(line)
    except (ValueError, RecursionError) as error:
        return ValueError(f"it is not valid JSON ({getattr(error, 'msg', error)})")


def _json_array(buffer: str, text: IO[str]) -> Iterator[tuple[str, Any]]:
    """The items that follow an opening bracket, one at a time. ijson would reject pandas' NaN."""
    before, after = re.compile(r"\s*"), re.compile(r"\s*([,\]])")
    at, number = 0, 1
    while True:
        at = before.match(buffer, at).end()  # type: ignore[union-attr]
        if buffer.startswith("]", at):
            break
        try:
            item, end = _JSON.raw_decode(buffer, at)
            separator, may_be_cut = after.match(buffer, end), not buffer[end : end + BUFFER].strip()
        except json.JSONDecodeError as error:
            separator, may_be_cut = None, error.msg.startswith("Unterminated") or error.pos > len(buffer) - 16
        if separator:
            yield f"row {number}", item
            at, number = separator.end() - (separator[1] == "]"), number + 1
        elif may_be_cut and (more := text.read(max(BUFFER, len(buffer) - at))):
            buffer, at = buffer[at:] + more, 0
        else:
            raise ValueError(f"row {number} of its array is cut off or is not valid JSON")
    if (buffer[at + 1 :] + text.read(BUFFER)).strip():
        raise ValueError("more follows the end of its JSON array")


def _wrapped_rows(record: Any, column: str) -> list[Any]:
    """The rows of {"data": [{"text": ...}, ...]}."""
    if not isinstance(record, dict) or column in record:
        return []
    lists = [
        value for value in record.values() if isinstance(value, list) and value and isinstance(value[0], dict)
    ]
    return lists[0] if len(lists) == 1 else []


def _field(record: Any, column: str) -> Any:
    if not isinstance(record, dict):
        return record
    return record[column] if column in record else ValueError(_no_column(column, list(record)))


def _no_column(column: str, names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:12]) or "none"
    return f"it has no column {column!r} (it has {shown}); name the one with the text by --text-column"


def _find_column(names: Sequence[str], column: str) -> int | None:
    if column in names:
        return names.index(column)
    alike = [index for index, name in enumerate(names) if name.strip().casefold() == column.casefold()]
    return alike[0] if len(alike) == 1 else None


def _require_column(file: SourceFile, names: Sequence[str], column: str) -> int:
    index = _find_column(names, column)
    if index is None:
        raise DataError(f"Cannot use {file}: {_no_column(column, names)}.")
    if names.count(names[index]) > 1:
        raise DataError(
            f"Cannot use {file}: it has several columns named {names[index]!r}. Rename all but one."
        )
    return index


def _csv(file: SourceFile, text: IO[str], column: str) -> Iterator[tuple[str, Any]]:
    csv.field_size_limit(2**31 - 1)
    filled = (
        (n, line) for n, line in enumerate(text, 1) if line.strip(",; \t\n") and not line.startswith("sep=")
    )
    header_line, header = next(filled, (0, None))
    if header is None:
        return
    headers = {
        mark: next(csv.reader([header], delimiter=mark))
        for mark in ("\t,;|" if ".tsv" in file.name else ",;\t|")
    }
    delimiter = next((mark for mark in headers if _find_column(headers[mark], column) is not None), None)
    delimiter = delimiter or max(headers, key=lambda mark: len(headers[mark]))
    names = headers[delimiter]
    index = _require_column(file, names, column)
    spaced = len(names) > 1 and all(name.startswith(" ") for name in names[1:])  # as in "id, text"
    reader = csv.reader(text, delimiter=delimiter, strict=True, skipinitialspace=spaced)
    try:
        for cells in reader:
            where = f"line {header_line + reader.line_num}"
            if not "".join(cells).strip() and len(cells) != len(names):
                continue
            if len(cells) <= index or any(cell.strip() for cell in cells[len(names) :]):
                why = f"it has {len(cells)} cells under a header of {len(names)}"
                yield where, ValueError(f"{why}; text with {delimiter!r} needs quotes")
            elif cells != names:  # the header again, where files were joined
                yield where, cells[index]
    except csv.Error as error:
        raise ValueError(
            f"its quotes do not pair up by line {header_line + reader.line_num} ({error})"
        ) from error


def _parquet(file: SourceFile, stream: IO[bytes], column: str) -> Iterator[tuple[str, Any]]:
    from pyarrow import parquet

    # Page by page: many files are open at once, and one row group may hold gigabytes.
    table = parquet.ParquetFile(stream, buffer_size=BUFFER, pre_buffer=False, page_checksum_verification=True)
    names = table.schema_arrow.names
    name = names[_require_column(file, names, column)]
    yield from _numbered(
        batch.column(0) for batch in table.iter_batches(64, columns=[name], use_threads=False)
    )


def _arrow(file: SourceFile, stream: Any, column: str) -> Iterator[tuple[str, Any]]:
    from pyarrow import ipc

    options = ipc.IpcReadOptions(use_threads=False)
    if stream.peek(6).startswith(b"ARROW1"):
        reader = ipc.open_file(stream, options=options)
        batches = map(reader.get_batch, range(reader.num_record_batches))
    else:
        batches = reader = ipc.open_stream(stream, options=options)
    index = _require_column(file, reader.schema.names, column)
    yield from _numbered(batch.column(index) for batch in batches)


def _numbered(columns: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    for number, cell in enumerate(itertools.chain.from_iterable(columns), 1):
        try:
            yield f"row {number}", cell.as_py()
        except UnicodeDecodeError:
            yield f"row {number}", ValueError("its text is not valid UTF-8")

"""The rows of a text source, in each format."""

import csv
import io
import itertools
import json
import re
from collections.abc import Generator, Iterable, Iterator
from typing import Any, NamedTuple

from lrplan.data.errors import DataError
from lrplan.data.sources.columns import arrow_cells, find_column, no_column, parquet_cells, require_column
from lrplan.data.sources.files import BUFFER, SourceFile, open_file, refuse_wrong_suffix
from lrplan.data.store.manifest import SourceSettings
from lrplan.records.tables import Header, find_header, split_line

MAX_CHARS = 2**27  # of one line or document
TITLE_LINES = 20  # how far down a table's header may be
BOM = "\ufeff"
_JSON = json.JSONDecoder(strict=False)  # a raw tab in a string is unambiguous


class BrokenRow(NamedTuple):
    where: str
    why: str


Row = str | BrokenRow  # "" for a row whose text is empty or null


def too_long(what: str) -> ValueError:
    return ValueError(
        f"{what} is longer than {MAX_CHARS:,} characters, the limit for one line or document. Split a long "
        "text with --text-unit or --separator, and save a large JSON object as JSON lines"
    )


def read_rows(
    file: SourceFile, recipe: SourceSettings, skip: int = 0, as_cells: bool = False
) -> Generator[Row, None, None]:
    """A row that cannot be read is a `BrokenRow`; a file that cannot be read further raises `BrokenFile`.

    `as_cells` gives each row's place and its value as it is, which need not be text.
    """
    column, separator = recipe.text_column, recipe.separator
    limit = MAX_CHARS if recipe.rules > 1 else 2**40
    with open_file(file) as stream:
        if recipe.rules > 1 and not (file.on_hub and file.format == "parquet"):  # which is read from its end
            refuse_wrong_suffix(stream)
        if file.format == "parquet":
            values = parquet_cells(file, stream, column, skip)  # no other format can skip rows
        elif file.format == "arrow":
            values = arrow_cells(file, stream, column)
        elif file.format == "csv":
            values = _csv(file, _Text(stream, limit), column, recipe.quoting if recipe.rules > 1 else "csv")
        elif file.format in ("json", "jsonl"):
            values = _json(_Text(stream, limit), column, lines_only=file.format == "jsonl")
        elif file.format == "separated" and separator:
            values = _separated(_Text(stream, limit), separator)
        else:
            values = _plain(_Text(stream, limit), file.format)
        for where, value in values:
            row: Any = (where, value) if as_cells else _as_row(where, value)
            if isinstance(row, str) and len(row) > limit:
                raise too_long(where)
            if separator and isinstance(row, str) and separator in row:
                yield from (piece.strip("\r\n") for piece in row.split(separator) if piece.strip())
            else:
                yield row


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


class _Text:
    """Decoded text, of which no more than about `limit` characters are ever asked for at once.

    Invalid UTF-8 is kept as surrogates, so that it breaks only its own row.
    """

    def __init__(self, stream: Any, limit: int) -> None:
        head = stream.peek(4)[:4]
        encoding = json.detect_encoding(head)
        wide = encoding in ("utf-16", "utf-32")
        if b"\0" in head and not wide:
            raise ValueError("it is not UTF-8 text; if it is UTF-16, it lacks a byte-order mark")
        self._text = io.TextIOWrapper(stream, encoding, errors="strict" if wide else "surrogateescape")
        self.limit = limit

    def __iter__(self) -> Iterator[str]:
        while line := self._text.readline(self.limit + 1):
            if len(line) > self.limit and not line.endswith("\n"):
                raise too_long("a line")
            yield line

    def more(self, held: str, what: str) -> str:
        """The text that follows `held`, and about as much of it, so that a long row takes linear time."""
        if len(held) > self.limit:
            raise too_long(what)
        return self._text.read(max(BUFFER, min(len(held), self.limit + 1 - len(held))))

    def rest(self, held: str, what: str) -> str:
        while more := self.more(held, what):
            held += more
        return held


def _plain(text: _Text, unit: str) -> Iterator[tuple[str, Any]]:
    if unit == "file":
        yield "its text", text.rest("", "its text")
        return
    lines = enumerate((line.removesuffix("\n").removeprefix(BOM) for line in text), 1)
    if unit == "line":
        yield from ((f"line {number}", line) for number, line in lines if line.strip())
        return
    for blank, group in itertools.groupby(lines, lambda numbered: not numbered[1].strip()):
        if not blank:
            number, line = next(group)
            paragraph = io.StringIO()
            paragraph.write(line)
            for _, line in group:
                paragraph.write("\n" + line)
                if paragraph.tell() > text.limit:
                    raise too_long(f"the paragraph at line {number}")
            yield f"line {number}", paragraph.getvalue()


def _separated(text: _Text, separator: str) -> Iterator[tuple[str, Any]]:
    def pieces() -> Iterator[str]:
        held = ""
        while more := text.more(held, "a document"):
            *complete, held = (held + more).split(separator)
            yield from complete
        yield held

    for number, piece in enumerate(filter(str.strip, pieces()), 1):
        yield f"document {number}", piece.strip("\n")


def _json(text: _Text, column: str, *, lines_only: bool) -> Iterator[tuple[str, Any]]:
    """JSON lines, an array, or an object around an array. Files named .json come in all three."""
    head = text.more("", "")
    if head.lstrip().startswith("["):
        records = _json_array(head.lstrip()[1:], text)
    else:
        head += next(iter(text), "")
        if lines_only or not isinstance(_parse(head.lstrip().partition("\n")[0] or "0"), Exception):
            records = _json_lines(itertools.chain(head.removesuffix("\n").split("\n"), text))
        else:
            try:
                records = iter([("line 1", _JSON.decode(text.rest(head, "its JSON object")))])
            except json.JSONDecodeError as error:
                raise ValueError(f"it is not valid JSON ({error})") from error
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


def _json_array(buffer: str, text: _Text) -> Iterator[tuple[str, Any]]:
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
        elif may_be_cut and (more := text.more(buffer[at:], f"row {number}")):
            buffer, at = buffer[at:] + more, 0
        else:
            raise ValueError(f"row {number} of its array is cut off or is not valid JSON")
    if (buffer[at + 1 :] + text.more("", "")).strip():
        raise ValueError("there is text after the end of its JSON array")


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
    return record[column] if column in record else ValueError(no_column(column, list(record)))


def _header(file: SourceFile, text: _Text, column: str) -> Header | None:
    """Titles and comments may stand above it. An empty file has none."""
    filled = (
        (n, line) for n, line in enumerate(text, 1) if line.strip(",; \t\n") and not line.startswith("sep=")
    )
    marks = "\t,;|" if ".tsv" in file.name.lower() else ",;\t|"
    above, under_titles = list[list[str]](), True
    for number, line in itertools.islice(filled, TITLE_LINES):
        header = find_header([(number, line)], lambda at: find_column(at.names, column) is not None, marks)
        if header:
            names = next(csv.reader([line], delimiter=header.delimiter))  # with spaces, as the rows have
            if not above or (under_titles and len(names) > 1 and not any(map(str.isdigit, names))):
                return header._replace(names=names)
            raise DataError(  # it may as well be a row of data that holds the word
                f"Cannot use {file}: {no_column(column, above[0])}. If line {number} is its header, delete "
                "the lines above it."
            )
        above.append(max((split_line(line, mark) for mark in marks), key=len))
        under_titles &= line.startswith("#") or not (line.startswith("```") or any(above[-1][1:]))
    if above:
        raise DataError(f"Cannot use {file}: {no_column(column, above[0])}.")
    return None


def _csv(file: SourceFile, text: _Text, column: str, quoting: str | None) -> Iterator[tuple[str, Any]]:
    csv.field_size_limit(text.limit)
    if not (header := _header(file, text, column)):
        return
    last, delimiter, names = header
    index = require_column(file, names, column)
    reader = csv.reader(
        text,
        delimiter=delimiter,
        strict=True,
        skipinitialspace=len(names) > 1 and all(name.startswith(" ") for name in names[1:]),  # "id, text"
        quoting=csv.QUOTE_NONE if quoting == "none" else csv.QUOTE_MINIMAL,
    )
    try:
        for cells in reader:
            first, last = last + 1, header.line + reader.line_num
            if quoting is None and last > first and _reads_as_rows(cells, delimiter, len(names)):
                raise DataError(
                    f"{file} is ambiguous: the row from line {first} to line {last} is one row if quotes "
                    "enclose a cell, and several if quotes are ordinary text. Give --quoting csv for the "
                    "first, or --quoting none for the second."
                )
            if not "".join(cells).strip() and len(cells) != len(names):
                continue
            if len(cells) <= index or any(cell.strip() for cell in cells[len(names) :]):
                why = f"it has {len(cells)} cells under a header of {len(names)}"
                yield f"line {last}", ValueError(f"{why}; text with {delimiter!r} needs quotes")
            elif cells != names:  # the header again, where files were joined
                yield f"line {last}", cells[index]
    except csv.Error as error:
        if "field limit" in str(error):
            raise too_long(f"the quoted cell of line {last + 1}") from error
        raise ValueError(
            f"its quotes do not pair up from line {last + 1} on ({error}). If they are ordinary text, give "
            "--quoting none"
        ) from error


def _reads_as_rows(cells: list[str], delimiter: str, columns: int) -> bool:
    """Whether each line of a quoted row would be a complete row too. A doubled quote shows real quoting.

    Tab-separated files often have no quoting. Other tables nearly always do, so they need more evidence.
    Very many such lines outweigh a doubled quote, and a few lines that do not fit.
    """
    lines = [line for line in delimiter.join(cells).split("\n") if line.strip()]
    enough = len(lines) > 1 if delimiter == "\t" else len(lines) >= 10 and columns > 1
    fitting = sum(line.count(delimiter) == columns - 1 for line in lines)
    if columns > 1 and fitting >= max(10 if delimiter == "\t" else 100, 0.9 * len(lines)):
        return True
    return enough and fitting == len(lines) and not any('"' in cell and "\n" in cell for cell in cells)

"""The rows of a CSV file and its way of writing numbers, for logs and tables of runs alike."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.formats.text import first_lines, open_text
from lrplan.analysis.logs.numbers import AMBIGUOUS
from lrplan.records.tables import Header, find_header, split_lines

_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)|```")  # but not a spreadsheet's #N/A
_SUMMARY = re.compile(r"(grand )?(totals?|sum|average|mean|median):?", re.I)
_DECIMAL_MARK = re.compile(r"([.,])\d+(?:e[-+−]?\d+)?\s*$", re.I)


def table_header(path: Path, score: Callable[[Header], int], widest: int | None = None) -> Header | None:
    """That of a table of runs, which may stand in a comment. A line is cut at `widest` characters."""
    lines = [unicodedata.normalize("NFKC", line[:widest]).strip("# \n\0\ufeff") for line in first_lines(path)]
    return find_header(enumerate(lines, 1), score)


class CsvFile:
    """`fractions` are the columns that never reach a thousand, so any mark in them is the decimal mark."""

    def __init__(self, path: Path, header: Header, fractions: list[int]) -> None:
        self.path, self.header = path, header
        self.line, self.ended = header.line, True  # of the row that was read last
        cells = (cell for row in self.rows() for i, cell in enumerate(row) if i in fractions)
        marks = {found[1] for found in islice(filter(None, map(_DECIMAL_MARK.search, cells)), 2000)}
        self.decimal = "".join(marks) or ("," if header.delimiter == ";" else ".")

    def mark_of(self, text: str) -> str:
        """The decimal mark by which to read a number of the last row."""
        if len(self.decimal) > 1 and AMBIGUOUS.fullmatch(text):
            raise LogError(
                f"{self.path} has both decimal points and decimal commas, so {text!r} in line {self.line} "
                "can be read in two ways. Use one decimal mark throughout."
            )
        return self.decimal

    def rows(self) -> Iterator[list[str]]:
        """Without blank rows, rules, comments, captions and totals. A row may be shorter than the header."""
        names = self.header.names
        try:
            for cells in split_lines(self._lines(), self.header.delimiter):
                cells = [cell.strip() for cell in cells]
                if not (cells and cells[0].isdigit()) and not self._is_data(cells):
                    continue
                if any(cells[len(names) :]):
                    raise LogError(
                        f"{self.path}: line {self.line} has {len(cells)} cells under a header of "
                        f"{len(names)}, so it is not clear which is which. Fix the line, or, if the numbers "
                        "have decimal commas or grouped digits, save the file with semicolons."
                    )
                yield cells[: len(names)]
        except csv.Error as error:
            raise LogError(f"{self.path}, line {self.line}: {error}. Look for a stray quote.") from None

    def _is_data(self, cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell.strip("-:=")]
        if not filled or _COMMENT.match(cells[0]) or _SUMMARY.fullmatch(cells[0]):
            return False
        is_header = cells[1:] == self.header.names[1:]  # again, as after `cat a.csv b.csv`
        return not is_header and (len(filled) > 1 or filled[0][0].isdigit())

    def _lines(self) -> Iterator[str]:
        with open_text(self.path) as file:
            for number, line in islice(enumerate(file, 1), self.header.line, None):
                self.line, self.ended = number, line.endswith("\n")
                yield unicodedata.normalize("NFKC", line).strip("\0\x1a\ufeff")

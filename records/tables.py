"""Find the header and the delimiter of a CSV file, for logs, tables of runs and text sources alike."""

import csv
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

DELIMITERS = ",;\t| "


class Header(NamedTuple):
    line: int  # 1-based
    delimiter: str
    names: list[str]


def find_header(
    lines: Iterable[tuple[int, str]],
    score: Callable[[Header], int],
    delimiters: str = DELIMITERS,
    enough: int | None = None,
) -> Header | None:
    """Of some numbered lines, each split at each delimiter, the first with the highest score above 0.

    No line is read after one that scores `enough`.

    >>> find_header(enumerate(["Run 7", "step;loss", "1;3,5"], 1), lambda header: "loss" in header.names)
    Header(line=2, delimiter=';', names=['step', 'loss'])
    """
    # Not csv.Sniffer, which fails on some layouts that people save, and knows no column names.
    best, highest = None, 0
    for number, line in lines:
        for delimiter in delimiters:
            header = Header(number, delimiter, split_line(line, delimiter))
            if (points := score(header)) > highest:
                best, highest = header, points
            if highest == enough:
                return best
    return best


def split_lines(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """A space as the delimiter stands for any run of white space. Raises `csv.Error`."""
    if delimiter == " ":
        return (line.split() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def split_line(line: str, delimiter: str) -> list[str]:
    """Without the spaces around each cell. A line that is no CSV has no cells."""
    try:
        return [cell.strip() for cell in next(split_lines([line], delimiter), [])]
    except csv.Error:
        return []

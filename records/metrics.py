"""metrics.jsonl: one JSON object per logged step, in the order of the steps."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lrplan.records.files import damaged, write_atomically

Row = dict[str, Any]

MEAN_LOSS = "train_loss_mean"  # over every update since the row before


def read_rows(path: Path) -> list[Row]:
    """The log's rows. A last line that a crash cut off is skipped; any other damage is an error."""
    if not path.exists():
        return []
    lines = path.read_bytes().split(b"\n")
    rows: list[Row] = []
    for number, line in enumerate(lines, start=1):
        if not line.strip():
            continue
        row = _parse(line)
        if row is not None and (not rows or row["step"] > rows[-1]["step"]):
            rows.append(row)
        elif number < len(lines):  # only the piece after the last newline can be unfinished
            cause = "is not a row of the log" if row is None else "is out of the order of steps"
            raise damaged(path, f"line {number} {cause}", "Fix or delete that line.")
    return rows


def last_rows(path: Path, count: int, key: str) -> list[Row]:
    """The last `count` rows, and the last with `key` if that is in the log's last megabyte.

    The log may be growing, so a line that is no row is skipped.
    """
    if not path.exists():
        return []
    with path.open("rb") as log:
        log.seek(max(log.seek(0, os.SEEK_END) - (1 << 20), 0))
        older, *lines = log.read().rsplit(b"\n", count + 1)
    line_start = older.rfind(b"\n", 0, older.rfind(f'"{key}"'.encode())) + 1
    return [row for line in (older[line_start:].partition(b"\n")[0], *lines) if (row := _parse(line))]


def _parse(line: bytes) -> Row | None:
    try:
        row = json.loads(line)
    except (ValueError, RecursionError):
        return None
    if not isinstance(row, dict) or type(row.get("step")) is not int:
        return None
    is_baseline = "tokens" in row and row.keys().isdisjoint({"lr", "train_loss"})  # from before any update
    return row if is_baseline or row.keys() >= {"lr", "train_loss"} else None


def drop_final_losses(row: Row) -> None:
    for key in [key for key in row if key.partition("/")[0] == "full_val_loss"]:
        del row[key]


def write_rows(path: Path, rows: Iterable[Row]) -> None:
    write_atomically(path, "".join(json.dumps(row) + "\n" for row in rows))


def append_row(path: Path, row: Row) -> None:
    with path.open("a", encoding="utf-8") as log:
        log.write(json.dumps(row) + "\n")

"""From a path to the logs that it holds: which files, and which reader for each."""

import logging
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from lrplan.analysis.logs.columns import ColumnSelection, listing
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.formats import csv_files, json_files, run_folder, tensorboard_events
from lrplan.analysis.logs.formats.printed import reader
from lrplan.analysis.logs.formats.text import check_size, uncompressed
from lrplan.analysis.logs.formats.wandb_api import is_bare_path, read_wandb, wandb_path
from lrplan.analysis.logs.log import Log, NotALogError
from lrplan.analysis.logs.series import has_losses, has_lrs
from lrplan.records.files import user_path
from lrplan.scheduler.integrations.saved import FACTS_FILE, SCHEDULE_FILE

logger = logging.getLogger("lrplan.analysis")

Source = str | os.PathLike[str]
Reader = Callable[[Path, ColumnSelection], list[Log] | None]  # None: the path is not of this format

# A new format is a file in formats/ and a line here. Readers are tried in order, on a file of any name.
# In a folder, only files with one of these suffixes are opened.
FILE_READERS: dict[Reader, tuple[str, ...]] = {
    run_folder.read: (),
    tensorboard_events.read_file: (),
    json_files.read_file: (".json", ".jsonl", ".ndjson"),
    csv_files.read_file: (".csv", ".tsv"),
    reader.read_file: (".log", ".out", ".txt"),  # takes any text, so it comes last
}
FOLDER_READERS: list[Reader] = [
    run_folder.read,
    json_files.read_folder,
    tensorboard_events.read_folder,
]


def find_logs(source: Source, choice: ColumnSelection) -> list[Log]:
    path = user_path(source, may_be_url=True)
    if path.is_file():
        return _read_file(path, choice)
    if path.is_dir():
        skipped: list[Path] = []
        logs = _read_folder(path, choice, skipped, seen=set())
        names = listing([str(file.relative_to(path)) for file in skipped], most=5)
        if not logs:
            files = f" No loss curve is in {names}." if skipped else ""
            raise LogError(f"{path} holds no training log.{files} Give a run folder, or a log's own path.")
        if skipped:
            logs[0].note("skipped", f"Skipped files that hold no loss curve: {names}.")
        return logs
    if path.exists():
        raise LogError(f"{path} is a pipe or a device. Save the log to a file, and give that.")
    # pathlib folds the two slashes of an address into one.
    if remote := wandb_path(re.sub(r"^https:/+", "https://", os.fspath(source))):
        if is_bare_path(os.fspath(source)):  # said now, since the client may wait or ask for a login
            logger.warning("There is no such path as %s, so it is taken as a wandb run.", source)
        return [read_wandb(remote, choice)]
    raise LogError(f"{path} does not exist. Give a run folder, a log file, or wandb:ENTITY/PROJECT/RUN_ID.")


def _read_with(readers: Iterable[Reader], path: Path, choice: ColumnSelection) -> list[Log]:
    return next(filter(None, (read(path, choice) for read in readers)), [])


def _read_file(path: Path, choice: ColumnSelection) -> list[Log]:
    check_size(path)
    return _read_with(FILE_READERS, path, choice)


def _read_folder(folder: Path, choice: ColumnSelection, skipped: list[Path], seen: set[Path]) -> list[Log]:
    if folder.resolve() in seen:  # as through wandb's link `latest-run`
        return []
    seen.add(folder.resolve())
    if logs := _read_with(FOLDER_READERS, folder, choice):
        return logs
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name in (SCHEDULE_FILE, FACTS_FILE):
            continue
        try:
            if path.is_dir():
                logs += _read_folder(path, choice, skipped, seen)
            elif path.is_file() and any(
                uncompressed(path).suffix.lower() in known for known in FILE_READERS.values()
            ):
                found = [log for log in _read_file(path, choice) if _is_curve(log)]
                logs += found
                skipped += [] if found else [path]
        except NotALogError:
            skipped.append(path)
    return logs


def _is_curve(log: Log) -> bool:
    """A config or a summary may name a loss or a learning rate too, but in a single row."""
    return log.last_row > 1 and (has_losses(log) or has_lrs(log))

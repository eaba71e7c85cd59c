"""From a path to the logs that it holds: which files, and which reader for each."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

from lrplan.analysis.logs.columns import ReadOptions, listing
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.formats import csv_files, json_files, run_folder, tensorboard_events
from lrplan.analysis.logs.formats.printed import reader
from lrplan.analysis.logs.formats.text import check_size, uncompressed
from lrplan.analysis.logs.formats.wandb_api import read_wandb, wandb_path
from lrplan.analysis.logs.log import Log, NotALogError
from lrplan.analysis.logs.series import loss_columns, lr_columns
from lrplan.records.files import user_path
from lrplan.scheduler.integrations.saved import FACTS_FILE, SCHEDULE_FILE

Source = str | os.PathLike[str]
Reader = Callable[[Path, ReadOptions], list[Log] | None]  # None: the path is not of this format

# A new format is a file in formats/ and an entry here. Readers are tried in order, on a file of any name.
FILE_READERS: list[Reader] = [
    run_folder.read,
    tensorboard_events.read_file,
    json_files.read_file,
    csv_files.read_file,
    reader.read_file,  # takes any text, so it comes last
]
FOLDER_READERS: list[Reader] = [run_folder.read, json_files.read_folder, tensorboard_events.read_folder]
SUFFIXES = (".json", ".jsonl", ".ndjson", ".csv", ".tsv", ".log", ".out", ".txt")  # opened in a folder


def find_logs(source: Source, options: ReadOptions) -> list[Log]:
    path = user_path(source, may_be_url=True)
    if path.is_file():
        return _read_with(FILE_READERS, path, options)
    if path.is_dir():
        skipped: list[Path] = []
        logs = _read_folder(path, options, skipped, seen=set())
        names = listing([str(file.relative_to(path)) for file in skipped], most=5)
        if not logs:
            files = f" No loss curve is in {names}." if skipped else ""
            raise LogError(f"{path} holds no training log.{files} Give a run folder, or a log's own path.")
        if skipped:
            logs[0].note("skipped", f"Skipped files that hold no loss curve: {names}.")
        return logs
    if path.exists():
        raise LogError(f"{path} is a pipe or a device. Save the log to a file, and give that.")
    if remote := wandb_path(os.fspath(source)):
        return [read_wandb(remote, options)]
    raise LogError(f"{path} does not exist. Give a run folder, a log file, or wandb:ENTITY/PROJECT/RUN_ID.")


def _read_with(readers: Iterable[Reader], path: Path, options: ReadOptions) -> list[Log]:
    if path.is_file():
        check_size(path)
    return next(filter(None, (read(path, options) for read in readers)), [])


def _read_folder(folder: Path, options: ReadOptions, skipped: list[Path], seen: set[Path]) -> list[Log]:
    if folder.resolve() in seen:  # as through wandb's link `latest-run`
        return []
    seen.add(folder.resolve())
    if logs := _read_with(FOLDER_READERS, folder, options):
        return logs
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name in (SCHEDULE_FILE, FACTS_FILE):
            continue
        try:
            if path.is_dir():
                logs += _read_folder(path, options, skipped, seen)
            elif path.is_file() and uncompressed(path).suffix.lower() in SUFFIXES:
                # A config or a summary may name a loss or a learning rate too, but in a single row.
                tables = (log for log in _read_with(FILE_READERS, path, options) if log.last_row > 1)
                found = [log for log in tables if loss_columns(log) or lr_columns(log)]
                logs += found
                skipped += [] if found else [path]
        except NotALogError:
            skipped.append(path)
    return logs

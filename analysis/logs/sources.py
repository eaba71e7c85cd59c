"""From a path to the logs that it holds: which files, and which reader for each."""

import os
import re
from itertools import islice
from pathlib import Path

from lrplan.analysis.logs.columns import ColumnSelection, listing
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.formats.csv_files import HEADER_LINES, find_header, read_table
from lrplan.analysis.logs.formats.json_files import is_json, is_json_lines, read_json, read_json_lines
from lrplan.analysis.logs.formats.printed import read_printed
from lrplan.analysis.logs.formats.run_folder import read_run
from lrplan.analysis.logs.formats.tensorboard_events import SPLIT_FOLDERS, is_event_file, read_events
from lrplan.analysis.logs.formats.text import check_size, open_text
from lrplan.analysis.logs.formats.wandb_api import read_wandb, wandb_path
from lrplan.analysis.logs.log import Log, NotALogError
from lrplan.analysis.logs.series import has_losses, has_lrs

Source = str | os.PathLike[str]

SUFFIXES = {".csv", ".tsv", ".json", ".jsonl", ".ndjson", ".log", ".out", ".txt"}
_TRAINER_STATE = "trainer_state.json"


def find_logs(source: Source, choice: ColumnSelection) -> list[Log]:
    path = Path(source).expanduser()
    if path.is_file():
        return _read_file(path, choice)
    if path.is_dir():
        skipped: list[str] = []
        logs = _read_folder(path, choice, skipped, seen=set())
        if not logs:
            files = f" No loss curve is in {listing(skipped, most=5)}." if skipped else ""
            raise LogError(f"{path} holds no training log.{files} Give a run folder, or a log's own path.")
        if skipped:
            logs[0].notes.append(f"Passed over files that hold no loss curve: {listing(skipped, most=5)}.")
        return logs
    if path.exists():
        raise LogError(f"{path} is a pipe or a device. Save the log to a file, and give that.")
    # pathlib folds the two slashes of an address into one.
    if remote := wandb_path(re.sub(r"^https:/+", "https://", os.fspath(source))):
        return [read_wandb(remote, choice)]
    raise LogError(f"{path} does not exist. Give a run folder, a log file, or wandb:ENTITY/PROJECT/RUN_ID.")


def _read_file(path: Path, choice: ColumnSelection) -> list[Log]:
    check_size(path)
    if path.name in ("run.json", "metrics.jsonl") and _is_run(path.parent):
        return _read_folder(path.parent, choice, [], set())
    if is_event_file(path):
        return [read_events([path], path, choice)]
    with open_text(path) as file:
        lines = list(islice(iter(lambda: file.readline(2**22), ""), HEADER_LINES))
    if not any(map(str.strip, lines)):
        raise NotALogError(f"{path} is empty. Give a log with steps and losses.")
    if is_json_lines(lines):
        return read_json_lines(path, choice)
    if is_json(lines):
        return read_json(path, choice)
    header = find_header(lines, choice)
    return read_table(path, header, choice) if header else read_printed(path, choice)


def _is_run(folder: Path) -> bool:
    """Other tools write a run.json too."""
    file = folder / "run.json"
    return file.is_file() and ((folder / "status.json").exists() or b'"format_version"' in file.read_bytes())


def _read_folder(folder: Path, choice: ColumnSelection, skipped: list[str], seen: set[Path]) -> list[Log]:
    if folder.resolve() in seen:  # as through wandb's link `latest-run`
        return []
    seen.add(folder.resolve())
    if _is_run(folder):
        return [read_run(folder, choice)]
    if state := _trainer_state(folder):
        return _read_file(state, choice)
    if events := _event_files(folder):
        return [read_events(events, folder, choice)]
    logs = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        try:
            if path.is_dir():
                logs += _read_folder(path, choice, skipped, seen)
            elif path.is_file() and path.suffix.lower() in SUFFIXES:
                found = [log for log in _read_file(path, choice) if _is_curve(log)]
                logs += found
                skipped += [] if found else [path.name]
        except NotALogError:
            skipped.append(path.name)
    return logs


def _is_curve(log: Log) -> bool:
    """A config or a summary may name a loss or a rate too, but in a single row."""
    return log.last_row > 1 and (has_losses(log) or has_lrs(log))


def _trainer_state(folder: Path) -> Path | None:
    """The newest state in an output folder of transformers. Each holds the whole history."""
    if (folder / _TRAINER_STATE).is_file():
        return folder / _TRAINER_STATE
    saved = folder.glob(f"checkpoint-*/{_TRAINER_STATE}")
    return max(saved, key=lambda path: (len(path.parent.name), path.parent.name), default=None)


def _event_files(folder: Path) -> list[Path]:
    places = [folder, *(folder / name for name in SPLIT_FOLDERS)]
    return [file for place in places for file in place.glob("*tfevents*") if file.is_file()]

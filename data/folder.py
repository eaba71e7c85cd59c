"""The folder that a prepare writes: what it holds already, its lock, and the writing itself."""

import fcntl
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.manifest import (
    MANIFEST,
    PROGRESS,
    SPLITS,
    TOKENIZER_FOLDER,
    Manifest,
    Part,
    write_atomically,
)
from lrplan.data.shards import SplitWriter, fingerprint
from lrplan.data.stream import Entry

LOCK = ".lock"
SAVE_EVERY_S = 30.0  # the most work that a kill loses
REPORT_EVERY_S = 0.2


@dataclass(frozen=True)
class Progress:
    train_tokens: int
    documents: int
    files_done: int
    files: int


def read_state(out: Path) -> Manifest | None:
    """The furthest that any prepare got in `out`; None if there is nothing to go on from."""
    if not out.exists():
        return None
    if not out.is_dir():
        raise DataError(f"--out {out} is a file. Give a new or empty folder.")
    names = {path.name for path in out.iterdir()} - {LOCK, PROGRESS + ".partial", "lost+found", ".DS_Store"}
    if names and names.isdisjoint((MANIFEST, PROGRESS)):
        raise DataError(f"--out {out} holds other files, such as {min(names)!r}. Give a new or empty folder.")
    states = [Manifest.load(out / name) for name in (MANIFEST, PROGRESS) if name in names]
    state = max(states, key=lambda state: (len(state.parts), _tokens(state)), default=None)
    return state if state and _tokens(state) else None


def is_finished(state: Manifest) -> bool:
    return bool(state.parts) and _tokens(state) == state.parts[-1].train_tokens + state.parts[-1].val_tokens


@contextmanager
def locked(out: Path) -> Iterator[None]:
    """Hold the folder against other prepares. The lock dies with the process."""
    out.mkdir(parents=True, exist_ok=True)
    with (out / LOCK).open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise being_written(out) from None
        yield


def being_written(out: Path) -> DataError:
    return DataError(f"Another prepare is writing to {out}. Wait for it to end, or give another --out.")


def begin(out: Path, state: Manifest, tokenizer_files: dict[str, bytes]) -> None:
    """Mark the folder as an unfinished store, and put the tokenizer in it."""
    state.save(out / PROGRESS)
    (out / TOKENIZER_FOLDER).mkdir(exist_ok=True)
    for stale in (out / TOKENIZER_FOLDER).iterdir():
        stale.unlink()
    for name, content in tokenizer_files.items():
        write_atomically(out / TOKENIZER_FOLDER / name, content)


def append(
    out: Path,
    state: Manifest,
    entries: Iterable[Entry],
    max_tokens: int | None,
    progress: Callable[[Progress], None],
) -> None:
    """Write entries until the store has `max_tokens` training tokens, keeping `state` up to date."""
    writers = {name: SplitWriter(out, name, state.layout, state.splits[name]) for name in SPLITS}
    train, val, reading = writers["train"], writers["val"], state.reading
    saved = reported = time.monotonic()

    def save() -> None:
        state.splits = {name: writer.commit() for name, writer in writers.items()}
        state.save(out / PROGRESS)

    def report() -> None:
        files_done = sum(cursor.files for cursor in reading.cursors)
        progress(Progress(train.tokens, train.documents + val.documents, files_done, reading.files))

    report()
    if max_tokens is not None and train.tokens >= max_tokens:
        return
    for entry in entries:
        if isinstance(entry.content, DataError):
            save()
            raise entry.content
        if isinstance(entry.content, np.ndarray):
            (val if entry.draw < reading.val_fraction else train).append(entry.content)
        elif entry.kind in reading.skipped:
            reading.skipped[entry.kind] += 1
        reading.cursors[entry.lane] = entry.cursor
        if max_tokens is not None and train.tokens >= max_tokens:
            break
        if (now := time.monotonic()) - reported >= REPORT_EVERY_S:
            if now - saved >= SAVE_EVERY_S:
                save()
                saved = time.monotonic()
            report()
            reported = now
    else:
        reading.used_up = True
    state.splits = {name: writer.commit() for name, writer in writers.items()}
    report()


def publish(out: Path, state: Manifest) -> None:
    """End the part. Until now, readers have seen the store as it was before."""
    if not is_finished(state):
        train, val = state.splits["train"], state.splits["val"]
        names = fingerprint(train.tokens, train.shards), fingerprint(val.tokens, val.shards)
        state.parts.append(Part(train.tokens, val.tokens, *names))
    state.save(out / MANIFEST)
    (out / PROGRESS).unlink(missing_ok=True)


def _tokens(state: Manifest) -> int:
    return sum(split.tokens for split in state.splits.values())

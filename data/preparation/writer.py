"""The folder that a prepare writes: what it holds already, its lock, and the writing itself."""

import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.sources.files import SourceFile
from lrplan.data.sources.remote import DOWNLOADS, pieces_folder
from lrplan.data.sources.stream import Entry, SourceChanged, Stream
from lrplan.data.store.manifest import MANIFEST, PROGRESS, TOKENIZER_FOLDER, Manifest, Part, SourceCounts
from lrplan.data.store.shards import SplitWriter, fingerprint
from lrplan.records.files import PARTIAL, RunError, write_atomically
from lrplan.records.lock import LOCK, OpenFolder, lock

NOT_CONTENT = {LOCK, "lost+found", ".DS_Store"}
SAVE_EVERY_S = 30.0  # the most work that a kill loses
REPORT_EVERY_S = 0.2
FEW_BROKEN_BYTES = 2**12  # so few may be skipped even if they are most of a source


@dataclass(frozen=True)
class Progress:
    train_tokens: int
    documents: int
    files_done: int
    files: int


class Contents(NamedTuple):
    finished: Manifest | None  # what readers see
    unfinished: Manifest | None  # how much further a later prepare got


def read_contents(out: Path) -> Contents:
    if out.exists() and not out.is_dir():
        raise DataError(f"--out {out} is a file. Give a new or empty folder.")
    paths = set(out.iterdir()) - set(out.glob(f"{PROGRESS}*{PARTIAL}")) if out.exists() else set()
    names = {path.name for path in paths} - NOT_CONTENT
    if names and names.isdisjoint((MANIFEST, PROGRESS)):
        raise DataError(f"--out {out} holds other files, such as {min(names)!r}. Give a new or empty folder.")
    finished = Manifest.load(out / MANIFEST) if MANIFEST in names else None
    try:
        later = Manifest.load(out / PROGRESS) if PROGRESS in names else None
    except DataError as error:
        if finished is None:
            raise
        raise DataError(
            f"{out / PROGRESS} cannot be read. Delete it to discard the unfinished growth; the store stays "
            "intact."
        ) from error
    return Contents(finished, later if total_tokens(later) > total_tokens(finished) else None)


def total_tokens(state: Manifest | None) -> int:
    return sum(split.tokens for split in state.splits.values()) if state else 0


@contextmanager
def claim(out: Path, expected: Contents, note: Callable[[str], None]) -> Iterator[OpenFolder]:
    """Lock the folder, and check that no other prepare has written to it since `expected` was read.

    Everything is then written through the result's `path`, so nothing reaches another folder.
    """
    busy = DataError(f"Another prepare is writing to {out}. Wait for it to end, or give another --out.")
    moved = DataError(
        f"{out} was deleted or moved during the prepare. Give the command again, with its new place as --out."
    )
    out.mkdir(parents=True, exist_ok=True)
    with OpenFolder(out) as held, ExitStack() as locked:
        try:
            held.exclude_others(out)
            locked.enter_context(lock(held.path, lambda warning: note(held.named(warning))))
            if read_contents(held.path) != expected:
                raise busy
            for leftover in held.path.glob(f"*.json*{PARTIAL}"):
                leftover.unlink()
            yield held
        except RunError:
            raise busy from None
        except (DataError, OSError) as error:
            if not held.is_in_place():
                raise moved from error
            if isinstance(error, OSError):
                error.filename = held.named(str(error.filename or held.path))
            else:
                error.args = (held.named(str(error)),)
            raise
        if not held.is_in_place():
            raise moved


def begin(out: Path, state: Manifest, tokenizer_files: dict[str, bytes]) -> None:
    """Mark the folder as an unfinished store, and put the tokenizer in it."""
    state.save(out / PROGRESS)
    (out / TOKENIZER_FOLDER).mkdir(exist_ok=True)
    for stale in (out / TOKENIZER_FOLDER).iterdir():
        stale.unlink()
    for name, content in tokenizer_files.items():
        write_atomically(out / TOKENIZER_FOLDER / name, content)


class Appender:
    """Adds to the store that `state` describes, and keeps `state` up to date."""

    def __init__(
        self, out: Path, state: Manifest, stream: Stream, progress: Callable[[Progress], None]
    ) -> None:
        if total_tokens(read_contents(out).unfinished) > total_tokens(state):
            (out / PROGRESS).unlink()  # it counts tokens that are about to be cut off
        self.out, self.state, self.reading, self.progress = out, state, state.reading, progress
        self.stream = stream
        self._ended: list[SourceFile] = []  # on the Hub, since the last save
        for counts in self.reading.sources:
            counts.files = counts.bytes = 0  # a size changes between prepares, where a file was fixed
        for file in stream.files:
            self._counts(file).files += 1
            self._counts(file).bytes += file.size
        if state.reading.pins:
            (out / DOWNLOADS).mkdir(exist_ok=True)
        self.train = SplitWriter(out, "train", state.layout, state.splits["train"])
        self.val = SplitWriter(out, "val", state.layout, state.splits["val"])

    def take(self, entries: Iterable[Entry], max_tokens: float) -> None:
        """Append entries until the store has `max_tokens` training tokens."""
        saved = reported = time.monotonic()
        self._report()
        if self.train.tokens >= max_tokens:
            return
        for entry in entries:
            self._add(entry)
            if self.train.tokens >= max_tokens:
                return
            if (now := time.monotonic()) - saved >= SAVE_EVERY_S:
                self._save(PROGRESS)
                saved = time.monotonic()
            if now - reported >= REPORT_EVERY_S:
                self._report()
                reported = now
        self.reading.used_up = True

    def fill_validation(self, ahead: Iterator[Entry]) -> None:
        val, reading = self.val, self.reading
        while (val.tokens < reading.val_floor or val.documents < reading.val_documents) and (
            entry := next(ahead, None)
        ):
            self._append(val, entry)
            reading.val_ahead += 1

    def publish(self) -> None:
        """End the part. Until now, readers have seen the store as it was before."""
        self._refuse_mostly_broken()
        train, val = self.train.commit(), self.val.commit()
        fingerprints = fingerprint(train.tokens, train.shards), fingerprint(val.tokens, val.shards)
        if (part := Part(train.tokens, val.tokens, *fingerprints)) not in self.state.parts:
            self.state.parts.append(part)
        shutil.rmtree(self.out / DOWNLOADS, ignore_errors=True)
        self._save(MANIFEST)
        (self.out / PROGRESS).unlink(missing_ok=True)
        self._report()

    def _add(self, entry: Entry) -> None:
        if isinstance(entry.content, DataError):
            if not isinstance(entry.content, SourceChanged):  # that one comes before anything is added
                self._save(PROGRESS)
            raise entry.content
        counts = self._counts(self.stream.file_of(entry))
        counts.rows += entry.kind in ("document", "broken_rows")
        counts.broken_rows += entry.kind == "broken_rows"
        counts.broken_bytes += entry.broken_bytes
        if entry.content is None:
            if entry.kind in self.reading.skipped:
                self.reading.skipped[entry.kind] += 1
        elif entry.text_hash >= self.reading.val_fraction:
            self._append(self.train, entry)
        elif self.reading.val_ahead:
            self.reading.val_ahead -= 1
        else:
            self._append(self.val, entry)
        if self.reading.pins and entry.cursor.files > self.reading.cursors[entry.lane].files:
            self._ended.append(self.stream.file_of(entry))
        self.reading.cursors[entry.lane] = entry.cursor

    def _append(self, split: SplitWriter, entry: Entry) -> None:
        tokens, counts = np.asarray(entry.content), self._counts(self.stream.file_of(entry))
        split.append(tokens)
        self.reading.eot_texts += entry.eot_texts
        if split is self.train:
            counts.train_tokens += len(tokens)
        else:
            counts.val_tokens += len(tokens)

    def _counts(self, file: SourceFile) -> SourceCounts:
        return self.reading.sources[file.source] if self.reading.sources else SourceCounts("")

    def _refuse_mostly_broken(self) -> None:
        """Sources of one file are weighed together, since a shell's glob makes each file a source."""
        sources = self.reading.sources
        lost = [
            f"{counts.broken_rows:,} of the {counts.rows:,} rows of {counts.source}"
            for counts in sources
            if 2 * counts.broken_rows > counts.rows
        ]
        groups = [[counts] for counts in sources if counts.files > 1]
        for group in [*groups, [counts for counts in sources if counts.files == 1]]:
            skipped = sum(counts.broken_bytes for counts in group)
            size = sum(counts.bytes for counts in group)
            if 2 * skipped > size and skipped >= FEW_BROKEN_BYTES:
                worst = max(group, key=lambda counts: counts.broken_bytes)
                lost.append(f"{skipped:,} of {size:,} bytes, most of them in {worst.source}")
        if lost:
            self._save(PROGRESS)
            raise DataError(
                f"--skip-broken would skip most of a source: {lost[0]}. To see the first error, prepare "
                "without --skip-broken in another folder. Then fix the source, or leave it out."
            )

    def _save(self, name: str) -> None:
        self.state.splits = {"train": self.train.commit(), "val": self.val.commit()}
        self.state.save(self.out / name)
        for file in self._ended:
            shutil.rmtree(pieces_folder(self.out / DOWNLOADS, file.url, file.start), ignore_errors=True)
        self._ended.clear()

    def _report(self) -> None:
        documents = self.train.documents + self.val.documents
        files_done = sum(cursor.files for cursor in self.reading.cursors)
        self.progress(Progress(self.train.tokens, documents, files_done, self.reading.files))

"""The folder that a prepare writes: what it holds already, its lock, and the writing itself."""

import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.preparation import validation
from lrplan.data.preparation.workers import Assignment, Workers
from lrplan.data.sources.files import SourceFile
from lrplan.data.sources.stream import Entry, SourceChanged
from lrplan.data.store.manifest import MANIFEST, PROGRESS, TOKENIZER_FOLDER, Manifest, Part, SourceCounts
from lrplan.data.store.shards import SplitWriter, fingerprint
from lrplan.records.files import PARTIAL, RunError, write_atomically
from lrplan.records.lock import LOCK, OpenFolder, lock

NOT_CONTENT = {LOCK, "lost+found", ".DS_Store"}
SAVE_EVERY_S = 30.0  # the most work that a kill loses
REPORT_EVERY_S = 0.2
FEW_BROKEN_BYTES = 2**12  # so few may be skipped even if they are most of a source

Contents = tuple[Manifest | None, Manifest | None]  # what readers see, and how far a later prepare got


@dataclass(frozen=True)
class Progress:
    train_tokens: int
    documents: int
    files_done: int
    files: int
    tokens_per_s: float  # since this prepare began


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
        fix = f"{out / PROGRESS} cannot be read. Delete it to discard the growth; the store stays intact."
        raise DataError(fix if finished else str(error)) from error
    return finished, later if total_tokens(later) > total_tokens(finished) else None


def total_tokens(state: Manifest | None) -> int:
    return sum(split.tokens for split in state.splits.values()) if state else 0


@contextmanager
def claim(out: Path, expected: Contents, note: Callable[[str], None]) -> Iterator[Path]:
    """Lock the folder, and check that no other prepare has written to it since `expected` was read.

    Everything is then written through the path that this gives, so nothing reaches another folder.
    """
    out.mkdir(parents=True, exist_ok=True)
    with OpenFolder(out) as held:
        try:
            held.exclude_others(out)
            with lock(held.path, lambda warning: note(held.named(warning))):
                if read_contents(held.path) != expected:
                    raise DataError(f"Another job has just written to {out}. Give the command again.")
                for leftover in held.path.glob(f"*.json*{PARTIAL}"):
                    leftover.unlink()
                yield held.path
        except (DataError, RunError, OSError) as error:
            if held.is_in_place():
                kind = type(error) if isinstance(error, DataError) else DataError
                raise kind(held.named(explain(error, out))) from error
        if not held.is_in_place():
            raise DataError(
                f"{out} was deleted or moved during the prepare. Give the command again, with its new place "
                "as --out."
            )


def explain(error: Exception, out: Path) -> str:
    if not isinstance(error, OSError):
        return str(error)
    return (
        f"{error.filename or out}: {error.strerror or error}. Check the path, its permissions and the free "
        "space, then give the same command again; it resumes where it stopped."
    )


class Appender:
    """Adds the job's documents to the store that `state` describes, and keeps `state` up to date."""

    def __init__(
        self, out: Path, state: Manifest, job: Assignment, progress: Callable[[Progress], None]
    ) -> None:
        self.out, self.state, self.reading, self.job, self.progress = out, state, state.reading, job, progress
        for counts, source in zip(self.reading.sources, job.stream.recipe.sources, strict=False):
            counts.source, counts.files, counts.bytes = source, 0, 0  # it may have been moved, or fixed
        for file in job.stream.files:
            self._counts(file).files += 1
            self._counts(file).bytes += file.size
        if total_tokens(state) == 0:
            state.save(out / PROGRESS)  # which marks the folder as a store
            shutil.rmtree(out / TOKENIZER_FOLDER, ignore_errors=True)
            (out / TOKENIZER_FOLDER).mkdir()
            for name, content in job.tokenizer.files.items():
                write_atomically(out / TOKENIZER_FOLDER / name, content)
        self.train = SplitWriter(out, "train", state.layout, state.splits["train"])
        self.val = SplitWriter(out, "val", state.layout, state.splits["val"])
        self._began, self._first = time.monotonic(), self.train.tokens

    def write(self, workers: Workers, max_tokens: float) -> None:
        """Add a part. Until it is complete, readers see the store as it was before."""
        self._report()
        if self.train.tokens < max_tokens:
            with closing(workers.tokenized(self.job)) as entries:
                self._take(entries, max_tokens)
        self._fill_validation()
        self._refuse_mostly_broken()
        train, val = self.train.commit(), self.val.commit()
        fingerprints = fingerprint(train.tokens, train.shards), fingerprint(val.tokens, val.shards)
        if (part := Part(train.tokens, val.tokens, *fingerprints)) not in self.state.parts:
            self.state.parts.append(part)
        self._save(MANIFEST)
        (self.out / PROGRESS).unlink(missing_ok=True)
        self._report()

    def _take(self, entries: Iterable[Entry], max_tokens: float) -> None:
        saved = reported = time.monotonic()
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

    def _fill_validation(self) -> None:
        """Read beyond the cursors, where the first validation documents may be stored already."""
        val, reading, stored, chars = self.val, self.reading, self.reading.val_ahead, 0
        ahead = replace(self.job.stream, cursors=reading.cursors).documents()
        with suppress(StopIteration, DataError):  # a prepare that gets as far as the error reports it
            while val.tokens < reading.val_floor or val.documents < reading.val_documents:
                content, entry = next(ahead)
                if entry.text_hash < reading.val_fraction:
                    (entry,) = self.job.tokenize([entry])
                    if entry.kind == "document" and (stored := stored - 1) < 0:
                        self._append(val, entry)
                        reading.val_ahead += 1
                if entry.kind == "failure" or (chars := chars + len(content)) >= validation.LOOK_AHEAD_CHARS:
                    return

    def _add(self, entry: Entry) -> None:
        if isinstance(entry.content, DataError):
            if not isinstance(entry.content, SourceChanged):  # that one comes before anything is added
                self._save(PROGRESS)
            raise entry.content
        counts = self._counts(self.job.stream.file_of(entry))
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
        self.reading.cursors[entry.lane] = entry.cursor

    def _append(self, split: SplitWriter, entry: Entry) -> None:
        tokens, counts = np.asarray(entry.content), self._counts(self.job.stream.file_of(entry))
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

    def _report(self) -> None:
        documents = self.train.documents + self.val.documents
        files_done = sum(cursor.files for cursor in self.reading.cursors)
        speed = (self.train.tokens - self._first) / max(time.monotonic() - self._began, 1e-9)
        self.progress(Progress(self.train.tokens, documents, files_done, self.reading.files, speed))

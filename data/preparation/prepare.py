"""`prepare`: make a token store, resume an unfinished one, or grow a finished one."""

import copy
import logging
import math
import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

from lrplan.data.errors import DataError
from lrplan.data.preparation import bpe, writer
from lrplan.data.preparation.validation import choose_validation
from lrplan.data.preparation.workers import Assignment, Workers, join_workers
from lrplan.data.preparation.writer import Progress
from lrplan.data.sources import hub
from lrplan.data.sources.duplicates import refuse_copies
from lrplan.data.sources.listing import TEXT_UNITS, Note, is_on_hub, list_files, names_digest, normalize
from lrplan.data.sources.stream import SourceChanged, Stream
from lrplan.data.store.manifest import PROGRESS, Manifest, Reading, ShardLayout, SourceCounts, SourceSettings
from lrplan.data.store.store import TokenStore
from lrplan.data.store.tokenizer import Tokenizer, load_tokenizer
from lrplan.records.files import user_path

SHARD_TOKENS = 2**28
BLOCK_TOKENS = 2**11
FEW_VAL_TOKENS = 4096
MAX_COMPARED_TOKENS = 10**8  # of a store that needs nothing more; about a minute's reading

logger = logging.getLogger("lrplan.data")


def prepare(
    sources: Sequence[str | os.PathLike[str]],
    out: str | os.PathLike[str],
    *,
    tokenizer: str | os.PathLike[str] | None = None,
    val_fraction: float | None = None,
    max_tokens: int | None = None,
    text_column: str = "text",
    text_unit: str | None = None,
    config: str | None = None,
    split: str | None = None,
    revision: str | None = None,
    skip_broken: bool = False,
    separator: str | None = None,
    quoting: str | None = None,
    start_token: bool | None = None,
    allow_duplicates: bool = False,
    progress: Callable[[Progress], None] = lambda progress: None,
    note: Note = logger.warning,
) -> TokenStore:
    """Tokenize `sources` into the store `out`. A second call resumes, grows the store, or does nothing.

    The arguments are those of `lrplan prepare`. `tokenizer`, `val_fraction` and `start_token` default to the
    store's, and for a new store to GPT-2's, 0.05 (less for a large source) and False. `note` is given
    sentences for the user.
    Under torchrun every process must call this; all return the store, or raise the same `DataError`.
    """
    path = user_path(out).resolve()
    with join_workers() as workers, tempfile.TemporaryFile() as scratch:
        if workers.rank:
            return workers.serve()
        try:
            given = [sources] if isinstance(sources, str | os.PathLike) else sources
            names = [normalize(os.fspath(source)) for source in given]
            split = None if split == "train" else split
            recipe = SourceSettings(
                names, text_column, text_unit, config, split, revision, skip_broken, separator, quoting
            )
            name = None if tokenizer is None else os.fspath(tokenizer)
            work = _Preparation(
                path, recipe, name, val_fraction, start_token, allow_duplicates, max_tokens, note, scratch
            )
            work.run(workers, progress)
            store = TokenStore.open(work.out)
        except (DataError, OSError) as error:
            failure = DataError(writer.explain(error, path))
            workers.finish(failure)
            raise failure from error.__cause__
        workers.finish(store)  # on another node, a shared file system may not show the manifest yet
        return store


@dataclass
class _Preparation:
    out: Path
    recipe: SourceSettings
    tokenizer: str | None
    val_fraction: float | None
    start_token: bool | None
    allow_duplicates: bool
    max_tokens: int | None
    note: Note
    scratch: IO[bytes]  # for unpacked archives

    def run(self, workers: Workers, progress: Callable[[Progress], None]) -> None:
        self._check_arguments()
        contents = finished, unfinished = writer.read_contents(self.out)
        if found := unfinished or finished:
            self._require_same_settings(found)
        wanted = self.max_tokens or math.inf
        try:
            if finished and (finished.reading.used_up or finished.splits["train"].tokens >= wanted):
                return self._report_done(finished)
            state, job = self._plan_more(found) if found else self._plan_new()
            with writer.claim(self.out, contents, self.note) as folder:
                writer.Appender(folder, state, job, progress).write(workers, wanted)
        except SourceChanged as change:
            assert found
            begun = self.out / PROGRESS if finished else self.out
            discard = f"Delete {begun} to discard the unfinished prepare. Or give" if unfinished else "Give"
            raise DataError(
                f"{self.out} was prepared from other text: {change}. {discard} another --out, or the source "
                f"as it was:\n  {found.command(self.out, self.max_tokens)}"
            ) from change
        if count := state.reading.eot_texts:
            self.note(
                f"The documents contain the text {' or '.join(sorted(job.tokenizer.eot_texts))} {count:,} "
                "time(s), and it is stored as ordinary tokens. If it separates documents, prepare again in "
                "another folder with --separator and that text, in quotes."
            )
        self._note_shortfalls(state)

    def _check_arguments(self) -> None:
        recipe = self.recipe
        if not recipe.sources:
            raise DataError("Name at least one source: files, a folder, a data set on the Hub, or stdlib.")
        if self.val_fraction is not None and not 0 <= self.val_fraction < 1:
            raise DataError(
                f"--val-fraction is {self.val_fraction}. Give a fraction from 0 to below 1, such as 0.01."
            )
        if self.max_tokens is not None and not self.max_tokens >= 1:
            raise DataError(
                f"--max-tokens is {self.max_tokens}. Give at least 1, or drop it to take all the text."
            )
        if recipe.text_unit not in (None, *TEXT_UNITS):
            raise DataError(f"--text-unit is {recipe.text_unit!r}. Give one of: {', '.join(TEXT_UNITS)}.")
        if recipe.quoting not in (None, "csv", "none"):
            raise DataError(f"--quoting is {recipe.quoting!r}. Give csv or none.")
        if recipe.separator == "":
            raise DataError("--separator is empty. Give the text between documents, such as '<|endoftext|>'.")
        if "\\n" in (recipe.separator or ""):
            self.note("--separator has a literal \\n. If you mean a line break, write $'\\n' in the shell.")
        if (recipe.config or recipe.revision) and not any(map(is_on_hub, recipe.sources)):
            raise DataError(
                "--config and --revision are for data sets on the Hub, and no source is one. Drop them."
            )

    def _require_same_settings(self, found: Manifest) -> None:
        before, recipe = found.reading, self.recipe
        settings = {key: (getattr(before.recipe, key), getattr(recipe, key)) for key in recipe.FIXED}
        if recipe.quoting and (before.recipe.quoting or before.used_up or before.recipe.rules == 1):
            settings["quoting"] = (before.recipe.quoting, recipe.quoting)  # else it may answer an error
        if self.val_fraction is not None:
            settings["val_fraction"] = (before.val_fraction, self.val_fraction)
        if self.tokenizer is not None and not self._is_tokenizer_of(found, self.tokenizer):
            settings["tokenizer"] = (found.tokenizer.name, f"the vocabulary of {self.tokenizer}")
        differences = [
            f"with --{name.replace('_', '-')} {'unset' if old is None else old}, "
            f"not {'unset' if new is None else new}"
            for name, (old, new) in settings.items()
            if old != new
        ]
        if self.start_token not in (None, has_start := found.tokenizer.start_id is not None):
            differences.insert(0, f"{'with' if has_start else 'without'} --start-token")
        if differences:
            raise DataError(
                f"{self.out} was prepared {differences[0]}. Give another --out, or keep its settings:\n"
                f"  {found.command(self.out, self.max_tokens)}"
            )

    @staticmethod
    def _is_tokenizer_of(found: Manifest, name: str) -> bool:
        if bpe.requested_size(name) or (name == found.tokenizer.name and not Path(name).exists()):
            return name == found.tokenizer.name
        return load_tokenizer(name).info.fingerprint == found.tokenizer.fingerprint

    def _report_done(self, finished: Manifest) -> None:
        """Local text is compared with what was read, if it is still there. The Hub is not asked."""
        renamed = self.recipe.sources != finished.reading.recipe.sources
        try:
            if renamed or not finished.reading.pins:
                stream = self._same_stream(finished)
                if renamed or writer.total_tokens(finished) <= MAX_COMPARED_TOKENS:
                    first = next(stream.entries(), None)  # each begun file is read up to its cursor
                    if first and isinstance(first.content, SourceChanged):
                        raise first.content
        except (DataError, OSError) as error:
            if renamed or isinstance(error, SourceChanged):
                raise
            self.note("The source can no longer be read, so it was not compared with the store.")
        self.note(f"{self.out} is already prepared; nothing was added.")
        self._note_shortfalls(finished)

    def _plan_new(self) -> tuple[Manifest, Assignment]:
        """Decide what a new store needs. Nothing is written, so a mistake leaves nothing behind."""
        pins = {
            source: hub.pin(source, self.recipe.revision) for source in filter(is_on_hub, self.recipe.sources)
        }
        for pinned in pins.values():
            self.note(f"Reading {pinned} from the Hub.")
        stream = Stream(list_files(self.recipe, pins, self.out, self.note, self.scratch), self.recipe)
        size = bpe.requested_size(self.tokenizer or "")
        if stream.of_tokens and (self.tokenizer is None or size or self.recipe.separator or self.start_token):
            raise DataError(
                f"{stream.files[0]} holds tokens, which are copied as they are. Name the tokenizer that made "
                "it, as in --tokenizer gpt2, and give neither --separator nor --start-token."
            )
        if stream.files[0].split and self.val_fraction:
            raise DataError(
                f"{stream.files[0]} is the validation split already. Drop --val-fraction, or that file."
            )
        if not size:
            tokenizer = load_tokenizer(self.tokenizer or "gpt2")
            stream = replace(stream, vocab_size=tokenizer.info.vocab_size, eot_id=tokenizer.info.eot_id)
        start_id = tokenizer.find_start_id() if self.start_token and not size else None
        if self.start_token and (start_id is None or start_id == stream.eot_id):
            raise DataError(
                f"The tokenizer {self.tokenizer or 'gpt2'} has no start token (bos_token), or it is its "
                "end-of-text token, which already stands between documents. Drop --start-token."
            )
        refuse_copies(stream, self.allow_duplicates, self.note)
        val_fraction, val_floor, val_documents, salt = choose_validation(stream, self.val_fraction)
        if size:
            self.note(f"Training a tokenizer of {size:,} ids.")
            texts = (str(text) for text, entry in stream.documents() if entry.text_hash >= val_fraction)
            tokenizer = bpe.train_bpe(texts, size)
        reading = Reading(
            recipe=self.recipe,
            val_fraction=val_fraction,
            val_floor=val_floor,
            val_documents=val_documents,
            pins=pins,
            files=len(stream.files),
            names_sha256=names_digest(stream.files),
            cursors=stream.start(),
            sources=[SourceCounts(source) for source in self.recipe.sources],
        )
        layout = ShardLayout(tokenizer.dtype, salt, SHARD_TOKENS, BLOCK_TOKENS)
        state = Manifest(layout, replace(tokenizer.info, start_id=start_id), reading)
        return state, Assignment(stream, tokenizer, start_id)

    def _plan_more(self, found: Manifest) -> tuple[Manifest, Assignment]:
        stream = self._same_stream(found)
        tokenizer = Tokenizer.of_store(self.out, found)
        self.note(f"Resuming from {found.splits['train'].tokens:,} training tokens.")
        state = copy.deepcopy(found)
        state.reading.recipe = stream.recipe
        return state, Assignment(stream, tokenizer, found.tokenizer.start_id)

    def _same_stream(self, found: Manifest) -> Stream:
        """The stream that `found` was read from. Local files may have moved since."""
        before = found.reading
        on_hub = set(filter(is_on_hub, self.recipe.sources))
        if on_hub != set(before.pins) or len(self.recipe.sources) != len(before.recipe.sources):
            raise SourceChanged(f"its sources are {', '.join(before.recipe.sources)}")
        recipe = replace(
            self.recipe,
            skip_broken=self.recipe.skip_broken or before.recipe.skip_broken,
            quoting=self.recipe.quoting or before.recipe.quoting,
            rules=before.recipe.rules,
        )
        fix = (
            f"Nothing can be added to {self.out} without it. If it is gone for good, prepare a mirror in a "
            "new folder, on which `lrplan extend --data` can continue a run."
        )
        for name, _, commit in (pinned.partition("@") for pinned in before.pins.values()):
            hub.pin(name, commit, fix)
        files = list_files(recipe, before.pins, self.out, lambda note: None, self.scratch)
        if names_digest(files) != before.names_sha256:
            raise SourceChanged(
                f"the {len(files):,} file(s) of this source are not the {before.files:,} that it began with"
            )
        stream = Stream(files, recipe, found.tokenizer.vocab_size, found.tokenizer.eot_id, before.cursors)
        stream.check_finished_files()
        return stream

    def _note_shortfalls(self, state: Manifest) -> None:
        train, val = state.splits["train"], state.splits["val"]
        if self.max_tokens is not None and train.tokens < self.max_tokens:
            self.note(
                f"The source has only {train.tokens:,} training tokens, fewer than {self.max_tokens:,}."
            )
        if train.tokens == 0 or (val.tokens < FEW_VAL_TOKENS and state.reading.val_fraction > 0):
            fix = "a larger --val-fraction" + ("" if state.reading.used_up else " or --max-tokens")
            if train.documents + val.documents < 10 and state.reading.used_up:
                fix = "the text split into more documents (for plain text, --text-unit paragraph)"
            self.note(
                f"The validation split has {val.tokens:,} tokens, from {val.documents:,} of the "
                f"{train.documents + val.documents:,} documents. A run needs more than --seq-len tokens in "
                f"each split. If one has too few, prepare again in another folder with {fix}."
            )

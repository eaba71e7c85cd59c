"""`prepare`: make a token store, go on with an unfinished one, or grow a finished one."""

import copy
import logging
import os
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from lrplan.data import bpe, folder, hub
from lrplan.data.errors import DataError
from lrplan.data.folder import Progress
from lrplan.data.manifest import Layout, Manifest, Reading, Recipe
from lrplan.data.sources import TEXT_UNITS, Note, is_on_hub, list_files, names_digest, normalize
from lrplan.data.store import TokenStore, read_tokenizer_files
from lrplan.data.stream import SourceChanged, Stream, documents
from lrplan.data.survey import VAL_FRACTION, survey
from lrplan.data.team import Job, Team, join_team
from lrplan.data.tokenizer import Tokenizer, load_tokenizer

SHARD_TOKENS = 2**28
BLOCK_TOKENS = 2**11
FEW_VAL_TOKENS = 4096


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
    progress: Callable[[Progress], None] = lambda progress: None,
    note: Note = logging.getLogger("lrplan.data").warning,
) -> TokenStore:
    """Tokenize `sources` into the store `out`. Called again it goes on, grows the store, or does nothing.

    The arguments are those of `lrplan prepare`. `tokenizer` and `val_fraction` default to the store's, and
    for a new store to GPT-2's and 0.0005 (more for a small source). `note` is given sentences for the user.
    Under torchrun every process must call this; all return the store, or raise the same `DataError`.
    """
    with join_team() as team:
        if team.rank:
            return TokenStore.open(team.assist())
        path = Path(out).expanduser().resolve()
        try:
            given = [sources] if isinstance(sources, str | os.PathLike) else sources
            names = [normalize(os.fspath(source)) for source in given]
            recipe = Recipe(names, text_column, text_unit, config, split, revision, skip_broken)
            name = None if tokenizer is None else os.fspath(tokenizer)
            _Preparation(path, recipe, name, val_fraction, max_tokens, team, progress, note).run()
        except (DataError, OSError) as error:
            failure = error if isinstance(error, DataError) else _cannot_write(path, error)
            team.dismiss(failure)
            raise failure from error.__cause__
        team.dismiss(path)
        return TokenStore.open(path)


@dataclass
class _Preparation:
    out: Path
    recipe: Recipe
    tokenizer: str | None
    val_fraction: float | None
    max_tokens: int | None
    team: Team
    progress: Callable[[Progress], None]
    note: Note

    def run(self) -> None:
        self._check_arguments()
        found = folder.read_state(self.out)
        if found is None:
            self._write(*self._plan_new(), found=None)
            return
        self._require_same_settings(found)
        try:
            if self._is_done(found):
                self._report_done(found)
            else:
                self._write(*self._plan_more(found), found=found)
        except SourceChanged as change:
            if found.parts or self.recipe.sources != found.reading.recipe.sources:
                raise DataError(
                    f"{self.out} was prepared from other text: {change}. Give another --out, or the source as it "
                    f"was:\n  {found.command(self.out, self.max_tokens)}"
                ) from change
            self.note(f"{change}, so the unfinished store is begun again.")
            self.tokenizer = self.tokenizer or found.tokenizer.name
            self._write(*self._plan_new(), found=folder.read_state(self.out))

    def _check_arguments(self) -> None:
        recipe = self.recipe
        if not recipe.sources:
            raise DataError("Name at least one source: files, a folder, a data set on the Hub, or stdlib.")
        if self.val_fraction is not None and not 0 <= self.val_fraction < 1:
            raise DataError(
                f"--val-fraction is {self.val_fraction}. Give a share from 0 to below 1, such as 0.0005."
            )
        if self.max_tokens is not None and not self.max_tokens >= 1:
            raise DataError(
                f"--max-tokens is {self.max_tokens}. Give at least 1, or drop it to take all the text."
            )
        if recipe.text_unit not in (None, *TEXT_UNITS):
            raise DataError(f"--text-unit is {recipe.text_unit!r}. Give one of: {', '.join(TEXT_UNITS)}.")
        if (recipe.config or recipe.revision) and not any(map(is_on_hub, recipe.sources)):
            raise DataError(
                "--config and --revision are for data sets on the Hub, and no source is one. Drop them."
            )
        bpe.requested_size(self.tokenizer or "")

    def _require_same_settings(self, found: Manifest) -> None:
        before = found.reading
        settings = {
            name: (getattr(before.recipe, name), getattr(self.recipe, name))
            for name in ("text_column", "text_unit", "config", "split", "revision")
        }
        if self.val_fraction is not None:
            settings["val_fraction"] = (before.val_fraction, self.val_fraction)
        if self.tokenizer is not None and not self._is_tokenizer_of(found, self.tokenizer):
            settings["tokenizer"] = (found.tokenizer.name, self.tokenizer)
        for name, (old, new) in settings.items():
            if old != new:
                raise DataError(
                    f"{self.out} was prepared with --{name.replace('_', '-')} {old or 'unset'}, not {new or 'unset'}. "
                    f"Give another --out, or go on with it as it was:\n  {found.command(self.out, self.max_tokens)}"
                )

    @staticmethod
    def _is_tokenizer_of(found: Manifest, name: str) -> bool:
        if name == found.tokenizer.name or bpe.requested_size(name):
            return name == found.tokenizer.name
        return load_tokenizer(name).info.fingerprint == found.tokenizer.fingerprint

    def _is_done(self, found: Manifest) -> bool:
        enough = self.max_tokens is not None and found.splits["train"].tokens >= self.max_tokens
        return folder.is_finished(found) and (enough or found.reading.used_up)

    def _report_done(self, found: Manifest) -> None:
        """Local text is compared with what was read, if it is still there. The Hub is not asked."""
        if self.recipe.sources != found.reading.recipe.sources:
            self._same_stream(found)
        elif not found.reading.pins:
            try:
                self._same_stream(found)
            except SourceChanged:
                raise
            except DataError:
                self.note("The source is no longer there, so it was not compared with the store.")
        self.note(f"{self.out} is already prepared; nothing was added.")
        self._note_shortfalls(found)

    def _plan_new(self) -> tuple[Manifest, Job]:
        """Settle all that a new store needs. Nothing is written, so a mistake leaves nothing behind."""
        pins = {
            source: hub.pin(source, self.recipe.revision) for source in filter(is_on_hub, self.recipe.sources)
        }
        for pinned in pins.values():
            self.note(f"Reading {pinned} from the Hub.")
        stream = Stream(list_files(self.recipe, pins, self.out, self.note), self.recipe)
        size = bpe.requested_size(self.tokenizer or "")
        if stream.of_tokens and (self.tokenizer is None or size):
            raise DataError(
                f"{stream.files[0]} holds tokens. Name the tokenizer that made it, as in --tokenizer gpt2."
            )
        if stream.files[0].split and self.val_fraction:
            raise DataError(
                f"{stream.files[0]} is the validation split already. Drop --val-fraction, or that file."
            )
        if not size:
            tokenizer = load_tokenizer(self.tokenizer or "gpt2")
            stream = replace(stream, vocab_size=tokenizer.info.vocab_size, eot_id=tokenizer.info.eot_id)
        seen = survey(stream, self.val_fraction)
        if self.val_fraction is None and seen.val_fraction > VAL_FRACTION:
            self.note(
                f"The source has few documents or little text, so {seen.val_fraction:.1%} of the documents go to "
                f"validation, not {VAL_FRACTION:.2%}. --val-fraction sets another share."
            )
        if size:
            self.note(f"Training a tokenizer of {size:,} ids.")
            with closing(stream.entries(stream.start())) as entries:
                texts = (
                    str(entry.content) for entry in documents(entries) if entry.draw >= seen.val_fraction
                )
                tokenizer = bpe.train_bpe(texts, size)
        reading = Reading(
            self.recipe,
            seen.val_fraction,
            pins,
            len(stream.files),
            names_digest(stream.files),
            stream.start(),
        )
        state = Manifest(
            Layout(tokenizer.dtype, seen.salt, SHARD_TOKENS, BLOCK_TOKENS), tokenizer.info, reading
        )
        return state, Job(stream, tokenizer, stream.start())

    def _plan_more(self, found: Manifest) -> tuple[Manifest, Job]:
        stream = self._same_stream(found)
        tokenizer = Tokenizer(
            found.tokenizer.name, read_tokenizer_files(self.out, found), found.tokenizer.eot_id
        )
        self.note(f"Going on from {found.splits['train'].tokens:,} training tokens.")
        state = copy.deepcopy(found)
        state.reading.recipe = stream.recipe
        return state, Job(stream, tokenizer, found.reading.cursors)

    def _same_stream(self, found: Manifest) -> Stream:
        """The stream that `found` was read from. Local files may have moved since."""
        before = found.reading
        if {source for source in self.recipe.sources if is_on_hub(source)} != set(before.pins):
            raise SourceChanged(f"it holds {', '.join(before.recipe.sources)}")
        files = list_files(self.recipe, before.pins, self.out, lambda note: None)
        if names_digest(files) != before.names_sha256:
            raise SourceChanged(
                f"the {len(files):,} file(s) of this source are not the {before.files:,} that it began with"
            )
        recipe = replace(self.recipe, skip_broken=self.recipe.skip_broken or before.recipe.skip_broken)
        stream = Stream(files, recipe, found.tokenizer.vocab_size, found.tokenizer.eot_id)
        stream.check_sizes(before.cursors)
        return stream

    def _write(self, state: Manifest, job: Job, found: Manifest | None) -> None:
        with folder.locked(self.out):
            if folder.read_state(self.out) != found:
                raise folder.being_written(self.out)
            if not any(split.tokens for split in state.splits.values()):
                folder.begin(self.out, state, job.tokenizer.files)
            with closing(self.team.tokenized(job)) as entries:
                folder.append(self.out, state, entries, self.max_tokens, self.progress)
            folder.publish(self.out, state)
        self._note_shortfalls(state)

    def _note_shortfalls(self, state: Manifest) -> None:
        train, val = state.splits["train"], state.splits["val"]
        if self.max_tokens is not None and train.tokens < self.max_tokens:
            self.note(
                f"The source is used up at {train.tokens:,} training tokens, short of {self.max_tokens:,}."
            )
        if train.tokens == 0 or (val.tokens < FEW_VAL_TOKENS and state.reading.val_fraction > 0):
            fix = (
                "a larger --val-fraction"
                if state.reading.used_up
                else "a larger --val-fraction or --max-tokens"
            )
            if train.documents + val.documents < 10 and state.reading.used_up:
                fix = "the text cut into more documents (for plain text, --text-unit paragraph)"
            self.note(
                f"Validation has {val.tokens:,} tokens in {val.documents:,} of the {train.documents + val.documents:,} "
                "documents, as whole documents go to one side. A run needs more than --seq-len tokens on each "
                f"side; if these are too few, prepare again in another folder with {fix}."
            )


def _cannot_write(out: Path, error: OSError) -> DataError:
    return DataError(
        f"{error.filename or out}: {error.strerror or error}. Check the path, its permissions and the free space, "
        "then give the same command again; it goes on where it stopped."
    )

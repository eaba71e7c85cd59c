"""What a token store records about itself, and how that is written and read."""

import shlex
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from lrplan.data.errors import DataError
from lrplan.records.files import ChecksummedJson, RunError, read_json

FORMAT = "lrplan-token-store"
VERSION = 2
RULES = 2  # by which a new store reads its sources; data/README.md lists them
MANIFEST = "manifest.json"  # the store as the last finished prepare left it
PROGRESS = "progress.json"  # the same record, for a prepare that has not finished
TOKENIZER_FOLDER = "tokenizer"
SPLITS = ("train", "val")
_FIX = (
    "Restore it from a copy, or prepare the same source again in another folder and use that one: "
    "a run recognises its tokens in any folder."
)
_JSON = ChecksummedJson(VERSION, _FIX, version_key="version", indent=1, separators=(",", ":"))


@dataclass(frozen=True)
class ShardLayout:
    dtype: str  # "uint16" or "uint32", little-endian
    salt: int  # ties the block checksums to this store
    shard_tokens: int
    block_tokens: int  # divides shard_tokens


@dataclass(frozen=True)
class TokenizerInfo:
    name: str  # as it was given
    vocab_size: int
    eot_id: int
    fingerprint: str  # of the vocabulary and the end-of-text id
    files: dict[str, str]  # name in the tokenizer folder: SHA-256
    start_id: int | None = None  # written before each document, under --start-token


@dataclass(frozen=True)
class Split:
    tokens: int = 0
    documents: int = 0
    shards: list[str] = field(default_factory=list)  # SHA-256 of the tokens in each
    tail_crc: int = 0  # of the tokens after the last full block


@dataclass(frozen=True)
class Part:
    """The store at the end of one prepare."""

    train_tokens: int
    val_tokens: int
    train_fingerprint: str
    val_fingerprint: str


@dataclass(frozen=True)
class SourceSettings:
    """The arguments that decide which documents are read."""

    FIXED = ("text_column", "text_unit", "config", "split", "revision", "separator")  # once a store is begun

    sources: list[str]  # local ones are absolute
    text_column: str = "text"
    text_unit: str | None = None
    config: str | None = None
    split: str | None = None
    revision: str | None = None
    skip_broken: bool = False
    separator: str | None = None
    quoting: str | None = None
    rules: int = RULES  # a store keeps the rules that it began with


class Cursor(NamedTuple):
    """How far one lane of source files has been read."""

    offset: int = 0  # characters, over all of the lane's files
    files: int = 0  # finished files
    files_crc: int = 0  # of those files' stamps
    rows: int = 0  # taken from the next file
    rows_crc: int = 0  # of those rows


@dataclass
class SourceCounts:
    """What one source has put into the store, and what was skipped as broken."""

    source: str
    files: int = 0
    bytes: int = 0  # of those files; 0 on the Hub
    train_tokens: int = 0
    val_tokens: int = 0
    rows: int = 0
    broken_rows: int = 0
    broken_bytes: int = 0


@dataclass
class Reading:
    """The state from which a later prepare resumes."""

    recipe: SourceSettings
    val_fraction: float
    val_floor: int  # tokens of validation to read ahead for, where --max-tokens leaves fewer
    pins: dict[str, str]  # a source on the Hub: "owner/name@commit"
    files: int
    names_sha256: str  # of the source files' names
    cursors: list[Cursor]
    val_documents: int = 0  # the same floor, in documents
    val_ahead: int = 0  # validation documents beyond the cursors that are stored already
    used_up: bool = False
    skipped: dict[str, int] = field(default_factory=lambda: {"empty": 0, "broken_rows": 0, "broken_files": 0})
    sources: list[SourceCounts] = field(default_factory=list)  # empty under rules 1
    eot_texts: int = 0  # how often the stored documents spell out an end-of-text token


@dataclass
class Manifest:
    layout: ShardLayout
    tokenizer: TokenizerInfo
    reading: Reading
    splits: dict[str, Split] = field(default_factory=lambda: {name: Split() for name in SPLITS})
    parts: list[Part] = field(default_factory=list)

    def save(self, path: Path) -> None:
        body: dict[str, Any] = {"format": FORMAT, "version": VERSION, **asdict(self)}
        if self.tokenizer.start_id is None:
            del body["tokenizer"]["start_id"]
        _JSON.write(path, body)

    @classmethod
    def load(cls, path: Path) -> "Manifest":
        try:  # pydantic would save a few lines here, and add 50 ms to every command that opens a store
            if read_json(path, fix=_FIX).get("format") != FORMAT:
                raise DataError(f"{path} does not describe a token store. Make one with `lrplan prepare`.")
            body = _JSON.read(path)
            reading = body["reading"]
            recipe = SourceSettings(**{"rules": 1, **reading["recipe"]})
            if recipe.rules > RULES:
                raise DataError(f"{path} was written by a newer version of lrplan. Upgrade lrplan.")
            cursors = [Cursor(*lane) for lane in reading["cursors"]]
            sources = [SourceCounts(**counts) for counts in reading.get("sources", [])]
            return cls(
                layout=ShardLayout(**body["layout"]),
                tokenizer=TokenizerInfo(**body["tokenizer"]),
                reading=Reading(**{**reading, "recipe": recipe, "cursors": cursors, "sources": sources}),
                splits={name: Split(**body["splits"][name]) for name in SPLITS},
                parts=[Part(**part) for part in body["parts"]],
            )
        except RunError as error:
            raise DataError(str(error)) from None
        except OSError as error:
            raise DataError(f"Cannot read {path}: {error.strerror}.") from error
        except (KeyError, TypeError) as error:
            raise damaged(path, "a field is missing or unknown") from error

    def command(self, out: Path | str, max_tokens: int | None = None) -> str:
        """The command that resumes this store, which remembers how it tokenizes and holds out."""
        recipe = self.reading.recipe
        words = ["lrplan", "prepare", *recipe.sources, "--out", str(out)]
        options = {name: getattr(recipe, name) for name in (*recipe.FIXED, "quoting")}
        for name, value in (options | {"max_tokens": max_tokens}).items():
            if value != getattr(SourceSettings, name, None):  # its default
                words += [f"--{name.replace('_', '-')}", str(value)]
        return shlex.join(words + ["--skip-broken"] * recipe.skip_broken)


def damaged(path: Path, cause: str) -> DataError:
    return DataError(f"{path} is damaged: {cause}. {_FIX}")

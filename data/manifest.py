"""What a token store records about itself, and how that is written and read."""

import hashlib
import json
import os
import shlex
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from lrplan.data.errors import DataError

FORMAT = "lrplan-token-store"
VERSION = 1
MANIFEST = "manifest.json"  # the store as the last finished prepare left it
PROGRESS = "progress.json"  # the same record, for a prepare that has not finished
TOKENIZER_FOLDER = "tokenizer"
SPLITS = ("train", "val")


@dataclass(frozen=True)
class Layout:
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


@dataclass(frozen=True)
class Split:
    tokens: int = 0
    documents: int = 0
    shards: list[str] = field(default_factory=list)  # SHA-256 of the tokens in each
    tail_crc: int = 0  # of the tokens after the last whole block


@dataclass(frozen=True)
class Part:
    """The store at the end of one prepare."""

    train_tokens: int
    val_tokens: int
    train_fingerprint: str
    val_fingerprint: str


@dataclass(frozen=True)
class Recipe:
    """The arguments that decide which documents are read."""

    sources: list[str]  # local ones are absolute
    text_column: str = "text"
    text_unit: str | None = None
    config: str | None = None
    split: str | None = None
    revision: str | None = None
    skip_broken: bool = False


class Cursor(NamedTuple):
    """How far one lane of source files has been read."""

    offset: int = 0  # characters, over all of the lane's files
    files: int = 0  # finished files
    files_crc: int = 0  # of those files' stamps
    rows: int = 0  # taken from the next file
    rows_crc: int = 0  # of those rows


@dataclass
class Reading:
    """Where a later prepare goes on."""

    recipe: Recipe
    val_fraction: float
    val_floor: int  # tokens of validation to read ahead for, where --max-tokens leaves fewer
    pins: dict[str, str]  # a source on the Hub: "owner/name@commit"
    files: int
    names_sha256: str  # of the source files' names
    cursors: list[Cursor]
    val_ahead: int = 0  # validation documents beyond the cursors that are stored already
    used_up: bool = False
    skipped: dict[str, int] = field(default_factory=lambda: {"empty": 0, "broken_rows": 0, "broken_files": 0})


@dataclass
class Manifest:
    layout: Layout
    tokenizer: TokenizerInfo
    reading: Reading
    splits: dict[str, Split] = field(default_factory=lambda: {name: Split() for name in SPLITS})
    parts: list[Part] = field(default_factory=list)

    def save(self, path: Path) -> None:
        body = {"format": FORMAT, "version": VERSION, **asdict(self)}
        write_atomically(path, json.dumps({**body, "checksum": _checksum(body)}, indent=1).encode() + b"\n")

    @classmethod
    def load(cls, path: Path) -> "Manifest":
        body = _read_checked(path)
        try:
            reading = body["reading"]
            recipe, cursors = Recipe(**reading["recipe"]), [Cursor(*lane) for lane in reading["cursors"]]
            return cls(
                layout=Layout(**body["layout"]),
                tokenizer=TokenizerInfo(**body["tokenizer"]),
                reading=Reading(**{**reading, "recipe": recipe, "cursors": cursors}),
                splits={name: Split(**body["splits"][name]) for name in SPLITS},
                parts=[Part(**part) for part in body["parts"]],
            )
        except (KeyError, TypeError) as error:
            raise damaged(path, f"its fields are not those of version {VERSION}") from error

    def command(self, out: Path | str, max_tokens: int | None = None) -> str:
        """The command that goes on with this store, which remembers its tokenizer and validation share."""
        recipe = self.reading.recipe
        words = ["lrplan", "prepare", *recipe.sources, "--out", str(out)]
        options = {
            "--text-column": None if recipe.text_column == "text" else recipe.text_column,
            "--text-unit": recipe.text_unit,
            "--config": recipe.config,
            "--split": recipe.split,
            "--revision": recipe.revision,
            "--max-tokens": max_tokens,
        }
        for flag, value in options.items():
            if value is not None:
                words += [flag, str(value)]
        return shlex.join(words + ["--skip-broken"] * recipe.skip_broken)


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(path.name + ".partial")
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def damaged(path: Path, how: str) -> DataError:
    return DataError(
        f"{path} is damaged: {how}. Restore it from a copy, or prepare the same source again in another "
        "folder and use that one: the same tokens are recognised wherever they lie."
    )


def _checksum(body: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _read_checked(path: Path) -> dict[str, Any]:
    try:
        body = json.loads(path.read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    except ValueError as error:
        raise damaged(path, "it is not valid JSON") from error
    if not isinstance(body, dict) or body.get("format") != FORMAT:
        raise DataError(f"{path} does not describe a token store. Make one with `lrplan prepare`.")
    version = body.get("version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"{path} has token store format version {version}, and this lrplan reads up to version "
            f"{VERSION}. Upgrade lrplan."
        )
    if body.pop("checksum", None) != _checksum(body):
        raise damaged(path, "its content does not match its checksum")
    return body

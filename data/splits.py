"""Telling from their names which of a source's files hold training, validation or test data."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePosixPath

from lrplan.data.errors import DataError
from lrplan.data.files import SourceFile
from lrplan.data.manifest import Recipe

SPLIT_WORDS = {
    "train": ("train", "training"),
    "validation": ("validation", "valid", "val", "dev"),
    "test": ("test", "testing"),
}
ALL_SPLIT_WORDS = SPLIT_WORDS | {"eval": ("eval", "evaluation"), "holdout": ("holdout", "heldout")}  # rules 2


def _words(name: str) -> set[str]:
    return set(re.findall(r"[a-z]+", name.lower()))


def _split_of(file: SourceFile, splits: Mapping[str, Sequence[str]] = SPLIT_WORDS) -> str | None:
    """The split that a folder's name gives, or else the file's."""
    for words in map(_words, PurePosixPath(file.name).parts):
        if named := [split for split, names in splits.items() if not words.isdisjoint(names)]:
            return named[0]
    return None


def _splits(files: list[SourceFile], recipe: Recipe) -> list[str | None]:
    def split_of(file: SourceFile) -> str | None:
        own = None if file.format == "file" else _split_of(file)
        if own is None and file.format != "file" and recipe.rules > 1:
            own = _split_of(file, ALL_SPLIT_WORDS)
        return own or (split_of(file.archive) if file.archive else None)

    return list(map(split_of, files))


def held_out(files: list[SourceFile], recipe: Recipe) -> list[SourceFile]:
    """The validation and test files that lie beside training files."""
    splits = _splits(files, recipe)
    kept = (None, "train", "validation") if files and files[0].format == "tokens" else (None, "train")
    others = [file for file, its in zip(files, splits, strict=True) if its not in kept]
    if "train" in splits:
        return others
    if recipe.rules == 1 or None not in splits:
        return []
    names = {frozenset(_words(file.name)) for file, its in zip(files, splits, strict=True) if its is None}
    return [file for file in others if not _is_title(file, names)]


def _is_title(file: SourceFile, other_names: set[frozenset[str]]) -> bool:
    """the-acid-test.txt is not a split. test_set.txt is, and so is wiki.valid.txt beside wiki.txt."""
    split_words = {word for words in ALL_SPLIT_WORDS.values() for word in words}
    stems = [_words(part.partition(".")[0]) for part in PurePosixPath(file.name).parts]
    return (
        file.format == "line"
        and _split_of(file, ALL_SPLIT_WORDS) is not None  # else its archive named the split
        and not any(stem & split_words and stem <= split_words | {"set", "data"} for stem in stems)
        and frozenset(_words(file.name) - split_words) not in other_names
    )


def choose_split(
    files: list[SourceFile], source: str, recipe: Recipe, note: Callable[[str], None]
) -> list[SourceFile]:
    """Keep a local copy's own validation and test files out of training."""
    if recipe.split is not None:
        splits = _splits(files, recipe)
        wanted = next(
            (name for name, words in ALL_SPLIT_WORDS.items() if recipe.split in words),
            recipe.split,
        )
        if wanted not in splits:
            raise DataError(
                f"No file or folder in {source} is named after the split {recipe.split!r}. Drop --split."
            )
        return [file for file, its in zip(files, splits, strict=True) if its == wanted]
    others = dict.fromkeys(held_out(files, recipe))
    if others:
        first = next(iter(others)).name
        note(f"Left out {len(others):,} validation or test file(s) of {source}, such as {first!r}.")
    return [file for file in files if file not in others]


def with_splits(files: list[SourceFile]) -> list[SourceFile]:
    """Token files keep their own split, if they have one. Validation is read first, so it is complete."""
    if text := next((file for file in files if file.format != "tokens"), None):
        tokens = next(file for file in files if file.format == "tokens")
        raise DataError(
            f"The sources mix text ({text}) with tokens ({tokens}). Name one kind, with a glob if need be."
        )
    val = [replace(file, split="val") for file in files if _split_of(file) == "validation"]
    train = [replace(file, split="train") for file in files if _split_of(file) != "validation"]
    return val + train if val and train else files

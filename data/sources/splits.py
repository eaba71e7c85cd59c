"""Telling from their names which of a source's files hold training, validation or test data."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePosixPath

from lrplan.data.errors import DataError
from lrplan.data.sources.files import SourceFile, format_of
from lrplan.data.store.manifest import SourceSettings

SPLIT_WORDS = {
    "train": ("train", "training"),
    "validation": ("validation", "valid", "val", "dev"),
    "test": ("test", "testing"),
}
_MORE_WORDS = {"eval": ("eval", "evaluation"), "holdout": ("holdout", "heldout")}
ALL_SPLIT_WORDS = {  # rules 2
    split: tuple(word + end for word in words for end in ("", "set", "data"))
    for split, words in (SPLIT_WORDS | _MORE_WORDS).items()
}
_SPLIT_OF_WORD = {word: split for split, words in ALL_SPLIT_WORDS.items() for word in words}
_CAMEL_ENDING = re.compile(
    rf"(?<=[a-z])(?=(?:{'|'.join(map(str.title, _SPLIT_OF_WORD))})(?:Set|Data)?(?![A-Za-z]))"
)
_HELD_OUT = "|".join(word for word, split in _SPLIT_OF_WORD.items() if split != "train")
_JOINED = re.compile(rf"(?<![a-z])train(?:ing)?(?:[-_+&. ]|and|data|set)*(?:{_HELD_OUT})(?![a-z])", re.I)
JOINED = "train and another"  # train_val: the union of two splits, or the part of one that is held out


def _words(name: str) -> set[str]:
    return set(
        re.findall(r"[a-z]+", re.sub(r"\b(h[eo]ld) out", r"\1out", re.sub(r"[-_]", " ", name.lower())))
    )


def _plain_split(part: str) -> str | None:
    """The split of a name that says nothing else, such as val/, test_set.txt or train-0-of-8.parquet."""
    words = _words(part.partition(".")[0]) - {"set", "data", "of"}
    return _SPLIT_OF_WORD.get(words.pop()) if len(words) == 1 else None


def _split_of(file: SourceFile, splits: Mapping[str, Sequence[str]] = SPLIT_WORDS) -> str | None:
    """The split that a folder's name gives, or else the file's."""
    for words in map(_words, PurePosixPath(file.name).parts):
        if named := [split for split, names in splits.items() if not words.isdisjoint(names)]:
            return named[0]
    return None


def _spelled(file: SourceFile, recipe: SourceSettings) -> SourceFile:
    """dataVal.bin is read as data_Val.bin."""
    return file if recipe.rules == 1 else replace(file, name=_CAMEL_ENDING.sub("_", file.name))


def _splits(files: list[SourceFile], recipe: SourceSettings) -> list[str | None]:
    files = [_spelled(file, recipe) for file in files]
    folders = {PurePosixPath(file.name).parent for file in files}
    in_split_folders = {"train", "validation"} <= {
        _plain_split(p) for folder in folders for p in folder.parts
    }

    def own_split(file: SourceFile) -> str | None:
        if recipe.rules == 1:
            return None if file.format == "file" else _split_of(file)
        parts = PurePosixPath(file.name).parts
        has_rows = recipe.text_unit in ("line", "paragraph") and not format_of(file.name)  # wiki.valid.raw
        if file.format == "file" and not has_rows:  # a document, whose name is a title
            return next(filter(None, map(_plain_split, parts[:-1])), None) if in_split_folders else None
        if plain := sorted(filter(None, map(_plain_split, parts)), key=lambda split: split == "train"):
            return plain[0]
        rest = replace(file, name=_JOINED.sub("_", file.name))
        return _split_of(rest) or _split_of(rest, ALL_SPLIT_WORDS) or (JOINED if rest != file else None)

    def split_of(file: SourceFile) -> str | None:
        return own_split(file) or (split_of(_spelled(file.archive, recipe)) if file.archive else None)

    splits = list(map(split_of, files))
    # Beside training files it would repeat them or leak validation. Without any, it is the training data.
    return splits if "train" in splits else ["train" if split == JOINED else split for split in splits]


def held_out(files: list[SourceFile], recipe: SourceSettings) -> list[SourceFile]:
    """The validation and test files that lie beside training files."""
    splits = _splits(files, recipe)
    kept = (None, "train", "validation") if files and files[0].format == "tokens" else (None, "train")
    others = [file for file, its in zip(files, splits, strict=True) if its not in kept]
    if "train" in splits:
        return others
    if recipe.rules == 1 or None not in splits:
        return []
    names = {frozenset(_words(file.name)) for file, its in zip(files, splits, strict=True) if its is None}
    return [file for file in others if not _is_title(_spelled(file, recipe), names)]


def _is_title(file: SourceFile, other_names: set[frozenset[str]]) -> bool:
    """the-acid-test.txt is not a split. test_set.txt is, and so is wiki.valid.txt beside wiki.txt."""
    return (
        file.format in ("line", "file")
        and _split_of(file, ALL_SPLIT_WORDS) is not None  # else its archive named the split
        and not any(map(_plain_split, PurePosixPath(file.name).parts))
        and frozenset(_words(file.name) - set(_SPLIT_OF_WORD)) not in other_names
    )


def choose_split(
    files: list[SourceFile], source: str, recipe: SourceSettings, note: Callable[[str], None]
) -> list[SourceFile]:
    """Keep a local copy's own validation and test files out of training."""
    if recipe.split is not None:
        splits = _splits(files, recipe)
        wanted = _SPLIT_OF_WORD.get(recipe.split, recipe.split)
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


def with_splits(files: list[SourceFile], recipe: SourceSettings) -> list[SourceFile]:
    """Token files keep their own split, if they have one. Validation is read first, so it is complete."""
    if text := next((file for file in files if file.format != "tokens"), None):
        tokens = next(file for file in files if file.format == "tokens")
        raise DataError(
            f"The sources mix text ({text}) with tokens ({tokens}). Name one kind, with a glob if need be."
        )
    splits = list(map(_split_of, files)) if recipe.rules == 1 else _splits(files, recipe)
    is_val = {file: split == "validation" for file, split in zip(files, splits, strict=True)}
    val = [replace(file, split="val") for file in files if is_val[file]]
    train = [replace(file, split="train") for file in files if not is_val[file]]
    return val + train if val and train else files

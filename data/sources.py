"""Expand the sources that the user names into a list of files, in the same order on every machine."""

import glob
import hashlib
import os
import re
import sysconfig
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

from lrplan.data import hub
from lrplan.data.archives import Spool, is_archive, members
from lrplan.data.duplicates import without_extracted_archives
from lrplan.data.errors import DataError
from lrplan.data.files import COMPRESSIONS, FORMATS, SourceFile, format_of
from lrplan.data.manifest import Recipe
from lrplan.records.files import user_path

STDLIB = "stdlib"
TEXT_UNITS = ("line", "paragraph", "file")
KNOWN = f"{' '.join(FORMATS)} .zip, also compressed as {' '.join(COMPRESSIONS)}"
# The metadata files of a downloaded or saved data set.
NOT_DATA = re.compile(
    r"(readme|licen[cs]e)(\.\w+)?|(dataset_infos?|dataset_dict|state)\.json|cache-\w+\.arrow", re.I
)
SPLIT_WORDS = {
    "train": ("train", "training"),
    "validation": ("validation", "valid", "val", "dev"),
    "test": ("test", "testing"),
}
ALL_SPLIT_WORDS = SPLIT_WORDS | {"eval": ("eval", "evaluation"), "holdout": ("holdout", "heldout")}  # rules 2

Note = Callable[[str], None]


def normalize(source: str) -> str:
    """A local source as an absolute path or glob; any other as it is."""
    if source.lower() in (STDLIB, *hub.SHORT_NAMES):
        return source.lower()
    if source.startswith("hf://datasets/") and hub.NAME.fullmatch(source.removeprefix("hf://datasets/")):
        return source
    if not source or "://" in source:
        raise DataError(
            f"The source {source!r} is not a path or a data set's name (owner/name). Download it first."
        )
    # A mistyped path is not sent to the Hub: its folder exists, or it ends like a file.
    if (
        hub.NAME.fullmatch(source)
        and not Path(source).parent.exists()
        and not (format_of(source) or is_archive(source))
    ):
        return source
    return os.path.abspath(user_path(source))  # noqa: PTH100 (links stay, as they may be re-pointed)


def is_on_hub(source: str) -> bool:
    return source != STDLIB and not Path(source).is_absolute()


def list_files(recipe: Recipe, pins: dict[str, str], out: Path, note: Note) -> list[SourceFile]:
    files, spool = [], Spool()
    for number, source in enumerate(recipe.sources):
        if source == STDLIB:
            found = list(_stdlib())
        else:
            on_hub = is_on_hub(source)
            found = hub.list_files(pins[source], recipe) if on_hub else _local(source, recipe, out)
            is_folder = not on_hub and not Path(source).is_file()
            if recipe.rules > 1 and any(is_archive(file.name) for file in found):
                found = [member for file in found for member in _expand(file, recipe, spool)]
                is_folder = not (on_hub and recipe.split)  # there the Hub has chosen the split
            if is_folder:
                found = _select(found, source, recipe, note)
            if recipe.rules == 1:
                found = [member for file in found for member in _expand_by_rules_1(file)]
        found = [replace(file, source=number) for file in found if file.format]
        if not found:
            raise DataError(
                f"{source} has no file of a known format ({KNOWN}). For other plain text, give --text-unit."
            )
        files += found
    files = _without_repeats(files, note)
    if recipe.rules > 1:
        files = without_extracted_archives(files, note)
    if any(file.format == "tokens" for file in files):
        return _with_splits(files)
    if recipe.split is None and (named := _held_out(files, recipe)):
        note(f"{named[0]} is named like validation or test data. It is trained on, because it was asked for.")
    if unit := "separated" if recipe.separator and recipe.text_unit in (None, "file") else recipe.text_unit:
        return [replace(file, format=unit) if file.format in ("line", "file") else file for file in files]
    if any(file.format == "line" for file in files):
        note(
            "Each line of a .txt file is one document. For running text, give --text-unit paragraph or file."
        )
    return files


def names_digest(files: list[SourceFile]) -> str:
    return hashlib.sha256(b"\0".join(os.fsencode(file.name) for file in files)).hexdigest()


def _stdlib() -> Iterator[SourceFile]:
    root = Path(sysconfig.get_path("stdlib"))
    for path in _walk(root, skip=("site-packages", "dist-packages")):
        if path.suffix == ".py" and path.is_file():
            try:
                path.read_bytes().decode()
            except UnicodeDecodeError:  # Python's tests of other encodings
                continue
            yield _local_file(path, root, "file")


def _local(source: str, recipe: Recipe, out: Path) -> list[SourceFile]:
    path, fallback = Path(source), "file" if recipe.text_unit else ""
    if path.is_file():
        return [_local_file(path, path.parent, fallback)]
    root = next(folder for folder in (path, *path.parents) if folder.is_dir())
    pattern = path.relative_to(root).as_posix()
    matches = [root / name for name in glob.glob(pattern, root_dir=root, recursive=True)]  # noqa: PTH207
    if not matches:
        raise DataError(
            f"There is no file or folder {source}. Give local files, a folder or a quoted glob; a data set "
            f"on the Hub as owner/name; or one of {STDLIB}, {', '.join(hub.SHORT_NAMES)}."
        )
    paths = {file for match in matches for file in (_walk(match) if match.is_dir() else [match])}
    wanted = (p for p in sorted(paths) if not (NOT_DATA.fullmatch(p.name) or p.resolve().is_relative_to(out)))
    return [_local_file(file, root, fallback) for file in wanted]


def _select(found: list[SourceFile], source: str, recipe: Recipe, note: Note) -> list[SourceFile]:
    """The files of a folder or an archive that hold the wanted split."""
    if any(file.format not in ("", "file", "line") for file in found):  # beside tables, these are not data
        found = [replace(file, format="") if file.format == "file" else file for file in found]
    chosen = _choose_split(_known(found, source, note), source, recipe, note)
    _refuse_compressed_copies(chosen)
    return chosen


def _refuse_compressed_copies(files: list[SourceFile]) -> None:
    """zstd keeps its input, and so does `gunzip -k`. To read both would repeat every document."""
    first: dict[Path, SourceFile] = {}
    for file in files:
        path = Path(file.url, file.name if file.archive else "")
        other = first.setdefault(path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path, file)
        if other is not file:
            raise DataError(
                f"{file} looks like a compressed copy of {other}, so its documents would be read twice. "
                "Give a quoted glob that matches one kind. If they do differ, name each as a source."
            )


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name in ("__pycache__", "__MACOSX")


def _walk(root: Path, skip: tuple[str, ...] = ()) -> Iterator[Path]:
    """Files that are not hidden, sorted; links are followed, but not in circles."""

    def visit(folder: Path, above: frozenset[Path]) -> Iterator[Path]:
        if folder.resolve() in above:
            return
        for path in sorted(folder.iterdir()):
            if _is_hidden(path.name) or path.name in skip:
                continue
            yield from visit(path, above | {folder.resolve()}) if path.is_dir() else [path]

    return visit(root, frozenset())


def _local_file(path: Path, root: Path, fallback: str) -> SourceFile:
    try:
        size = path.stat().st_size
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Fix or remove it.") from error
    return SourceFile(str(path), path.relative_to(root).as_posix(), size, format_of(path.name) or fallback)


def _known(files: list[SourceFile], source: str, note: Note) -> list[SourceFile]:
    others = [file.name for file in files if not file.format]
    if 0 < len(others) < len(files):
        note(f"Left out {len(others):,} file(s) of {source} that are not data, such as {others[0]!r}.")
    return [file for file in files if file.format]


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


def _held_out(files: list[SourceFile], recipe: Recipe) -> list[SourceFile]:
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


def _choose_split(files: list[SourceFile], source: str, recipe: Recipe, note: Note) -> list[SourceFile]:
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
    others = dict.fromkeys(_held_out(files, recipe))
    if others:
        first = next(iter(others)).name
        note(f"Left out {len(others):,} validation or test file(s) of {source}, such as {first!r}.")
    return [file for file in files if file not in others]


def _expand(file: SourceFile, recipe: Recipe, spool: Spool) -> list[SourceFile]:
    """An archive's members, as a folder of them would be listed. An archive inside it is not data."""
    if not is_archive(file.name):
        return [file]
    fallback = "file" if recipe.text_unit else ""
    found = {
        PurePosixPath(member.name): member for member in members(replace(file, format="tar"), spool)
    }  # the last of a name counts
    return [
        replace(member, name=str(path), format="" if is_archive(path.name) else member.format or fallback)
        for path, member in sorted(found.items())
        if not (any(_is_hidden(part) for part in path.parts if part != "..") or NOT_DATA.fullmatch(path.name))
    ]


def _expand_by_rules_1(file: SourceFile) -> list[SourceFile]:
    if file.format != "tar":
        return [file]
    found = sorted(members(file, None), key=lambda member: (member.name, member.size, member.start))
    names = {member: PurePosixPath(member.name).name for member in found if member.format != "tar"}
    return [
        member for member, name in names.items() if not (name.startswith(".") or NOT_DATA.fullmatch(name))
    ]


def _without_repeats(files: list[SourceFile], note: Note) -> list[SourceFile]:
    unique: dict[tuple[str, int], SourceFile] = {}
    for file in files:
        unique.setdefault((file.url if "://" in file.url else os.path.realpath(file.url), file.start), file)
    if len(unique) < len(files):
        note(f"{len(files) - len(unique):,} file(s) were named more than once, and are read once.")
    return list(unique.values())


def _with_splits(files: list[SourceFile]) -> list[SourceFile]:
    """Token files keep their own split, if they have one. Validation is read first, so it is complete."""
    if text := next((file for file in files if file.format != "tokens"), None):
        tokens = next(file for file in files if file.format == "tokens")
        raise DataError(
            f"The sources mix text ({text}) with tokens ({tokens}). Name one kind, with a glob if need be."
        )
    val = [replace(file, split="val") for file in files if _split_of(file) == "validation"]
    train = [replace(file, split="train") for file in files if _split_of(file) != "validation"]
    return val + train if val and train else files

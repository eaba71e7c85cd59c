"""Expand the sources that the user names into a list of files, in the same order on every machine."""

import glob
import hashlib
import os
import re
import sysconfig
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO

from lrplan.data.errors import DataError
from lrplan.data.sources import hub
from lrplan.data.sources.archives import is_archive, members
from lrplan.data.sources.duplicates import without_extracted_archives, without_repeats
from lrplan.data.sources.files import COMPRESSIONS, FORMATS, SourceFile, format_of
from lrplan.data.sources.splits import choose_split, held_out, with_splits
from lrplan.data.store.manifest import SourceSettings
from lrplan.records.files import user_path

STDLIB = "stdlib"
TEXT_UNITS = ("line", "paragraph", "file")
KNOWN = f"{' '.join(FORMATS)} .zip, also compressed as {' '.join(COMPRESSIONS)}"
# The metadata files of a downloaded or saved data set.
NOT_DATA = re.compile(
    r"(readme|licen[cs]e)(\.\w+)?|(dataset_infos?|dataset_dict|state)\.json|cache-\w+\.arrow", re.I
)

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


def list_files(
    recipe: SourceSettings, pins: dict[str, str], out: Path, note: Note, scratch: IO[bytes]
) -> list[SourceFile]:
    """Archives are unpacked into `scratch`, a temporary file that must stay open while they are read."""
    files = []
    for number, source in enumerate(recipe.sources):
        if source == STDLIB:
            found = list(_stdlib())
        elif source in pins:
            found = hub_files(hub.list_files(pins[source], recipe))
        else:
            found = _local(source, recipe, out)
        is_folder = Path(source).is_absolute() and not Path(source).is_file()
        if recipe.rules > 1 and any(is_archive(file.name) for file in found):
            found = [member for file in found for member in _expand(file, recipe, scratch)]
            is_folder = not (source in pins and recipe.split)  # there the Hub has chosen the split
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
    files = without_repeats(files, note)
    if recipe.rules > 1:
        files = without_extracted_archives(files, note)
    if any(file.format == "tokens" for file in files):
        return with_splits(files, recipe)
    if recipe.split is None and (named := held_out(files, recipe)):
        note(f"{named[0]} is named like validation or test data. It is trained on, because you named it.")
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


def _local(source: str, recipe: SourceSettings, out: Path) -> list[SourceFile]:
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


def _select(found: list[SourceFile], source: str, recipe: SourceSettings, note: Note) -> list[SourceFile]:
    """The files of a folder or an archive that hold the wanted split."""
    if any(file.format not in ("", "file", "line") for file in found):  # beside tables, these are not data
        found = [replace(file, format="") if file.format == "file" else file for file in found]
    others = [file.name for file in found if not file.format]
    if 0 < len(others) < len(found):
        note(f"Left out {len(others):,} file(s) of {source} that are not data, such as {others[0]!r}.")
    return choose_split([file for file in found if file.format], source, recipe, note)


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name in ("__pycache__", "__MACOSX")


def _walk(folder: Path, skip: tuple[str, ...] = (), above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Files that are not hidden, sorted; links are followed, but not in circles."""
    if folder.resolve() in above:
        return
    for path in sorted(folder.iterdir()):
        if not _is_hidden(path.name) and path.name not in skip:
            yield from _walk(path, skip, (*above, folder.resolve())) if path.is_dir() else [path]


def hub_files(names: dict[str, str]) -> list[SourceFile]:
    """From the URLs and names that `hub.list_files` gives."""
    return [SourceFile(url, name, 0, format_of(url) or "") for url, name in names.items()]


def _local_file(path: Path, root: Path, fallback: str) -> SourceFile:
    name = path.relative_to(root).as_posix()
    return SourceFile(str(path), name, path.stat().st_size, format_of(path.name) or fallback)


def _expand(file: SourceFile, recipe: SourceSettings, scratch: IO[bytes]) -> list[SourceFile]:
    """An archive's members, as a folder of them would be listed. An archive inside it is not data."""
    if not is_archive(file.name):
        return [file]
    fallback = "file" if recipe.text_unit else ""
    held = members(replace(file, format="tar"), scratch)
    found = {PurePosixPath(member.name): member for member in held}  # the last of a name counts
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

"""The checkpoint folders of a run: publishing, verifying and pruning them. Their tensors are opaque here."""

import hashlib
import itertools
import os
import re
import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lrplan.records.files import PARTIAL, DamagedError, RunError, damaged, read_json, sync, write_json

FORMAT_VERSION = 1
MANIFEST = "checkpoint.json"
FIX = "Restore the checkpoint from a copy."

Checksums = dict[str, dict[str, int | str]]  # the `bytes` and `sha256` of files, by name


@dataclass(frozen=True)
class Checkpoints:
    """A checkpoint is written under a partial name, and renamed only once it is complete."""

    folder: Path
    run_id: str = ""  # of the run whose checkpoints these are
    run_name: str = ""
    owners: Callable[[int], Iterable[str]] = lambda step: ()  # the runs whose weights it had at a step

    def path(self, step: int) -> Path:
        return self.folder / f"step-{step:06d}"

    def partial(self, step: int) -> Path:
        return self.folder / f".{self.path(step).name}{PARTIAL}"

    def steps(self) -> list[int]:
        names = (re.fullmatch(r"step-(\d{6}|[1-9]\d{6,})", path.name) for path in self.folder.glob("step-*"))
        return sorted(int(name[1]) for name in names if name)

    def newest(self) -> int:
        return max(self.steps(), default=0)

    def listed_near(self, step: int) -> str:
        """For a message: the saved steps that are nearest to `step`."""
        nearest = sorted(self.steps(), key=lambda other: abs(other - step))[:12]
        return ", ".join(map(str, sorted(nearest)))

    def write(self, step: int, name: str, parts: Iterable[bytes | memoryview]) -> dict[str, int | str]:
        """Write a file of the partial folder, and return its size and hash. Large parts release the GIL."""
        path, digest = self.partial(step) / name, hashlib.sha256()
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            for part in parts:
                digest.update(part)
                file.write(part)
            file.flush()
            os.fsync(file.fileno())
            return {"bytes": file.tell(), "sha256": digest.hexdigest()}

    def publish(self, step: int, files: Checksums, least_bytes: int, **about: Any) -> None:
        """Make the checkpoint visible. `files` is what `write` returned in all processes.

        `about` has `elapsed_s` and `kept`. One that is kept is never pruned, under any later settings.
        """
        sizes = {path.name: path.stat().st_size for path in self.partial(step).glob("*.safetensors")}
        written = {name: file["bytes"] for name, file in files.items()}
        if sizes != written or sum(sizes.values()) < least_bytes:
            raise RunError(
                f"Some processes' files are missing from {self.partial(step)}, so it was not saved. "
                "Give an --out on a file system that all nodes share."
            )
        self._make_visible(step, {"format_version": FORMAT_VERSION, "step": step, **about, "files": files})

    def copy_from(self, source: "Checkpoints", step: int) -> None:
        self.partial(step).mkdir(parents=True)
        for path in source.path(step).glob("*.safetensors"):
            sync(shutil.copyfile(path, self.partial(step) / path.name))
        manifest = source._manifest(step)
        _require_files(self.partial(step), manifest, source.path(step))  # it may have been pruned meanwhile
        self._make_visible(step, manifest | {"kept": False})

    def _make_visible(self, step: int, manifest: dict[str, Any]) -> None:
        runs = manifest.get("runs", {}) | {self.run_id: self.run_name}
        write_json(self.partial(step) / MANIFEST, manifest | {"runs": runs})
        if self.path(step).exists():
            self.set_aside(step)
        self.partial(step).rename(self.path(step))
        sync(self.folder)

    def verify(self, step: int) -> None:
        """Raise RunError unless it is the run's, and as it was saved. torch would load a flipped bit."""
        self.require_own(step)
        _require_files(self.path(step), self._manifest(step), self.path(step))

    def damage(self, step: int) -> DamagedError | None:
        """What is lost of a checkpoint. One of another run, or of a later lrplan, is still refused."""
        try:
            self.verify(step)
        except DamagedError as error:
            return error
        return None

    def require_own(self, step: int) -> None:
        """Refuse a checkpoint that names another run. Those of version 0.1.0 name none."""
        try:
            runs = self._manifest(step).get("runs")
        except DamagedError:
            return
        if runs and self.run_id not in runs and not any(owner in runs for owner in self.owners(step)):
            other, name = next(reversed(runs.items()))
            raise RunError(
                f"{self.path(step)} does not fit this run: it belongs to another run, {name} (id {other}), "
                f"and this is {self.run_name} (id {self.run_id}). Move it out of {self.folder}. To "
                "continue from its weights, branch from its own run with `lrplan extend`."
            )

    def _manifest(self, step: int) -> dict[str, Any]:
        path = self.path(step)
        if not path.exists():
            raise DamagedError(f"{path} is missing.", FIX)
        if not (path / MANIFEST).is_file():
            raise damaged(path, f"{MANIFEST} is missing", FIX)
        manifest = read_json(path / MANIFEST, newest_version=FORMAT_VERSION)
        files, runs, elapsed_s = manifest.get("files"), manifest.get("runs", {}), manifest.get("elapsed_s")
        if not (files and type(files) is type(runs) is dict and isinstance(elapsed_s, int | float)):
            raise damaged(path, f"{MANIFEST} is incomplete", FIX)
        if manifest.get("step") != step:
            raise damaged(path, f"{MANIFEST} is for step {manifest.get('step')!r}", FIX)
        return manifest

    def about(self, step: int) -> dict[str, Any]:
        """What `Loop` stored beside the tensors. Earlier releases stored less, but always `elapsed_s`."""
        return read_json(self.path(step) / MANIFEST)

    def set_aside(self, step: int) -> Path:
        """Free a damaged checkpoint's name without deleting it."""
        names = (self.folder / f"damaged-{n}-{self.path(step).name}" for n in itertools.count(1))
        return self.path(step).rename(next(name for name in names if not name.exists()))

    def prune(self, steps: Iterable[int]) -> None:
        """Delete these, unless they have been pinned since `Retention` chose them."""
        for step in steps:
            self.path(step).rename(self.partial(step))  # half of it is never visible, and no pin can follow
            if read_json(self.partial(step) / MANIFEST).get("kept"):
                self.partial(step).rename(self.path(step))
        self.clear_partial()

    def set_kept(self, step: int, kept: bool) -> bool:
        """False if there is no such checkpoint. It needs no lock, even beside a job that prunes."""
        try:
            self.require_own(step)
            write_json(self.path(step) / MANIFEST, self._manifest(step) | {"kept": kept})
        except (DamagedError, FileNotFoundError):
            if self.path(step).exists():
                raise
            return False
        return True

    def must_stay(self, step: int) -> bool:
        """Whatever the settings of this start are."""
        try:
            self.require_own(step)
            return self.about(step).get("kept") is not False
        except (RunError, OSError):
            return True  # damage is no reason to delete, and another run's is not ours to

    def clear_partial(self) -> None:
        for path in self.folder.glob(f".step-*{PARTIAL}"):
            shutil.rmtree(path)


def _require_files(folder: Path, manifest: dict[str, Any], name: Path) -> None:
    present = {file.name for file in folder.glob("*.safetensors") if file.is_file()}
    for file in sorted(present | manifest["files"].keys()):
        if file not in present:
            raise damaged(name, f"{file} is missing", FIX)
        with (folder / file).open("rb") as content:
            found = {"sha256": hashlib.file_digest(content, "sha256").hexdigest(), "bytes": content.tell()}
        if found != manifest["files"].get(file):
            raise damaged(name, f"{file} does not match the checksums in {MANIFEST}", FIX)

"""The checkpoint folders of a run: publishing, verifying and pruning them. Their tensors are opaque here."""

import hashlib
import itertools
import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lrplan.records.files import PARTIAL, RunError, damaged, read_json, sync, write_json

FORMAT_VERSION = 1
MANIFEST = "checkpoint.json"


@dataclass(frozen=True)
class Checkpoints:
    """A checkpoint is written under a partial name, and renamed only once it is complete."""

    folder: Path

    def path(self, step: int) -> Path:
        return self.folder / f"step-{step:06d}"

    def partial(self, step: int) -> Path:
        return self.folder / f".{self.path(step).name}{PARTIAL}"

    def steps(self) -> list[int]:
        names = (re.fullmatch(r"step-(\d{6}|[1-9]\d{6,})", path.name) for path in self.folder.glob("step-*"))
        return sorted(int(name[1]) for name in names if name)

    def newest(self) -> int:
        return max(self.steps(), default=0)

    def publish(self, step: int, *, elapsed_s: float, kept: bool, least_bytes: int) -> None:
        """List the partial folder's files with their checksums, and make the checkpoint visible.

        One that is `kept` is never pruned, whatever the settings of a later start.
        """
        paths = sorted(self.partial(step).glob("*.safetensors"))
        if sum(path.stat().st_size for path in paths) < least_bytes:
            raise RunError(
                f"Some processes' files are missing from {self.partial(step)}, so it was not saved. "
                "Give an --out on a file system that all nodes share."
            )
        files = {path.name: _describe(path) for path in paths}
        about = {"format_version": FORMAT_VERSION, "step": step, "elapsed_s": elapsed_s, "kept": kept}
        self._make_visible(step, about | {"files": files})

    def copy_from(self, source: "Checkpoints", step: int) -> None:
        self.partial(step).mkdir(parents=True)
        for path in source.path(step).glob("*.safetensors"):
            sync(shutil.copyfile(path, self.partial(step) / path.name))
        self._make_visible(step, read_json(source.path(step) / MANIFEST) | {"kept": False})

    def _make_visible(self, step: int, manifest: dict[str, Any]) -> None:
        write_json(self.partial(step) / MANIFEST, manifest)
        self.partial(step).rename(self.path(step))
        sync(self.folder)

    def verify(self, step: int) -> None:
        """Raise RunError unless every byte is as it was saved. torch would load a flipped bit in silence."""
        path = self.path(step)
        fix = "Restore the checkpoint from a copy, or use another."
        if not (path / MANIFEST).is_file():
            raise damaged(path, f"{MANIFEST} is missing", fix)
        manifest = read_json(path / MANIFEST, newest_version=FORMAT_VERSION)
        listed = manifest.get("files")
        if not (listed and isinstance(listed, dict) and isinstance(manifest.get("elapsed_s"), int | float)):
            raise damaged(path, f"{MANIFEST} is incomplete", fix)
        if manifest.get("step") != step:
            raise damaged(path, f"{MANIFEST} is for step {manifest.get('step')!r}", fix)
        present = {file.name for file in path.glob("*.safetensors") if file.is_file()}
        for name in sorted(present | listed.keys()):
            if name not in present:
                raise damaged(path, f"{name} is missing", fix)
            if _describe(path / name) != listed.get(name):
                raise damaged(path, f"{name} does not match the checksums in {MANIFEST}", fix)

    def elapsed_s(self, step: int) -> float:
        return float(read_json(self.path(step) / MANIFEST)["elapsed_s"])

    def set_aside(self, step: int) -> Path:
        """Free a damaged checkpoint's name without deleting it."""
        names = (self.folder / f"damaged-{n}-{self.path(step).name}" for n in itertools.count(1))
        return self.path(step).rename(next(name for name in names if not name.exists()))

    def prune(self, keep_last: int, is_kept: Callable[[int], bool]) -> None:
        for step in self.steps()[:-keep_last]:
            if not (is_kept(step) or self._was_kept(step)):
                self.path(step).rename(self.partial(step))  # so that half of it is never visible
        self.clear_partial()

    def _was_kept(self, step: int) -> bool:
        try:
            return read_json(self.path(step) / MANIFEST).get("kept") is not False
        except (RunError, OSError):
            return True  # damage is no reason to delete

    def clear_partial(self) -> None:
        for path in self.folder.glob(f".step-*{PARTIAL}"):
            shutil.rmtree(path)


def _describe(path: Path) -> dict[str, int | str]:
    with path.open("rb") as file:
        return {"bytes": path.stat().st_size, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}

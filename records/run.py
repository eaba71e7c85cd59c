"""A run folder: run.json, status.json, and access to its log and checkpoints."""

import json
import os
import secrets
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from lrplan.models.config import ModelConfig
from lrplan.records.checkpoints import Checkpoints
from lrplan.records.files import ChecksummedJson, RunError, damaged, read_json, user_path, write_json
from lrplan.records.metrics import Row, drop_final_losses, read_rows
from lrplan.records.stages import Stage, build, implied_stages, require_known, view
from lrplan.scheduler import Schedule, ScheduleError
from lrplan.scheduler.checks import Array

FORMAT_VERSION = 2
RUN_FILE = "run.json"
SWEEP_FLAGS = "sweep.json"
NOTES_FILE = "notes.txt"
_JSON = ChecksummedJson(
    FORMAT_VERSION, "Undo any edit (flags change a run, this file does not), or restore it from a copy."
)

SWEEP_METHOD = "sweep"  # of a branch that equals a run from scratch
BRANCH_METHOD = "branch"  # of one that keeps its parent's schedule

_AS_STORED = ("id", "family", "data", "libraries")
_KEYS = ("format_version", "config", "model", "schedule", "parent", "init", "stages", *_AS_STORED)
# What a run was trained with if its run.json lacks the key. These never change, whatever the defaults become.
_EARLIER_SHAPE = {"kv_heads": None, "head_dim": None, "mlp_size": None, "tie_embeddings": True}
_EARLIER_MODEL = _EARLIER_SHAPE | {"rope_scaling": None, "document_end": None}
_EARLIER_CONFIG: dict[str, Any] = _EARLIER_SHAPE | {
    "cycle": None,
    "optimizer": "adamw",
    "skip_spikes": None,
    "document_mask": False,
    "init": None,
    "keep_spread": 0,
    "fsdp_bf16": False,
    "cuda_graphs": False,
    "deterministic": False,
    "validate": [],
    "tasks": [],
}

State = Literal["running", "interrupted", "finished", "failed"]


class Status(NamedTuple):
    state: State
    step: int  # of the newest checkpoint; for a failed run, the last good update
    saved: int  # of the newest checkpoint, always: so that its loss cannot pass for a fresh start


@dataclass(frozen=True, kw_only=True)
class Parent:
    """Where a branch left its parent, and how it went on."""

    path: str
    id: str
    step: int
    method: str  # a method of `extend`, "finish" for the cooldown command, "branch" or "sweep"
    rho: float | None = None
    ramp: int = 0
    skipped_batches: int = 0  # by this branch itself


@dataclass(frozen=True, kw_only=True)
class Init:
    """The published model that a run began from, and what an export must keep of it."""

    name: str  # on the Hub, or an absolute path
    revision: str  # the Hub's commit, or a fingerprint of the folder's weights
    context: int
    start_id: int | None  # which its tokenizer puts before a text
    token_ids: dict[str, Any]  # the special tokens of its config.json,
    generation: dict[str, Any]  # of its generation_config.json
    tokenizer: dict[str, Any]  # and of its tokenizer_config.json, with the chat template


class StoredSettings(NamedTuple):
    """A view of `Run.config` that, unlike `TrainConfig`, checks nothing. `Stage` has more of the recipe."""

    seed: int = 0
    warmup: int = 0
    optimizer: str = "adamw"
    betas: Sequence[float] = ()
    skip_spikes: float | None = None
    init: str | None = None
    eval_sequences: int | None = None
    tasks: Sequence[str] = ()
    allow_repeat: bool = False
    precision: str = "auto"
    keep_last: int = 1
    keep_spread: int = 0
    keep_every: int | None = None
    keep_steps: Sequence[int] = ()
    fork_steps: Sequence[int] = ()


class ValidationSplit(NamedTuple):
    name: str
    fingerprint: str
    weight: int = 0  # in val_loss


class DataSummary(NamedTuple):
    """A view of `Run.data`, for code that cannot use `DataOrder`."""

    seeds: Sequence[int]  # of each stage, since a branch may have a seed of its own
    held_out: Sequence[ValidationSplit]  # empty in the order feistel-v1, which does not name its only split
    tokenizer: str = ""
    fingerprint: str = ""  # of the tokens that the run trains on now
    val_fingerprint: str = ""  # of those that val_loss is measured on, even after a change of data


@cache  # the modules that a process has imported do not change
def _installed_versions() -> dict[str, str]:
    versions = {}
    for name in ("lrplan", "torch", "numpy", "scipy", "safetensors", "transformers"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


@dataclass(frozen=True, kw_only=True)
class Run:
    """A run's description. It is on disk once it is saved or opened."""

    path: Path
    config: dict[str, Any] = field(default_factory=dict)  # every setting, by its name in a config file
    model: dict[str, Any]  # the stored form of `shape`
    schedule: Schedule  # the full history: a branch's starts with its parent's
    data: dict[str, Any]  # the token store's fingerprint and the data order
    family: str  # shared by a run and all that branches from it
    parent: Parent | None = None
    init: Init | None = None  # a branch has its parent's
    id: str = field(default_factory=lambda: secrets.token_hex(8))
    libraries: dict[str, str] = field(default_factory=_installed_versions)
    stages: tuple[Stage, ...] = ()  # from step 0 on, so a branch's begin with its parent's
    held: Path | None = field(default=None, compare=False, repr=False)  # while a job has the folder open

    def __post_init__(self) -> None:
        if not self.stages:
            object.__setattr__(self, "stages", implied_stages(self.config, self.data))

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Run":
        """An older format is converted as it is read."""
        path = Path(path)
        file = path / RUN_FILE
        if not file.is_file():
            cause = f"it has no {RUN_FILE}" if path.is_dir() else "there is no such folder"
            raise RunError(f"{path} is not a run: {cause}. Give the folder that was --out of `lrplan train`.")
        content = _JSON.read(file)
        require_known(content, _KEYS, file)
        try:
            config = _EARLIER_CONFIG | content["config"]
            config.pop("needs", None)  # it only made the first release refuse the run
            return cls(
                path=path,
                config=config,
                model=_EARLIER_MODEL | content["model"],
                schedule=Schedule.from_json(json.dumps(content["schedule"])),
                parent=build(Parent, content["parent"]) if content["parent"] else None,
                init=build(Init, content["init"]) if "init" in content else None,
                stages=tuple(build(Stage, stage) for stage in content.get("stages", ())),
                **{key: content[key] for key in _AS_STORED},
            )
        except ScheduleError as error:
            raise RunError(f"{file}: {error}") from None
        except (KeyError, TypeError) as error:
            raise damaged(file, f"a field is missing or unknown ({error})") from None

    def save(self) -> None:
        content = {
            "format_version": FORMAT_VERSION,
            **{key: getattr(self, key) for key in (*_AS_STORED, "config", "model")},
            "parent": asdict(self.parent) if self.parent else None,
            "schedule": json.loads(self.schedule.to_json()),
            "stages": [asdict(stage) for stage in self.stages],
        }
        if self.init:
            content["init"] = asdict(self.init)
        _JSON.write(self.folder / RUN_FILE, content)

    @cached_property
    def shape(self) -> ModelConfig:
        return build(ModelConfig, self.model)

    @cached_property
    def settings(self) -> StoredSettings:
        return view(StoredSettings, self.config)

    @cached_property
    def data_summary(self) -> DataSummary:
        seeds = [stage["seed"] for stage in self.data.get("stages", ())] or [self.settings.seed]
        held_out = [view(ValidationSplit, split) for split in self.data.get("held_out", ())]
        return view(DataSummary, self.data | {"seeds": seeds, "held_out": held_out})

    @property
    def first_step(self) -> int:
        """The updates that the run took over from its parent."""
        return self.parent.step if self.parent else 0

    @property
    def cooldown_steps(self) -> int:
        """0 for a schedule that has no cooldown."""
        return self.schedule.steps - (self.schedule.cooldown_start or self.schedule.steps)

    @property
    def is_branch(self) -> bool:
        """False for a run that only shares its first updates with another of its sweep."""
        return self.parent is not None and self.parent.method != SWEEP_METHOD

    @property
    def changes(self) -> dict[str, tuple[Any, Any]]:
        """What changed in the recipe at the step where this run left its parent; see `Stage.changes`."""
        step, stage = self.first_step, self.stage_at(self.first_step)
        return stage.changes(self.stage_at(step - 1)) if self.parent and stage.first_step == step else {}

    def stage_at(self, step: int) -> Stage:
        """That of the 0-based `step`."""
        return self.stages[max(bisect_right([stage.first_step for stage in self.stages], step) - 1, 0)]

    @property
    def folder(self) -> Path:
        """Where the files are. In a job that is the folder which it locked, whatever is now at `path`."""
        return self.held or self.path

    def find_parent(self) -> "Run | None":
        """The parent, if it is still where it was, or was moved along with this run."""
        if self.parent is None:
            return None
        was = Path(self.parent.path)
        for place in (was, self.path.resolve().parent / was.name):
            with suppress(RunError, OSError):
                if (found := Run.open(place)).id == self.parent.id:
                    return found
        return None

    def _owners(self, step: int) -> Iterator[str]:
        yield self.id
        if self.parent and step <= self.parent.step:
            yield from parent._owners(step) if (parent := self.find_parent()) else [self.parent.id]

    @property
    def lr(self) -> float:
        """The base learning rate. Use `lr_at` for that of a step."""
        return float(self.config["lr"])

    @property
    def tokens_per_step(self) -> int:
        """In the last stage. Use `tokens_at` to count tokens."""
        return self.stages[-1].tokens_per_step

    def lr_at(self, step: int) -> float:
        """The learning rate of the 0-based `step`."""
        return self.lr * self.schedule(step)

    def lrs(self) -> Array:
        """The learning rate of every step."""
        return self.lr * self.schedule.factors()

    def tokens_at(self, step: int) -> int:
        """The tokens that the first `step` updates train on."""
        ends = [*(stage.first_step for stage in self.stages[1:]), step]
        return sum(
            max(min(end, step) - stage.first_step, 0) * stage.tokens_per_step
            for stage, end in zip(self.stages, ends, strict=True)
        )

    def steps_for(self, tokens: int) -> int:
        """The most updates that train on no more than `tokens`, if the last stage goes on."""
        stage = next(
            each for each in reversed(self.stages) if self.tokens_at(each.first_step) <= max(tokens, 0)
        )
        return stage.first_step + (tokens - self.tokens_at(stage.first_step)) // stage.tokens_per_step

    @property
    def checkpoints(self) -> Checkpoints:
        return Checkpoints(self.folder / "checkpoints", self.id, self.path.resolve().name, self._owners)

    def missing_checkpoint(self, step: int) -> str | None:
        """Why the run cannot branch at `step`, and the fix; None where it can."""
        saved, near = self.checkpoints.steps(), self.checkpoints.listed_near(step)
        if step in saved or step == 0:  # step 0 follows from the seed
            try:
                self.checkpoints.require_own(step)
            except RunError as error:
                return str(error)
            return None
        fixes = [f"give --from-step one of its checkpoints ({near})"] if saved else []
        if self.status().step < step <= self.schedule.steps:
            fixes.insert(0, f"give its command again, with --stop-at {step} to go no further")
        elif self.parent and step <= self.parent.step:
            fixes.append(f"branch from its parent, {self.parent.path}")
        fix = ", or ".join(fixes) or "restore its checkpoints folder"
        return f"{self.path} has no checkpoint at step {step}. To continue, {fix}."

    @property
    def metrics_path(self) -> Path:
        return self.folder / "metrics.jsonl"

    def metrics(self, every: bool = False) -> list[Row]:
        """The rows of updates, or `every` row. A branch begins with its parent's, but not its final loss."""
        rows = [row for row in read_rows(self.metrics_path) if every or "train_loss" in row]
        for row in rows:
            if 0 < row["step"] < self.schedule.steps:
                drop_final_losses(row)
        return rows

    def notes(self) -> str:
        """What the command that began this branch said of it."""
        file = self.folder / NOTES_FILE
        return file.read_text("utf-8", "replace").strip() if file.exists() else ""

    def status(self) -> Status:
        """What the run last said of itself. A run that was killed outright still says "running"."""
        file = self.folder / "status.json"
        if not file.exists():
            return Status("interrupted", self.checkpoints.newest(), self.checkpoints.newest())
        fix = "Delete it: the checkpoints say where the run is."
        content = read_json(file, fix=fix)
        state, step = content.get("state"), content.get("step")
        saved = content.get("saved", step)
        if state not in get_args(State) or type(step) is not int or type(saved) is not int:
            raise damaged(file, "it lacks a state or a step", fix)
        return Status(content["state"], step, saved)

    def set_status(self, state: State, step: int) -> None:
        saved = {"saved": self.checkpoints.newest()} if state == "failed" else {}
        write_json(self.folder / "status.json", {"state": state, "step": step, **saved})


def run_folder(path: str | os.PathLike[str]) -> Path | None:
    """The folder, if `path` is a run of lrplan or one of its two files. Other tools write a run.json too."""
    path = user_path(path)
    folder = path.parent if path.name in (RUN_FILE, "metrics.jsonl") else path
    file = folder / RUN_FILE
    ours = file.is_file() and ((folder / "status.json").exists() or b'"format_version"' in file.read_bytes())
    return folder if ours else None

"""What the integrations leave in another trainer's folder. It is read without torch or that trainer."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from lrplan.scheduler.checks import ScheduleError, choice, number, positive
from lrplan.scheduler.schedule import Schedule
from lrplan.scheduler.settings import read_schedule

if TYPE_CHECKING:
    from lrplan.scheduler.torch_lr import ScheduleLR

SCHEDULE_FILE, FACTS_FILE, TRAINER_STATE = "schedule.json", "lrplan.json", "trainer_state.json"
FORMAT_VERSION = 1
TRANSFORMERS, LIGHTNING = "transformers", "lightning"


@dataclass(frozen=True)
class SavedRun:
    """A run that was trained with `ScheduledTrainer` or `BranchCheckpoint`."""

    folder: Path  # of its schedule.json
    trainer: str
    schedule: Schedule
    base_lr: float  # of the first parameter group
    weight_decay: float | None  # AdamW's, if the groups that have one agree
    branch_checkpoint: str | None  # where it is not among the folder's own

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "SavedRun":
        """From Trainer's `output_dir` or one of its checkpoints, or from the folder of a Lightning logger."""
        if found := cls.find(Path(path).expanduser()):
            return found
        raise ScheduleError(
            f"{path} has no {SCHEDULE_FILE} and {FACTS_FILE}. Give the output_dir of a ScheduledTrainer that "
            "has saved a checkpoint, or the log folder of a run with BranchCheckpoint, such as "
            "lightning_logs/version_0. For any other run, use `lrplan plan --save-schedule`."
        )

    @classmethod
    def find(cls, folder: Path) -> "SavedRun | None":
        if not (folder / FACTS_FILE).is_file() and not is_checkpoint(folder):
            saved = trainer_checkpoints(folder)
            folder = saved[max(saved)] if saved else folder
        if not ((folder / FACTS_FILE).is_file() and (folder / SCHEDULE_FILE).is_file()):
            return None
        schedule = read_schedule(folder / SCHEDULE_FILE)
        try:
            facts = json.loads((folder / FACTS_FILE).read_bytes())
            if facts["format_version"] != FORMAT_VERSION:
                raise ValueError(f"it has format version {facts['format_version']!r}")
            decay, branch = facts["weight_decay"], facts["branch_checkpoint"]
            return cls(
                folder,
                choice("trainer", facts["trainer"], (TRANSFORMERS, LIGHTNING)),
                schedule,
                positive("base_lr", facts["base_lr"]),
                None if decay is None else number("weight_decay", decay, 0),
                branch and os.path.relpath((folder / branch).resolve()),
            )
        except (ValueError, KeyError, TypeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise ScheduleError(
                f"{folder / FACTS_FILE} cannot be read: {cause}. If a later lrplan wrote it, upgrade. "
                "Otherwise restore it, or delete it to plan from the log alone."
            ) from None

    @property
    def checkpoints(self) -> dict[int, str]:
        """The paths that exist, by step. Of a Lightning run, only the branch step's is known."""
        own = trainer_checkpoints(self.folder) if self.trainer == TRANSFORMERS else {}
        found = {step: str(path) for step, path in own.items()}
        if self.branch_checkpoint and Path(self.branch_checkpoint).exists():
            found.setdefault(self.schedule.branch_step, self.branch_checkpoint)
        return dict(sorted(found.items()))

    def checkpoint(self, step: int) -> str:
        """The path to give as `resume_from_checkpoint` or `ckpt_path`."""
        if step not in (found := self.checkpoints):
            others = f"Give extend() one of these as start: {', '.join(map(str, found))}."
            raise ScheduleError(
                f"The run in {self.folder} has no checkpoint of step {step} that lrplan knows of. "
                + (others if found else f"It saves one when it reaches step {self.schedule.branch_step}.")
            )
        return found[step]


def write_saved_run(folder: Path, trainer: str, scheduler: "ScheduleLR", branch: str | None) -> None:
    optimizer = scheduler.inner_optimizer
    decays = {float(group.get("weight_decay", 0)) for group in optimizer.param_groups}
    decays = decays - {0} or decays
    facts = {
        "format_version": FORMAT_VERSION,
        "trainer": trainer,
        "base_lr": float(scheduler.base_lrs[0]),
        "weight_decay": decays.pop() if len(decays) == 1 and "AdamW" in type(optimizer).__name__ else None,
        "branch_checkpoint": branch and os.path.relpath(Path(branch).resolve(), folder.resolve()),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in ((SCHEDULE_FILE, scheduler.schedule.to_json()), (FACTS_FILE, json.dumps(facts))):
        (partial := folder / f".{name}.partial").write_text(text + "\n")
        partial.replace(folder / name)


def second_pass(step: int, trainer: str) -> ScheduleError:
    return ScheduleError(
        f"The data runs out after step {step:,}, and would then repeat. "
        f"Train for fewer steps or on new data, or give {trainer} allow_repeat=True."
    )


def is_checkpoint(folder: Path) -> bool:
    prefix, _, step = folder.resolve().name.partition("-")
    return prefix == "checkpoint" and step.isdecimal()


def trainer_checkpoints(folder: Path, holding: str = TRAINER_STATE) -> dict[int, Path]:
    """Those in Trainer's output folder, or beside one of them. Trainer writes its state last."""
    if is_checkpoint(folder):
        folder = folder.parent if folder.name.startswith("checkpoint-") else folder.resolve().parent
    paths = (file.parent for file in folder.glob(f"checkpoint-*/{holding}"))
    steps = ((path.name.removeprefix("checkpoint-"), path) for path in paths)
    return dict(sorted((int(step), path) for step, path in steps if step.isdecimal()))

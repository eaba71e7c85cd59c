"""The command that carries out each way to go on, ready to paste."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from lrplan.cli.flags.logs import ColumnFlags
from lrplan.cli.flags.schedule import ScheduleFlags, command_line
from lrplan.records import Run
from lrplan.records.run import RUN_FILE

if TYPE_CHECKING:
    from lrplan.analysis import LossCurve


@dataclass(frozen=True)
class Origin:
    """What is extended: a run of ours, or the logs and flags that describe another trainer's."""

    run: Run | None = None
    logs: Sequence[str | Path] = ()
    flags: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        curve: "LossCurve",
        logs: Sequence[str | Path],
        columns: ColumnFlags | None = None,
        flags: ScheduleFlags | None = None,
        name: str | None = None,
    ) -> "Origin":
        """The origin of one of the curves that `read_logs(logs, columns, flags)` gave.

        `name` is what picks it among them, where it is not the one that has got furthest.
        """
        for folder in (folder for log in logs for folder in run_folders(log)):
            if folder.resolve().name == curve.name and (run := Run.open(folder)).schedule == curve.schedule:
                return cls(run)
        named = asdict(columns or ColumnFlags()) | {"run": name}
        given = {f"--{key.replace('_', '-')}": value for key, value in named.items() if value is not None}
        return cls(None, logs, given | (flags or ScheduleFlags()).given())

    def extend(
        self,
        method: str,
        to_steps: int,
        from_step: int | None = None,
        ramp: int = 0,
        grad_norms: str | None = None,
    ) -> str:
        """For a run of ours, the command that trains on. Otherwise the one that saves the schedule."""
        how: dict[str, str | Path] = {"--to-steps": str(to_steps), "--method": method}
        if from_step is not None:
            how["--from-step"] = str(from_step)
        if ramp:
            how["--ramp"] = str(ramp)
        if grad_norms:
            how["--grad-norms"] = Path(grad_norms) if grad_norms.startswith("-") else grad_norms
        if self.run:
            out = _beside(self.run, f"{method}-{to_steps}")
            return command_line(["extend", self.run.path], how | {"--out": out})
        logs = [Path(log) if str(log).startswith("-") else log for log in self.logs]
        save = {"--save-schedule": f"out/{method}-{to_steps}.json"}
        return command_line(["plan", *logs], {**self.flags, **how, **save})

    def cool_down(self, from_step: int, to_steps: int) -> str | None:
        """None for another trainer's run."""
        if self.run is None:
            return None
        out = _beside(self.run, f"cooled-{to_steps}")
        how = {"--from-step": str(from_step), "--to-steps": str(to_steps)}
        return command_line(["cooldown", self.run.path], {**how, "--out": out})


def own_run(log: str | Path) -> Path | None:
    """The folder, if `log` is a run of ours or one of its two files."""
    path = Path(log).expanduser()
    folder = path.parent if path.name in (RUN_FILE, "metrics.jsonl") else path
    beside = any((folder / name).exists() for name in ("status.json", "checkpoints", "metrics.jsonl"))
    return folder if beside and (folder / RUN_FILE).is_file() else None


def run_folders(log: str | Path) -> list[Path]:
    """The runs of ours that `log` is, or holds."""
    if folder := own_run(log):
        return [folder]
    return [file.parent for file in sorted(Path(log).expanduser().rglob(RUN_FILE)) if own_run(file)]


def _beside(run: Run, suffix: str) -> Path:
    path = run.path if run.path.name not in ("", "..") else run.path.resolve()
    return path.parent / f"{path.name}-{suffix}"

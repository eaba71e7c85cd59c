"""The flags that describe a schedule to `plan` and `transfer`, and the files that hold one."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from cyclopts import Parameter

if TYPE_CHECKING:
    from lrplan.scheduler import Schedule


class FlagError(ValueError):
    """Flags that are missing, or that contradict each other."""


@Parameter(name="*", group="The schedule that the rate was tuned for")
@dataclass(frozen=True, kw_only=True)
class ScheduleFlags:
    """None means not given.

    Parameters
    ----------
    steps
        The number of updates that the run was planned for.
    lr
        Its base (peak) learning rate.
    schedule
        wsd (the default), cosine, linear, constant, inv_sqrt, or a saved FILE.json.
    warmup
        Warmup steps. Default: 0.
    cooldown
        The fraction of the steps that cool down; 1 is all after the warmup. Default for wsd: 0.2.
    shape
        Of the cooldown: linear (the default), 1-sqrt, cosine or exponential.
    final
        The rate at the end, as a factor on --lr. Default: 0.
    cycle
        For cosine: the length of its descent over that of the run, 1 or more. Default: 1.
    """

    steps: int | None = None
    lr: float | None = None
    schedule: str | None = None
    warmup: int | None = None
    cooldown: float | None = None
    shape: str | None = None
    final: float | None = None
    cycle: float | None = None

    def given(self) -> dict[str, str]:
        """The flags that were given, with their values as words of a command."""
        return {f"--{name}": str(value) for name, value in asdict(self).items() if value is not None}

    @property
    def file(self) -> Path | None:
        """The saved schedule, if --schedule is a path."""
        from lrplan.scheduler.settings import schedule_file

        return schedule_file(self.schedule)

    def build(self, prefix: str = "--") -> "Schedule":
        """The schedule. `prefix` is how the flags begin, for messages."""
        from lrplan.scheduler.checks import positive
        from lrplan.scheduler.settings import from_settings

        if self.lr is not None:
            positive("--lr", self.lr)
        if self.steps is None and not self.file:
            raise FlagError("--steps is missing. Give the number of updates that the run was planned for.")
        return from_settings(asdict(self) | {"lr": None}, prefix)


def write_schedule(schedule: "Schedule", file: Path) -> None:
    """Write the file whole or not at all, and over nothing but another schedule."""
    from lrplan.records.files import write_atomically
    from lrplan.scheduler import ScheduleError
    from lrplan.scheduler.settings import read_schedule

    if file.exists():
        refusal = FlagError(
            f"{file} exists and is not a schedule that this lrplan can read, so it is left as it is. "
            "Give --save-schedule another name."
        )
        if not file.is_file():
            raise refusal
        try:
            if file.stat().st_size:
                read_schedule(file)
        except ScheduleError:
            raise refusal from None
    file = file.resolve()
    file.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(file, schedule.to_json() + "\n")

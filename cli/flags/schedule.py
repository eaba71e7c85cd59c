"""The flags that describe a schedule to `plan` and `transfer`, and the files that hold one."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from lrplan.cli.flags import about

if TYPE_CHECKING:
    from lrplan.scheduler import Schedule

SCHEDULES = "wsd, cosine, linear, constant, inv_sqrt or a FILE.json."


class FlagError(ValueError):
    """Flags that are missing, or that contradict each other."""


@Parameter(name="*", group="The schedule that the learning rate was tuned for")
@dataclass(frozen=True, kw_only=True)
class ScheduleFlags:
    """None means not given."""

    steps: Annotated[int | None, about("The updates that the run was planned for.")] = None
    lr: Annotated[float | None, about("Its base (peak) learning rate.")] = None
    schedule: Annotated[str | None, about(SCHEDULES, "wsd")] = None
    warmup: Annotated[int | None, about("Steps of warmup.", "0")] = None
    cooldown: Annotated[float | None, about("The cooldown's fraction of the steps.", "0.2 for wsd")] = None
    shape: Annotated[
        str | None, about("The cooldown's: linear, 1-sqrt, cosine or exponential.", "linear")
    ] = None
    final: Annotated[float | None, about("The last learning rate, as a factor on --lr.", "0")] = None
    cycle: Annotated[float | None, about("For cosine: its decay's length over the run's.", "1")] = None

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
    """Write the file atomically, and over nothing but another schedule."""
    from lrplan.records.outputs import write_output
    from lrplan.scheduler import ScheduleError
    from lrplan.scheduler.settings import read_schedule

    try:
        if file.is_file() and file.stat().st_size:
            read_schedule(file)
    except ScheduleError:
        raise FlagError(
            f"{file} exists and is not a schedule that this lrplan can read, so it is left as it is. "
            "Give --save-schedule another name."
        ) from None
    write_output(file, schedule.to_json() + "\n")

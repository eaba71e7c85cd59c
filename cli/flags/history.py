"""From the logs and flags on the command line to the run that is to be continued."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from lrplan.cli.flags import about
from lrplan.cli.flags.logs import ColumnFlags, read_logs
from lrplan.cli.flags.schedule import FlagError, ScheduleFlags
from lrplan.cli.render.log_notes import notes_before_a_refusal

if TYPE_CHECKING:
    from lrplan.analysis.planning.history import History

WhichRun = Annotated[
    str | None,
    about(
        "Among several logs: a path, or a part of a name. `report` also takes a number or label of its page.",
        "the longest",
        converter=lambda _, tokens: tokens[0].value,  # cyclopts would take a run named none for None
    ),
]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class HistoryFlags:
    run: WhichRun = None
    weight_decay: Annotated[float | None, about("AdamW's, for the advice.", "the log's")] = None
    columns: ColumnFlags = ColumnFlags()
    flags: ScheduleFlags = ScheduleFlags()

    def given(self) -> dict[str, object]:
        """By their names in Python, for a printed command."""
        return vars(self.columns) | vars(self.flags) | {"run": self.run, "weight_decay": self.weight_decay}

    def read(self, logs: Sequence[str], summary: bool = True, notes: bool = True) -> "History":
        """The flags alone may describe the run, and a run's folder needs no usable log."""
        from lrplan.analysis.planning.history import History
        from lrplan.records.run import Run, run_folder

        columns, flags = self.columns, self.flags
        folder = run_folder(logs[0]) if len(logs) == 1 and (self.run, columns.stage) == (None, None) else None
        if folder and flags.given():
            raise FlagError(
                f"A run's folder holds its schedule and learning rate, so {', '.join(flags.given())} cannot "
                f"be given with {folder}. The new length is --to-steps, and the new cooldown --to-cooldown."
            )
        if folder:
            run = Run.open(folder)
            history = History.of_run(run, columns.loss_column, columns.step_column, columns.lr_column)
        elif logs:
            curves = read_logs(logs, columns, flags, summary=summary, notes=notes)
            with notes_before_a_refusal(curves, printed=notes):
                history = History.of(curves, self.run)
        elif not flags.given():
            raise FlagError(
                "There is nothing to extend. Give a run folder or a log, or describe the run with flags such "
                "as --steps 50000 --warmup 300 --lr 1e-3."
            )
        elif self.run is not None or columns != ColumnFlags():
            raise FlagError("--run and the column flags choose within logs. Give the logs too.")
        else:
            history = History(schedule := flags.build(), flags.lr, done=schedule.steps)
        return history.with_facts(weight_decay=self.weight_decay)

"""Progress on standard error: a bar on a terminal, plain lines in a job's log."""

import contextlib
import sys
import time

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn
from rich.table import Column

from lrplan.analysis.wording import duration_text, loss_text, lr_text
from lrplan.records.metrics import MEAN_LOSS, Row

SECONDS_BETWEEN_LINES = 10.0


def say(message: str) -> None:
    with contextlib.suppress(OSError):  # a closed terminal must not cost the checkpoint that follows
        print(message, file=sys.stderr, flush=True)


class ProgressBar:
    def __init__(self, start: int, steps: int) -> None:
        self.start, self.steps = start, steps
        self._began = time.monotonic()
        self._last_line = -SECONDS_BETWEEN_LINES
        self._val_loss: float | None = None
        console = Console(stderr=True)
        self._bar = Progress(
            BarColumn(bar_width=None),
            MofNCompleteColumn(table_column=Column(no_wrap=True)),
            TextColumn("{task.description}", markup=False),
            console=console,
            refresh_per_second=2,
            redirect_stdout=False,
            disable=not console.is_terminal,
        )
        self._task = self._bar.add_task("", total=steps, completed=start)
        self._bar.start()

    def advance(self, step: int) -> None:
        self._bar.update(self._task, completed=step)

    def show(self, row: Row) -> None:
        step, spent = row["step"], time.monotonic() - self._began
        self._val_loss = row.get("val_loss", self._val_loss)
        val = "" if self._val_loss is None else f" val {loss_text(self._val_loss)}"
        left = duration_text(spent / (step - self.start) * (self.steps - step))
        pace = f"{row['tokens_per_s']:,.0f} tok/s, {left} left"
        loss = loss_text(row.get(MEAN_LOSS) or row["train_loss"])
        text = f"loss {loss}{val} lr {lr_text(row['lr'])}, {pace}"
        self._bar.update(self._task, description=text)
        if self._bar.disable and (spent - self._last_line >= SECONDS_BETWEEN_LINES or step == self.steps):
            self._last_line = spent
            say(f"step {step}/{self.steps} {text}")

    def close(self) -> None:
        if not self._bar.disable:
            with contextlib.suppress(OSError):
                self._bar.stop()

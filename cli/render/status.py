"""The table that `status` prints."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from lrplan.analysis.wording import counted, duration_text, loss_text
from lrplan.cli.render.output import table, wrap
from lrplan.records.overview import Overview

_HEADER = ("run", "state", "step", "done", "loss", "val loss", "tokens/s", "left", "logged", "job")


def status_text(runs: Sequence[Overview], folders: Sequence[Path]) -> str:
    if not runs:
        return wrap(f"There are no runs under {', '.join(map(str, folders)) or 'this folder'}.")
    states = Counter(run.state for run in runs)
    counts = ", ".join(f"{count} {state}" for state, count in states.most_common())
    rows = [_cells(run) for run in runs]
    columns = [column for column in zip(_HEADER, *rows, strict=True) if any(column[1:])]
    notes = [wrap(run.error, rest="  ") for run in runs if run.error]
    notes += [wrap(f"{run.path} diverged: {run.diverged}.", rest="  ") for run in runs if run.diverged]
    if any(run.diverged for run in runs):
        notes.append("`lrplan plan RUN` prints the command that rolls a run back.")
    if states["killed"]:
        notes.append("To resume a killed run from its newest checkpoint, give its command again.")
    summary = f"{counted(len(runs), 'run')}: {counts}."
    return "\n\n".join(filter(None, [summary, table(zip(*columns, strict=True)), "\n".join(notes)]))


def _cells(run: Overview) -> tuple[str, ...]:
    if run.step is None or run.steps is None:
        return run.path, run.state, *[""] * (len(_HEADER) - 2)
    since, is_open = run.seconds_since_log, run.state != "finished"
    return (
        run.path,
        run.state,
        f"{run.step:,}/{run.steps:,}",
        f"{100 * run.step // run.steps}%",
        *("" if loss is None else loss_text(loss) for loss in (run.loss, run.val_loss)),
        f"{run.tokens_per_s:,.0f}" if run.tokens_per_s else "",
        duration_text(run.seconds_left) if run.seconds_left else "",
        f"{duration_text(since)} ago" if since is not None and is_open else "",
        " ".join(map(str, filter(None, (run.host, run.slurm_job or run.pid)))),
    )

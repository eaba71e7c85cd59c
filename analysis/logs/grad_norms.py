"""Measured gradient norms, from a list or from a log, as one for each step."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from lrplan.analysis.logs.columns import ReadOptions, role_of
from lrplan.analysis.logs.curve import LogError, Series
from lrplan.analysis.logs.formats.text import check_size, open_text
from lrplan.analysis.logs.log import NotALogError
from lrplan.analysis.logs.numbers import read_number
from lrplan.analysis.logs.parts import chosen_stage, find_stages
from lrplan.analysis.logs.schedule_fit.samples import Floats
from lrplan.analysis.logs.series import find_other
from lrplan.analysis.logs.sources import find_logs
from lrplan.records.files import user_path


def read_grad_norms(
    source: str, steps: int, step_column: str | None = None, stage: int | None = None
) -> tuple[Floats, str]:
    """The norms for a run of `steps` updates, and a note. A plain list keeps its own length."""
    if listed := _plain_list(user_path(source, may_be_url=True)):
        return np.array(listed), f"The bound uses the {len(listed):,} gradient norms in {source}."
    found: list[Series] = []
    with suppress(NotALogError):
        for stages in map(find_stages, find_logs(source, ReadOptions(step=step_column, stage=stage))):
            # With one stage here, --stage is meant for the log of the losses.
            log = chosen_stage(stages) if len(stages) > 1 else stages[0]
            found += filter(None, [find_other(log, "grad norm")])
    if len(found) != 1:
        raise LogError(
            f"{source} has the gradient norms of {len(found) or 'no'} runs. Give one run's log with a column "
            "such as 'grad_norm', or one number on each line, with at most that name above them."
        )
    series = found[0]
    valid = series.where(np.isfinite(series.values) & (series.values >= 0))
    if not len(valid.steps) or min(valid.steps[-1], steps) - valid.steps[0] < steps / 10:
        raise LogError(
            f"The gradient norms in {source} cover less than a tenth of the run's {steps:,} steps. "
            "Give a longer log, or leave out --grad-norms."
        )
    # The bound adds up squares, so those are what is interpolated and averaged.
    squares = np.interp(np.arange(1, min(valid.steps[-1], steps) + 1), valid.steps, valid.values**2)
    recent = squares[-max(len(squares) // 10, 1) :].mean()
    note = (
        f"The bound uses the gradient norms under {series.column!r} in {source}, from step "
        f"{valid.steps[0]:,} to {len(squares):,}. Later steps get the root mean square of their last tenth."
    )
    if bad := len(series.steps) - len(valid.steps):
        note += f" Left out {bad:,} that are negative or not finite."
    return np.sqrt(np.pad(squares, (0, steps - len(squares)), constant_values=recent)), note


def _plain_list(path: Path) -> list[float]:
    """The numbers of a file that has one on each line, under a heading or none. Empty for any other."""
    norms: list[float] = []
    if not path.is_file() or "tfevents" in path.name:
        return norms
    check_size(path)
    with open_text(path) as file:
        cells = ((number, line.strip('",; \t\n')) for number, line in enumerate(file, 1) if line.strip())
        for index, (number, line) in enumerate(cells):
            try:
                norms.append(read_number(line))
            except ValueError:
                if index:
                    raise LogError(f"{path}: line {number} has {line[:40]!r}, which is no norm.") from None
                if role_of(line) != "grad norm" or set(",;\t|") & set(line):
                    break
    return norms

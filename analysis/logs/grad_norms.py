"""Measured gradient norms, from a list or from a log, as one for each step."""

from pathlib import Path

import numpy as np

from lrplan.analysis.logs.columns import ColumnSelection, is_gradient_norm
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.formats.text import check_size, open_text
from lrplan.analysis.logs.log import NotALogError
from lrplan.analysis.logs.numbers import read_number
from lrplan.analysis.logs.parts import chosen_stage, find_stages
from lrplan.analysis.logs.schedule_fit.samples import Floats
from lrplan.analysis.logs.series import read_series
from lrplan.analysis.logs.sources import find_logs
from lrplan.records.files import user_path


def read_grad_norms(
    source: str, steps: int, step_column: str | None = None, stage: int | None = None
) -> tuple[Floats, str]:
    """The norms for a run of `steps` updates, and a note. A plain list keeps its own length."""
    listed = _plain_list(user_path(source, may_be_url=True))
    whole = " They have one stage, so --stage does not apply to them." * (stage is not None)
    if listed is not None:
        note = f"The bound uses the {len(listed):,} gradient norms in {source}, one for each step."
        return listed, note + whole
    try:
        logs = find_logs(source, ColumnSelection(step=step_column, stage=stage, has_schedule=True))
    except NotALogError:
        raise LogError(
            f"{source} is neither a list of gradient norms nor a log. Give one number on each line, with "
            "at most a name such as grad_norm above them, or a table with the columns step and grad_norm."
        ) from None
    found = [(log, name) for log in logs if (name := next(filter(is_gradient_norm, log.filled()), None))]
    if len(found) != 1:
        cause = f"the gradient norms of {len(found)} runs" if found else "no column such as 'grad_norm'"
        raise LogError(f"{source} has {cause}. Give one run's log, or a file with one norm on each line.")
    log, name = found[0]
    if find_stages(log):
        log, whole = chosen_stage(log), f" They are those of stage {stage}."
    series = read_series(log, name)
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
    return np.sqrt(np.pad(squares, (0, steps - len(squares)), constant_values=recent)), note + whole


def _plain_list(path: Path) -> Floats | None:
    """The numbers of a file that has one on each line, under a heading or none. None for any other source."""
    if not path.is_file() or "tfevents" in path.name:
        return None
    check_size(path)
    norms: list[float] = []
    with open_text(path) as file:
        cells = ((number, line.strip('",; \t\n')) for number, line in enumerate(file, 1) if line.strip())
        for index, (number, line) in enumerate(cells):
            if index == 0 and is_gradient_norm(line) and not set(",;\t|") & set(line):
                continue
            try:
                norms.append(read_number(line))
            except ValueError:
                if index == 0:
                    return None
                raise LogError(
                    f"{path}: line {number} has {line[:40]!r}. Give one norm on each line, such as 0.25."
                ) from None
    return np.array(norms) if norms else None

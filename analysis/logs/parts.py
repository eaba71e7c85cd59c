"""A file may hold several stages of training, or several series under one name. A curve takes one."""

from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs import columns
from lrplan.analysis.logs.columns import listing
from lrplan.analysis.logs.curve import LogError, Series
from lrplan.analysis.logs.log import WORDING, Log
from lrplan.analysis.logs.series import also_needed, cells_by_step, loss_columns

MAX_STAGES = 200  # later rows are not looked at

_Cells = tuple[NDArray[np.int64], Series]  # a series, and the row of each value


class _Stage(NamedTuple):
    rows: range
    planned: float | None
    losses: dict[str, Series]  # in the order of the rows; the fullest first
    lrs: Series | None

    @property
    def main(self) -> Series:
        return next(iter(self.losses.values()))

    def describe(self) -> str:
        name, _, steps, values, *_ = self.main
        return f"steps {steps[0]:,} to {steps[-1]:,}, {name!r} from {values[0]:.4g} to {values[-1]:.4g}"


def chosen_part(log: Log) -> Log:
    """The rows of the series and the stage that the user chose, or of the only one."""
    if log.schedule is None:
        return chosen_stage(_chosen_series(log))
    if log.choice.stage not in (None, 1):
        raise LogError(
            f"{log.source} is a run of lrplan, whose steps never start again, so there is no stage "
            f"{log.choice.stage}. Leave out --stage."
        )
    if log.choice.stage:
        log.note("stage", "The steps of this run never start again, so --stage 1 is the entire run.")
    return log


def _chosen_series(log: Log) -> Log:
    found = _series_label(log)
    if found is None:
        return log
    label, name, codes = found
    column = log.labels[label]
    texts = [text for text, code in column.codes.items() if code in codes]
    names = _differing_words(texts) if label == WORDING else texts
    names = [f"{log.run} - {each}" for each in names] if log.run else names
    wanted = (log.choice.loss or "").rpartition(" - ")[0]
    if wanted not in names:
        by = "told apart by the words before it" if label == WORDING else f"one for each {label!r}"
        raise LogError(
            f"{log.source} has {len(names)} series under {name!r}, {by}: {listing(names)}. Choose one with "
            f"--loss-column, such as {f'{names[0]} - {name}'!r}.{also_needed(log)}"
        )
    others = np.isin(column.values, list(codes - {column.codes[texts[names.index(wanted)]]}))
    keep = np.ones(log.last_row + 1, dtype=bool)
    keep[np.array(column.rows)[others]] = False
    part = log.where(keep)
    part.run = wanted
    part.note("series", f"Took the series {wanted!r}, of {listing(names, most=4)}.")
    return part


def _series_label(log: Log) -> tuple[str, str, set[int]] | None:
    """A column whose values tell apart the losses that share a step, that loss, and those values' codes."""
    names = loss_columns(log) if log.labels else []
    for name in sorted(names, key=lambda name: not columns.is_validation(name))[:1]:
        rows, series = cells_by_step(log, name)
        distinct = len(np.unique(series.steps))
        if distinct > 0.7 * len(rows) or len(np.unique(series.values)) <= distinct:
            continue
        for label, column in log.labels.items():
            if "rank" in columns.words(label) or not column.rows:
                continue
            codes = column.at(rows)
            groups = [series.steps[codes == code] for code in np.unique(codes[~np.isnan(codes)])]
            sizes = np.array([len(np.unique(group)) for group in groups])
            separates = len(groups) > 1 and sizes.sum() >= 0.8 * len(rows)
            side_by_side = np.count_nonzero(np.diff(codes)) > 2 * len(groups)
            # The pieces of a restarted run may have a label too, such as the job's.
            equals = label != WORDING and np.count_nonzero(sizes >= max(0.9 * distinct, 2)) > 1
            if separates and sizes.max() >= distinct / 2 and (side_by_side or equals):
                return label, name, set(codes[~np.isnan(codes)].astype(int).tolist())
    return None


def _differing_words(wordings: list[str]) -> list[str]:
    shared = set.intersection(*(set(wording.split()) for wording in wordings))
    short = [" ".join(word for word in each.split() if word not in shared) or each for each in wordings]
    return short if len(set(short)) == len(short) else wordings


def chosen_stage(log: Log) -> Log:
    stages, number = find_stages(log), log.choice.stage
    if number is not None and not 1 <= number <= max(len(stages), 1):
        count = f"{len(stages)} stages" if stages else "one stage"
        raise LogError(f"{log.source} has {count}, so there is no stage {number}. --stage counts from 1.")
    if not stages:
        return log
    if number is None:
        listed = "; ".join(f"{i}: {stage.describe()}" for i, stage in enumerate(stages[:6], 1))
        raise LogError(
            f"In {log.source}, {stages[0].main.step_column!r} starts again, so the log has "
            f"{len(stages)} stages ({listed}{'; and more' * (len(stages) > 6)}). Choose one with --stage. "
            "If the step counts within an epoch or a job, name the global step with --step-column."
            + also_needed(log)
        )
    keep = np.zeros(log.last_row + 1, dtype=bool)
    keep[stages[number - 1].rows.start : stages[number - 1].rows.stop] = True
    part = log.where(keep)
    others = [f"--stage {i} ({stage.describe()})" for i, stage in enumerate(stages, 1) if i != number]
    part.note("stage", f"Took stage {number} of {len(stages)}. Left out {', '.join(others[:4])}.")
    return part


def find_stages(log: Log) -> list[_Stage]:
    """Empty where there is only one. A stage begins where the steps start again and it is no restart."""
    names = [name for name in log.filled() if log.choice.is_loss(name) and not log.columns[name].fault]
    if not log.in_time_order or not loss_columns(log):
        return []
    losses = {}
    for name in names:
        with suppress(LogError):  # it matters only if this loss is chosen
            losses[name] = cells_by_step(log, name)
    by_row = np.full(log.last_row + 1, np.nan)
    for rows, series in losses.values():
        by_row[rows] = series.steps
    rows = np.flatnonzero(~np.isnan(by_row))
    starts = _starts_again(by_row[rows])
    if not len(starts):
        return []
    edges = [1, *(rows[starts - 1] + 1).tolist(), log.last_row + 1][: MAX_STAGES + 1]
    lrs = None
    with suppress(LogError):
        lrs = next((cells_by_step(log, name, True) for name in log.filled() if log.choice.is_lr(name)), None)
    pieces = [_stage(log, range(start, stop), losses, lrs) for start, stop in pairwise(edges)]
    stages = pieces[:1]
    for piece in pieces[1:]:
        if _is_new_stage(stages[-1], piece):
            stages.append(piece)
        else:
            stages[-1] = _stage(log, range(stages[-1].rows.start, piece.rows.stop), losses, lrs)
    return stages if len(stages) > 1 else []


def _starts_again(steps: NDArray[np.float64]) -> NDArray[np.intp]:
    """Where the steps fall back to their beginning and rise from there."""
    falls = np.flatnonzero(np.diff(steps) < 0) + 1
    changes = np.flatnonzero(np.diff(steps)) + 1
    following = np.append(steps[changes], np.inf)[np.searchsorted(changes, falls, side="right")]
    is_early = steps[falls] <= np.maximum(
        steps[:1], np.minimum(following - steps[falls], steps[falls - 1] / 2)
    )
    return falls[is_early & (following > steps[falls])]


def _stage(log: Log, rows: range, losses: dict[str, _Cells], lrs: _Cells | None) -> _Stage:
    def inside(cells: _Cells) -> Series:
        return cells[1].where((rows.start <= cells[0]) & (cells[0] < rows.stop))

    filled = (each for each in map(inside, losses.values()) if len(each.steps))
    fullest = sorted(filled, key=lambda each: -len(each.steps))
    totals = log.columns.get(columns.PLANNED_STEPS)
    stated = totals.at(np.array(rows)) if totals and totals.rows else np.empty(0)
    planned = next(iter(stated[~np.isnan(stated)][-1:].tolist()), None)
    return _Stage(rows, planned, {each.column: each for each in fullest}, inside(lrs) if lrs else None)


def _is_new_stage(earlier: _Stage, later: _Stage) -> bool:
    """A restart repeats the losses of an unfinished run. Anything else is another stage."""
    shared = next((name for name in earlier.losses if name in later.losses), None)
    if shared is None:
        return earlier.planned != later.planned and len(earlier.main.steps) > 2
    old, new = earlier.losses[shared], later.losses[shared]
    if len(old.steps) < 2:
        return False
    order = np.argsort(old.steps, kind="stable")
    then, last = np.interp(new.steps[0], old.steps[order], old.values[order]), old.values[-1]
    steps = earlier.main.steps
    interval = np.diff(steps[-2:]).max(initial=1) if steps[0] == 0 else 0  # "step 1950/2000" may be the last
    finished = bool(earlier.planned and steps[-1] + interval >= earlier.planned)
    goes_on = new.values[0] < min(0.9 * then, (then + last) / 2) or new.values[0] < 0.7 * min(then, last)
    return bool(goes_on or (finished and new.steps[0] <= old.steps[0]) or _is_another_run(earlier, later))


def _is_another_run(earlier: _Stage, later: _Stage) -> bool:
    """One with other learning rates replaces the earlier unasked only once it has got further."""
    if not (earlier.lrs and later.lrs) or later.main.steps[-1] > earlier.main.steps[-1]:
        return False
    # Reversed, since of an earlier restart's rows the last ones count.
    _, i, j = np.intersect1d(earlier.lrs.steps[::-1], later.lrs.steps, return_indices=True)
    return not np.allclose(earlier.lrs.values[::-1][i], later.lrs.values[j], rtol=0.1, atol=0, equal_nan=True)

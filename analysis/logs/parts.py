"""A file may hold several stages of training, or several series under one name. A curve takes one."""

from contextlib import suppress
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs.columns import PLANNED_STEPS, is_validation, listing, words
from lrplan.analysis.logs.curve import LogError, Series
from lrplan.analysis.logs.log import WORDING, Column, Log
from lrplan.analysis.logs.series import cells_by_step, first_series, loss_columns, lr_columns

MAX_STAGES = 200  # later rows count as one


def chosen_part(log: Log) -> Log:
    """The rows of the series and the stage that the user chose, or of the only one."""
    if log.labels and not log.schedule and (names := loss_columns(log)):
        log = _chosen_series(log, min(names, key=lambda name: not is_validation(name)))
    return chosen_stage(find_stages(log))


def _chosen_series(log: Log, name: str) -> Log:
    """Where a label tells apart the losses that share a step, only the rows with one value of it."""
    rows, cells = cells_by_step(log, name)
    distinct = len(np.unique(cells.steps))
    if distinct > 0.7 * len(rows) or len(np.unique(cells.values)) <= distinct:
        return log
    for label, column in log.labels.items():
        codes = column.at(rows)
        texts = {text: code for text, code in column.codes.items() if code in codes}
        sizes = np.array([len(np.unique(cells.steps[codes == code])) for code in texts.values()])
        separates = len(texts) > 1 and sizes.sum() >= 0.8 * len(rows) and sizes.max() >= distinct / 2
        side_by_side = np.count_nonzero(np.diff(codes)) > 2 * len(texts)
        # The pieces of a restarted run may have a label too, such as the job's.
        equals = label != WORDING and np.count_nonzero(sizes >= max(0.9 * distinct, 2)) > 1
        if separates and (side_by_side or equals) and "rank" not in words(label):
            break
    else:
        return log
    names = _differing_words(list(texts)) if label == WORDING else list(texts)
    names = [f"{log.run} - {each}" for each in names] if log.run else names
    wanted = (log.options.loss or "").rpartition(" - ")[0]
    if wanted not in names:
        raise LogError(
            f"{log.source} has {len(names)} series under {name!r}, one for each {label!r}: {listing(names)}. "
            f"Choose one with --loss-column, such as {f'{names[0]} - {name}'!r}."
        )
    others = [code for each, code in zip(names, texts.values(), strict=True) if each != wanted]
    part = log.where(~np.isin(column.at(np.arange(log.last_row + 1)), others))
    part.run = wanted
    return part


def _differing_words(wordings: list[str]) -> list[str]:
    shared = set.intersection(*(set(wording.split()) for wording in wordings))
    short = [" ".join(word for word in each.split() if word not in shared) or each for each in wordings]
    return short if len(set(short)) == len(short) else wordings


def chosen_stage(stages: list[Log]) -> Log:
    log, number = stages[0], stages[0].options.stage
    if number is not None and not 1 <= number <= len(stages):
        count = f"{len(stages)} stages" if len(stages) > 1 else "one stage"
        raise LogError(f"{log.source} has {count}, so there is no stage {number}. --stage counts from 1.")
    if len(stages) == 1:
        return log
    listed = "; ".join(
        f"{i}: steps {steps[0]:,} to {steps[-1]:,}, {name!r} from {values[0]:.4g} to {values[-1]:.4g}"
        for i, stage in enumerate(stages[:6], 1)
        for name, _, steps, values, *_ in _losses(stage)[:1]
    )
    if number is None:
        raise LogError(
            f"In {log.source}, the step starts again, so the log has {len(stages)} stages ({listed}). Choose "
            "one with --stage. If it counts within an epoch or a job, name another with --step-column."
        )
    stages[number - 1].note("stage", f"Took stage {number} of {len(stages)} ({listed}).")
    return stages[number - 1]


def find_stages(log: Log) -> list[Log]:
    """A stage begins where the steps start again and it is no restart."""
    if log.schedule or not log.in_time_order or not loss_columns(log):
        return [log]
    every, steps = np.arange(log.last_row + 1), np.full(log.last_row + 1, np.nan)
    for name in filter(log.options.is_loss, log.filled()):
        with suppress(LogError):  # it matters only if this loss is chosen
            rows, cells = cells_by_step(log, name)
            steps[rows] = cells.steps
    rows = every[~np.isnan(steps)]
    edges = [*(rows[_starts_again(steps[rows]) - 1] + 1)[: MAX_STAGES - 1], len(every)]

    def between(start: int, stop: int) -> Log:
        return log.where((start <= every) & (every < stop))

    starts = [0]
    for start, stop in pairwise(edges):
        if _is_new_stage(between(starts[-1], start), between(start, stop)):
            starts.append(start)
    return [between(*pair) for pair in pairwise([*starts, len(every)])] if len(starts) > 1 else [log]


def _starts_again(steps: NDArray[np.float64]) -> NDArray[np.intp]:
    """Where the steps fall back to their beginning and rise from there."""
    falls = np.flatnonzero(np.diff(steps) < 0) + 1
    changes = np.flatnonzero(np.diff(steps)) + 1
    following = np.append(steps[changes], np.inf)[np.searchsorted(changes, falls, side="right")]
    is_early = steps[falls] <= np.maximum(
        steps[:1], np.minimum(following - steps[falls], steps[falls - 1] / 2)
    )
    return falls[is_early & (following > steps[falls])]


def _losses(log: Log) -> list[Series]:
    """The fullest first."""
    found = (first_series(log, [name]) for name in filter(log.options.is_loss, log.filled()))
    return sorted((each for each in found if each and len(each.steps)), key=lambda each: -len(each.steps))


def _is_new_stage(earlier: Log, later: Log) -> bool:
    """A restart repeats the losses and learning rates of an unfinished run. Anything else is a stage."""
    before, after = _losses(earlier), _losses(later)
    planned, next_planned = (log.columns.get(PLANNED_STEPS, Column()).values[-1:] for log in (earlier, later))
    old, new = next(((a, b) for a in before for b in after if a.column == b.column), (None, None))
    if not (old and new):
        return bool(before) and planned != next_planned and len(before[0].steps) > 2
    if len(old.steps) < 2:
        return False
    steps, then, last = before[0].steps, np.interp(new.steps[0], old.steps, old.values), old.values[-1]
    interval = steps[-1] - steps[-2] if steps[0] == 0 else 0  # "step 1950/2000" may be the last
    finished = bool(planned and 0 < planned[0] <= steps[-1] + interval)
    goes_on = new.values[0] < min(0.9 * then, (then + last) / 2) or new.values[0] < 0.7 * min(then, last)
    if goes_on or (finished and new.steps[0] <= old.steps[0]):
        return True
    # A run with other learning rates replaces the earlier one unasked only once it has got further.
    one, other = (first_series(log, lr_columns(log)) for log in (earlier, later))
    if not (one and other) or after[0].steps[-1] > steps[-1]:
        return False
    _, i, j = np.intersect1d(one.steps, other.steps, return_indices=True)
    return not np.allclose(one.values[i], other.values[j], rtol=0.1, atol=0, equal_nan=True)

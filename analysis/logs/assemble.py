"""Make a curve from a log: its losses, the learning rate of every step, and the pace of the run."""

import os
from array import array
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from lrplan.analysis.logs import columns
from lrplan.analysis.logs.changes import find_changes, note_missing_losses, with_failure
from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.logs.log import WORDING, Log
from lrplan.analysis.logs.parents import Samples
from lrplan.analysis.logs.saved_schedule import use_saved_schedule
from lrplan.analysis.logs.schedule_fit.fit import ScheduleFit
from lrplan.analysis.logs.schedule_fit.rebuild import GIVE_SCHEDULE, rebuild, unknown_schedule
from lrplan.analysis.logs.schedule_fit.samples import Floats
from lrplan.analysis.logs.series import MAX_STEPS, find_losses, find_lrs, find_other, find_training_losses
from lrplan.analysis.notes import Note
from lrplan.scheduler import Schedule


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What the user knows and the logs may not."""

    loss: str | None = None
    lr: str | os.PathLike[str] | None = None  # a column, or a second file
    step: str | None = None
    warmup: int | None = None
    lrs: ArrayLike | None = None  # of every step; or give `schedule` and `base_lr`
    schedule: Schedule | None = None
    base_lr: float | None = None  # also for a log that has only a multiplier on it
    # Makes the schedule from the steps and the warmup that a log states, where the user left those out.
    complete: Callable[[int | None, int | None], Schedule] | None = None
    shape_given: bool = True  # False if the shape of `schedule` is only the default
    stage: int | None = None
    final: bool = False  # only final losses will be used, so the notes speak of those


def choose_columns(log: Log) -> Samples:
    _count_finished_updates(log)
    losses = find_losses(log)
    lrs = find_lrs(log) if log.schedule is None else None
    if lrs and lrs.undone:
        losses = losses.where(losses.steps <= max(lrs.steps[-1], losses.steps[1]))
    if losses.repeated or (lrs and lrs.repeated):
        log.note(
            "restart", "Some steps are logged more than once, as after a restart. Kept one row for each."
        )
    if losses.undone or (lrs and lrs.undone):
        last = losses.steps[-1]
        log.note("restart", f"The last restart has reached step {last:,}. Left out older rows past it.")
    counted = log.columns[losses.step_column].values
    if losses.step_column in columns.ROW_COUNTERS and np.array_equal(counted, np.arange(len(counted))):
        log.note(
            "row_counter",
            f"{losses.step_column!r} goes up by one with each row. If the trainer did not log every update "
            "once, it is not the training step: name that with --step-column.",
        )
    losses = losses if log.schedule else with_failure(log, losses)
    if lrs:
        note_missing_losses(log, losses, lrs)
    return Samples(log, losses, lrs)


def _count_finished_updates(log: Log) -> None:
    """Lightning's loggers write 49, 99, 149 for the rows after 50, 100 and 150 updates."""
    if "step" not in log.columns or "epoch" not in log.columns or WORDING in log.labels:
        return
    column = log.columns["step"]
    steps = np.array(column.values)
    if "iter" in log.columns and "total_tokens" in log.columns:
        log.note("row_counter", "In litgpt's tables a step is a micro-batch. Its printed log counts updates.")
    distinct = np.unique(steps[np.isfinite(steps)])
    if len(distinct) >= 5 and np.mean(distinct % 5 == 4) > 0.7:
        column.values = array("d", (steps + 1).tobytes())
        log.lr_offset = 1 if log.lr_offset is None else log.lr_offset


def make_curve(samples: Samples, options: ReadOptions, parent: LossCurve | None, alone: bool) -> LossCurve:
    """`parent` is the curve with which this one begins, where the log starts at its branch step."""
    log, losses = samples.log, samples.losses
    given = _given_lrs(samples, options, alone)
    lrs, lr_fit = _rebuilt_lrs(samples, options, parent) if given is None else (given, None)
    if not lrs.any():
        raise LogError(f"Every learning rate of {log.source} is 0. Name another column with --lr-column.")
    if losses.steps[-1] > len(lrs):
        if losses.steps[1] > len(lrs):
            raise LogError(
                f"The learning rates of {log.source} end at step {len(lrs):,}, before its losses begin."
            )
        log.note("cut_off", f"Left out the losses after step {len(lrs):,}, where the learning rates end.")
        losses = losses.where(losses.steps <= len(lrs))
    steps, values = losses.steps, losses.values
    if parent and log.parent and parent.column == losses.column:
        shared = (parent.steps <= log.parent.step) & (parent.steps < steps[0])
        steps, values = np.append(parent.steps[shared], steps), np.append(parent.losses[shared], values)
    final = find_other(log, columns.is_final_loss) if log.choice.loss is None else None
    finished = final is not None and len(final.steps) > 0 and final.steps[-1] >= steps[-1]
    changes = find_changes(log, losses, lrs, parent)
    # The pace of the run is that of its last batch size.
    since = max(
        (change.step for change in changes if {"batch_size", "seq_len"} & set(change.keys)), default=0
    )
    counted = _per_step(log, columns.is_token_count, since)
    if since and counted:
        log.facts = replace(log.facts, tokens_per_step=counted)
    log.add_facts(tokens_per_step=counted, seconds_per_step=_seconds_per_step(log, since))
    curve = LossCurve(
        **vars(log.facts),
        lrs=lrs,
        steps=steps,
        losses=values,
        name=log.name,
        column=losses.column,
        unit=log.unit,
        changes=changes,
        on_own_data=log.on_own_data,
        source=log.source,
        training=find_training_losses(log) if columns.is_validation(losses.column) else None,
        grad_norms=find_other(log, columns.is_gradient_norm),
        parent=log.parent,
        lr_fit=lr_fit,
        final_loss=float(final.values[-1]) if final and finished else None,
        schedule=log.schedule,
        base_lr=log.peak_lr if log.schedule else options.base_lr if samples.has_factors else None,
        planned_final=log.planned_floor / float(lrs.max()) if log.planned_floor else log.planned_final,
        planned_steps=log.planned_steps if (log.planned_steps or 0) <= MAX_STEPS else None,
    )
    if changes and not curve.stated_changes:
        log.note(
            "change",
            f"A forecast rests only on the losses after step {curve.fit_after:,}."
            if curve.fit_after
            else "Too few losses follow that change, so a forecast rests on earlier ones and may be far off.",
        )
    return replace(curve, notes=_notes(samples, of_final_loss=options.final and finished))


def _notes(samples: Samples, of_final_loss: bool) -> tuple[Note, ...]:
    taken, moot = f"the loss from {samples.losses.column!r}", set()
    if of_final_loss:
        taken, moot = "the final loss on the full validation split", {"training_loss", "mixed_losses"}
    if samples.lrs:
        taken += f", the learning rate from {samples.lrs.column!r}"
    first = Note("columns", f"Took {taken} and the step from {samples.losses.step_column!r}.")
    return first, *(note for note in samples.log.notes if note.kind not in moot)


def _given_lrs(samples: Samples, options: ReadOptions, alone: bool) -> Floats | None:
    """Those of a stored schedule, or of the user's if it is that of this log."""
    log, schedule, last = samples.log, options.schedule, samples.losses.steps[-1]
    if options.base_lr is None:
        use_saved_schedule(samples)
    if log.schedule is not None and log.peak_lr is not None:
        return log.peak_lr * log.schedule.factors()
    if options.complete:
        try:
            schedule = options.complete(log.planned_steps, log.warmup)
        except ValueError:
            if samples.lrs is None:
                raise
    if schedule is None and options.lrs is None:
        return None
    lrs = options.base_lr * schedule.factors() if schedule and options.base_lr else np.asarray(options.lrs)
    # Among several logs, one whose own LRs differ from the given ones keeps its own.
    insisted = alone and not options.complete and (options.shape_given or not samples.has_factors)
    if not insisted and not samples.agrees(lrs):
        if samples.has_factors:
            log.planned_steps = log.planned_steps or len(lrs)
        return None
    if last > len(lrs):
        raise LogError(
            f"{log.source} goes on to step {last:,}, but the schedule that was given has only "
            f"{len(lrs):,} steps. Give the length that the run was planned for."
        )
    if schedule and options.base_lr:
        log.schedule, log.peak_lr = schedule, options.base_lr
        log.note("schedule", f"The flags give the schedule: {schedule.describe(log.peak_lr).rstrip('.')}.")
    else:
        log.note("schedule", "Used the given learning rates, not the logged ones.")
    if not samples.agrees(lrs):
        log.note("schedule", "The logged learning rates differ from the given ones. Check the schedule.")
    elif samples.lrs is None and log.planned_steps and abs(log.planned_steps - len(lrs)) > 1:
        log.note("schedule", f"The log states {log.planned_steps:,} steps, not {len(lrs):,}. Check --steps.")
    return lrs


def _rebuilt_lrs(
    samples: Samples, options: ReadOptions, parent: LossCurve | None
) -> tuple[Floats, ScheduleFit | None]:
    log = samples.log
    if samples.lrs is None:
        fix = f"Name their column, or a second file that has them, with --lr-column, or {GIVE_SCHEDULE}"
        raise unknown_schedule(log, f"holds no learning rates. {log.describe_columns()} {fix}.")
    if samples.has_factors and options.base_lr is None:
        raise LogError(
            f"{log.source} has {samples.lrs.column!r}, which is a multiplier on the base learning rate. "
            "Give that learning rate with --lr."
        )
    scale = options.base_lr if options.base_lr and samples.has_factors else 1.0
    before = None
    if parent and log.parent:
        if log.parent.step > len(parent.lrs):
            raise LogError(
                f"{log.source} branched from its parent at step {log.parent.step:,}, but the log of "
                f"{parent.name!r} ends at step {len(parent.lrs):,}. Give its complete log, or leave it out."
            )
        before = parent.lrs[: log.parent.step] / scale
    last = int(max(samples.losses.steps[-1], samples.lrs.steps[-1]))
    if samples.lrs.steps[0] == 0 and samples.lrs.steps[-1] == last and last % 10 == 9:
        last += 1  # rows 0 to 999 are 1,000 updates
    last = max(last, log.last_step or 0)
    if log.planned_floor and samples.has_factors:
        log.planned_final, log.planned_floor = log.planned_floor / scale, None
    filled, notes = rebuild(log, samples.lrs, samples.losses.steps, last, options.warmup, before)
    log.notes += [Note("schedule" if i else "routine", text) for i, text in enumerate(notes)]
    return scale * filled.lrs, filled.ending.scaled(scale) if filled.ending else None


def _seconds_per_step(log: Log, since: int) -> float | None:
    durations = find_other(log, lambda name: name == columns.STEP_SECONDS)
    if durations:
        valid = (durations.values > 0) & (durations.values < 1e6) & (durations.steps >= since)
        if valid.any():
            return float(np.median(durations.values[valid]))
    seconds = _per_step(log, columns.is_clock, since)
    first = next((log.columns[name].values[:1] for name in log.filled() if columns.is_clock(name)), None)
    return seconds / 1000 if seconds and first and first[0] > 1e11 else seconds  # milliseconds since 1970


def _per_step(log: Log, fits: Callable[[str], bool], since: int) -> float | None:
    """The usual growth of a running total in one step. The median ignores restarts and queues."""
    total = find_other(log, fits)
    total = total.where(total.steps >= since) if total else None
    if total is None or len(total.steps) < 2:
        return None
    thin = slice(None, None, max(len(total.steps) // 50, 1))  # long spans include the evaluations
    with np.errstate(invalid="ignore"):
        growth = np.diff(total.values[thin]) / np.diff(total.steps[thin])
    growth = growth[np.isfinite(growth)]
    return float(np.median(growth)) if len(growth) and (growth > 0).mean() > 0.8 else None

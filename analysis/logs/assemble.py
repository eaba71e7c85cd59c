"""Make a curve from a log: its losses, the learning rate of every step, and the pace of the run."""

from array import array
from dataclasses import replace

import numpy as np

from lrplan.analysis.logs import columns
from lrplan.analysis.logs.changes import find_changes, with_failure
from lrplan.analysis.logs.curve import Change, LogError, LossCurve
from lrplan.analysis.logs.log import WORDING, Log
from lrplan.analysis.logs.saved_schedule import saved_run
from lrplan.analysis.logs.schedule_fit.rebuild import rebuild
from lrplan.analysis.logs.schedule_fit.samples import Floats, rounding_error
from lrplan.analysis.logs.series import MAX_STEPS, find_losses, find_lrs, find_other, find_training_losses
from lrplan.analysis.logs.stated import GIVE_ACCUMULATION
from lrplan.analysis.notes import Note


def choose_columns(log: Log) -> None:
    """Set the log's `losses`, `training` and `lrs`."""
    _count_finished_updates(log)
    losses, lrs = find_losses(log), None if log.schedule else find_lrs(log)
    if lrs and lrs.undone:
        losses = losses.where(losses.steps <= max(lrs.steps[-1], losses.steps[1]))
    if losses.repeated or (lrs and lrs.repeated):
        log.note("restart", f"Kept only the newest rows after a restart, up to step {losses.steps[-1]:,}.")
    counted = log.columns[losses.step_column].values
    if losses.step_column in columns.ROW_COUNTERS and np.array_equal(counted, np.arange(len(counted))):
        fix = "If it is not the training step, name that with --step-column."
        log.note("row_counter", f"{losses.step_column!r} goes up by one with each row. {fix}")
    log.training = find_training_losses(log) if columns.is_validation(losses.column) else None
    log.lrs = lrs
    log.losses = losses if log.schedule else with_failure(log, losses)


def _count_finished_updates(log: Log) -> None:
    """Lightning's loggers write 49, 99, 149 for the rows after 50, 100 and 150 updates."""
    if "step" not in log.columns or "epoch" not in log.columns or WORDING in log.labels:
        return
    steps = np.array(log.columns["step"].values)
    distinct = np.unique(steps[np.isfinite(steps)])
    if len(distinct) >= 5 and np.mean(distinct % 5 == 4) > 0.7:
        log.columns["step"].values = array("d", (steps + 1).tobytes())
        log.lr_offset = 1 if log.lr_offset is None else log.lr_offset


def make_curve(log: Log, parent: LossCurve | None, alone: bool) -> LossCurve:
    """`parent` is the curve with which this one begins, where the log starts at its branch step."""
    losses, given = log.losses, _given_lrs(log, alone)
    lrs, lr_fit = rebuild(log, parent) if given is None else (given, None)
    if losses.steps[1] > len(lrs) or not lrs.any():
        raise LogError(f"{log.source} has no learning rates for its losses. Name others with --lr-column.")
    if losses.steps[-1] > len(lrs):
        log.note("cut_off", f"Left out the losses after step {len(lrs):,}, where the learning rates end.")
        losses = losses.where(losses.steps <= len(lrs))
    steps, values = losses.steps, losses.values
    if parent and log.parent and parent.column == losses.column:
        shared = (parent.steps <= log.parent.step) & (parent.steps < steps[0])
        steps, values = np.append(parent.steps[shared], steps), np.append(parent.losses[shared], values)
    final = find_other(log, "final loss") if log.options.loss is None else None
    final_loss = float(final.values[-1]) if final and final.steps.max(initial=-1) >= steps[-1] else None
    changes = find_changes(log, losses, lrs, parent)
    _add_pace(log, changes)
    return LossCurve(
        **vars(log.facts),
        lrs=lrs,
        steps=steps,
        losses=values,
        name=log.name,
        column=losses.column,
        notes=_notes(log, of_final_loss=log.options.final and final_loss is not None),
        unit=log.unit,
        changes=changes,
        on_own_data=log.on_own_data,
        source=log.source,
        training=log.training,
        grad_norms=find_other(log, "grad norm"),
        parent=log.parent,
        lr_fit=lr_fit,
        final_loss=final_loss,
        schedule=log.schedule,
        base_lr=log.peak_lr if log.schedule else log.options.base_lr if log.has_factors else None,
        planned_final=log.floor.value / float(lrs.max()) + log.floor.factor if log.floor else None,
        planned_steps=log.planned_steps if (log.planned_steps or 0) <= MAX_STEPS else None,
    )


def _notes(log: Log, of_final_loss: bool) -> tuple[Note, ...]:
    taken, moot = f"the loss from {log.losses.column!r}", None
    if of_final_loss:
        taken, moot = "the final loss on the full validation split", "training_loss"
    if log.lrs:
        taken += f", the learning rate from {log.lrs.column!r}"
    first = Note("columns", f"Took {taken} and the step from {log.losses.step_column!r}.")
    return first, *(note for note in log.notes if note.kind != moot)


def _given_lrs(log: Log, alone: bool) -> Floats | None:
    """Those of a stored schedule, or of the user's if it is that of this log."""
    options, last = log.options, log.losses.steps[-1]
    if not (log.schedule or options.base_lr) and (saved := saved_run(log.source)):
        log.add_facts(weight_decay=saved.weight_decay)
        if last <= saved.schedule.steps and _agrees(log, saved.base_lr * saved.schedule.factors()):
            log.schedule, log.peak_lr = saved.schedule, saved.base_lr
            log.note("routine", f"The schedule is the one saved in {saved.folder}.")
        else:
            log.note("schedule", f"The log does not follow the schedule saved in {saved.folder}.")
    if log.schedule and log.peak_lr:
        return log.peak_lr * log.schedule.factors()
    try:
        schedule = options.schedule(log.planned_steps, log.warmup) if options.schedule else None
    except ValueError:
        if log.lrs is None or options.overrides:
            raise
        return None
    lrs = options.base_lr * schedule.factors() if schedule and options.base_lr else options.lrs
    if lrs is None:
        return None if log.lrs or options.needs_lrs else np.ones(last)
    if not (agrees := _agrees(log, lrs)) and not (alone and options.overrides):
        log.planned_steps = log.planned_steps or (len(lrs) if log.has_factors else None)
        return None
    is_other_length = log.lrs is None and abs((log.planned_steps or len(lrs)) - len(lrs)) > 1
    if last > len(lrs) or (is_other_length and log.by_progress):
        raise LogError(
            f"{log.source} goes on to step {max(last, log.planned_steps or 0):,}, but the schedule that was "
            f"given has {len(lrs):,} steps. Give the length that the run was planned for. {GIVE_ACCUMULATION}"
        )
    if schedule and options.base_lr:
        log.schedule, log.peak_lr = schedule, options.base_lr
        log.note("flags", f"The flags give the schedule: {schedule.describe(log.peak_lr).rstrip('.')}.")
    if not agrees:
        log.note("schedule", "Used the given learning rates, though the logged ones differ from them.")
    elif is_other_length:
        log.note("schedule", f"The log states {log.planned_steps:,} steps, not {len(lrs):,}. Check --steps.")
    return np.asarray(lrs)


def _agrees(log: Log, lrs: Floats) -> bool:
    """Whether the logged learning rates, if any, are these, within 5% of the peak or their rounding."""
    if log.lrs is None:
        return True
    steps, values = log.lrs.steps, log.lrs.values
    lrs = lrs / lrs.max() if log.has_factors else lrs
    # A row may hold this update's or the next one's, and Lightning's count falls behind at a resume.
    errors = [abs(lrs[(steps + shift).clip(0, len(lrs) - 1)] - values) for shift in (-1, 0, 1)]
    return bool((np.min(errors, axis=0) <= np.maximum(rounding_error(values), 0.05 * lrs.max())).all())


def _add_pace(log: Log, changes: tuple[Change, ...]) -> None:
    """The tokens and the seconds of one update, at the last batch size."""
    since = max((each.step for each in changes if {"batch_size", "seq_len"} & set(each.keys)), default=0)
    tokens, seconds = _per_step(log, "tokens", since), _per_step(log, "clock", since)
    if durations := find_other(log, "step seconds"):
        valid = durations.values[
            (durations.values > 0) & (durations.values < 1e6) & (durations.steps >= since)
        ]
        seconds = log.accumulation * float(np.median(valid)) if len(valid) else seconds
    if since and tokens:
        log.facts = replace(log.facts, tokens_per_step=tokens)
    log.add_facts(tokens_per_step=tokens, seconds_per_step=seconds)


def _per_step(log: Log, role: columns.Role, since: int) -> float | None:
    """The usual growth of a running total in one step. The median ignores restarts and queues."""
    total = find_other(log, role)
    total = total.where(total.steps >= since) if total else None
    if total is None or len(total.steps) < 2:
        return None
    unit = 1000 if role == "clock" and total.values[0] > 1e11 else 1  # milliseconds since 1970
    thin = slice(None, None, max(len(total.steps) // 50, 1))  # long spans include the evaluations
    with np.errstate(invalid="ignore"):
        growth = np.diff(total.values[thin]) / np.diff(total.steps[thin])
    growth = growth[np.isfinite(growth)]
    return float(np.median(growth)) / unit if len(growth) and (growth > 0).mean() > 0.8 else None

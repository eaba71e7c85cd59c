"""Make a curve from a log: its losses, the learning rate of every step, and the pace of the run."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lrplan.analysis.logs import columns
from lrplan.analysis.logs.curve import LogError, LossCurve, Series
from lrplan.analysis.logs.log import Log
from lrplan.analysis.logs.parents import Samples
from lrplan.analysis.logs.schedule_fit.fit import Fit
from lrplan.analysis.logs.schedule_fit.rebuild import GIVE_SCHEDULE, UnknownScheduleError, rebuild
from lrplan.analysis.logs.schedule_fit.samples import Floats, roundest, rounding_error
from lrplan.analysis.logs.series import (
    MAX_STEPS,
    find_losses,
    find_lrs,
    find_other,
    find_training_losses,
)
from lrplan.analysis.notes import Note, texts
from lrplan.scheduler import Schedule


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What the user knows and the logs may not."""

    warmup: int | None = None
    lrs: ArrayLike | None = None  # of every step; or give `schedule` and `base_lr`
    schedule: Schedule | None = None
    base_lr: float | None = None
    final: bool = False  # only final losses will be used, so the notes speak of those


def choose_columns(log: Log) -> Samples:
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
    if losses.step_column in columns.ROW_COUNTERS and _counts_rows(log, losses.step_column):
        log.note(
            "row_counter",
            f"{losses.step_column!r} goes up by one with each row. If the trainer did not log every update "
            "once, it is not the training step: name that with --step-column.",
        )
    return Samples(log, losses, lrs)


def _counts_rows(log: Log, name: str) -> bool:
    steps = np.array(log.columns[name].values)
    return bool(steps[0] == 0 and (np.diff(steps) == 1).all())


def make_curve(samples: Samples, options: ReadOptions, parent: LossCurve | None) -> LossCurve:
    """`parent` is the curve with which this one begins, where the log starts at its branch step."""
    log, losses = samples.log, samples.losses
    lrs, lr_fit = _every_lr(samples, options, parent)
    if not lrs.any():
        raise LogError(f"Every learning rate of {log.source} is 0. Name another column with --lr-column.")
    if losses.steps[-1] > len(lrs):
        if losses.steps[1] > len(lrs):
            raise LogError(f"The LRs of {log.source} end at step {len(lrs):,}, before its losses begin.")
        log.note("cut_off", f"Left out the losses after step {len(lrs):,}, where the logged LRs end.")
        losses = losses.where(losses.steps <= len(lrs))
    steps, values = losses.steps, losses.values
    if parent and log.parent and parent.column == losses.column:
        shared = (parent.steps <= log.parent.step) & (parent.steps < steps[0])
        steps, values = np.append(parent.steps[shared], steps), np.append(parent.losses[shared], values)
    final = find_other(log, columns.is_final_loss) if log.choice.loss is None else None
    finished = final is not None and len(final.steps) > 0 and final.steps[-1] >= steps[-1]
    return LossCurve(
        lrs=lrs,
        steps=steps,
        losses=values,
        name=log.name,
        column=losses.column,
        notes=_notes(samples, of_final_loss=options.final and finished),
        seconds_per_step=log.seconds_per_step or _seconds_per_step(log),
        tokens_per_step=log.tokens_per_step or _per_step(log, columns.is_token_count),
        parameters=log.parameters,
        setup=log.setup,
        source=log.source,
        skipped=texts(note for note in log.notes if note.kind == "skipped"),
        weight_decay=log.weight_decay,
        training=find_training_losses(log) if columns.is_validation(losses.column) else None,
        grad_norms=find_other(log, columns.is_gradient_norm),
        parent=log.parent,
        lr_fit=lr_fit,
        final_loss=float(final.values[-1]) if final and finished else None,
        schedule=log.schedule,
        base_lr=log.peak_lr if log.schedule else None,
        planned_steps=log.planned_steps if (log.planned_steps or 0) <= MAX_STEPS else None,
    )


def _notes(samples: Samples, of_final_loss: bool) -> tuple[str, ...]:
    taken, moot = f"the loss from {samples.losses.column!r}", set()
    if of_final_loss:
        taken, moot = "the final loss on the full validation split", {"training_loss", "mixed_losses"}
    if samples.lrs:
        taken += f", the learning rate from {samples.lrs.column!r}"
    first = Note("columns", f"Took {taken} and the step from {samples.losses.step_column!r}.")
    return texts([first, *(note for note in samples.log.notes if note.kind not in moot)])


def _every_lr(samples: Samples, options: ReadOptions, parent: LossCurve | None) -> tuple[Floats, Fit | None]:
    log = samples.log
    if log.schedule is not None and log.peak_lr is not None:
        return log.peak_lr * log.schedule.factors(), None
    if options.lrs is not None:
        return _given_lrs(samples, options), None
    if samples.lrs is None:
        raise UnknownScheduleError(
            f"{log.source} holds no learning rates. {log.describe_columns()} Name their column, or a second "
            f"file that has them, with --lr-column, or {GIVE_SCHEDULE}."
        )
    before = None
    if parent and log.parent:
        if log.parent.step > len(parent.lrs):
            raise LogError(
                f"{log.source} left its parent at step {log.parent.step:,}, but the log of {parent.name!r} "
                f"ends at step {len(parent.lrs):,}. Give the parent's complete log, or leave it out."
            )
        before = parent.lrs[: log.parent.step]
    last = _last_step(samples, samples.lrs)
    filled, notes = rebuild(log, samples.lrs, samples.losses.steps, last, options.warmup, before)
    log.notes += [Note("schedule", text) for text in notes]
    return filled.lrs, filled.ending


def _last_step(samples: Samples, lrs: Series) -> int:
    last = int(max(samples.losses.steps[-1], lrs.steps[-1]))
    if lrs.steps[0] == 0 and lrs.steps[-1] == last:  # rows 0 to 999 are 1,000 updates
        last = roundest(last, last + 1) if last % 10 == 9 else last
    return max(last, samples.log.last_step or 0)


def _given_lrs(samples: Samples, options: ReadOptions) -> Floats:
    log, last, lrs = samples.log, samples.losses.steps[-1], np.asarray(options.lrs)
    if last > len(lrs):
        raise LogError(
            f"{log.source} goes on to step {last:,}, but the schedule that was given has only "
            f"{len(lrs):,} steps. Give the length that the run was planned for."
        )
    log.note("schedule", "The learning rates are those that were given, not the log's.")
    if not agrees(samples, lrs):
        log.note("schedule", "The learning rates in the log differ from them. Check the schedule.")
    if options.schedule and options.base_lr:
        log.schedule, log.peak_lr = options.schedule, options.base_lr
        log.note(
            "schedule", f"The flags give the schedule: {log.schedule.describe(log.peak_lr).rstrip('.')}."
        )
    return lrs


def agrees(samples: Samples, lrs: Floats) -> bool:
    """Whether the logged learning rates, if there are any, are the given ones within 5% or their rounding."""
    if samples.lrs is None:
        return True
    steps, values = samples.lrs.steps, samples.lrs.values
    errors = [abs(lrs[(steps - offset).clip(0, len(lrs) - 1)] - values) for offset in (0, 1)]
    return bool((np.minimum(*errors) <= np.maximum(rounding_error(values), 0.05 * lrs.max())).all())


def _seconds_per_step(log: Log) -> float | None:
    durations = find_other(log, lambda name: name == columns.STEP_SECONDS)
    if durations and (durations.values > 0).any():
        return float(np.median(durations.values[durations.values > 0]))
    seconds = _per_step(log, columns.is_clock)
    first = next((log.columns[name].values[:1] for name in log.filled() if columns.is_clock(name)), None)
    return seconds / 1000 if seconds and first and first[0] > 1e11 else seconds  # milliseconds since 1970


def _per_step(log: Log, fits: Callable[[str], bool]) -> float | None:
    """The usual growth of a running total in one step. The median ignores restarts and queues."""
    total = find_other(log, fits)
    if total is None or len(total.steps) < 2:
        return None
    thin = slice(None, None, max(len(total.steps) // 50, 1))  # long spans include the evaluations
    with np.errstate(invalid="ignore"):
        growth = np.diff(total.values[thin]) / np.diff(total.steps[thin])
    growth = growth[np.isfinite(growth)]
    return float(np.median(growth)) if len(growth) and (growth > 0).mean() > 0.8 else None

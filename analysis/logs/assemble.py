"""Make a curve from a log: its losses, the rate of every step, and the pace of the run."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lrplan.analysis.logs import columns
from lrplan.analysis.logs.curve import LogError, LossCurve, Series
from lrplan.analysis.logs.log import Log
from lrplan.analysis.logs.parents import Link, Samples
from lrplan.analysis.logs.schedule_fit.corners import Floats, roundest
from lrplan.analysis.logs.schedule_fit.rebuild import GIVE_SCHEDULE, UnknownScheduleError, rebuild
from lrplan.analysis.logs.series import (
    MAX_STEPS,
    TOOK_TRAINING,
    find_losses,
    find_lrs,
    find_other,
    find_training_losses,
)

MIXED_LOSSES = "Other logs give a validation loss, which this loss may not compare with."


def choose_columns(log: Log) -> Samples:
    losses, notes = find_losses(log)
    rates = find_lrs(log) if log.schedule is None else None
    taken = f"Took the loss from {losses.column!r}"
    if rates:
        taken += f", the rate from {rates.column!r}"
    notes = [f"{taken} and the step from {losses.step_column!r}.", *notes, *log.notes]
    if rates and rates.undone:
        losses = losses.where(losses.steps <= max(rates.steps[-1], losses.steps[1]))
    if losses.repeated or (rates and rates.repeated):
        notes.append("Some steps are logged more than once, as after a restart. Kept one row for each.")
    if losses.undone or (rates and rates.undone):
        notes.append(f"The last restart has reached step {losses.steps[-1]:,}. Left out older rows past it.")
    if losses.step_column in columns.ROW_COUNTERS and _counts_rows(log, losses.step_column):
        notes.append(
            f"{losses.step_column!r} goes up by one with each row. If the trainer did not log every update "
            "once, it is not the training step: name that with --step-column."
        )
    return Samples(log, losses, rates, notes)


def _counts_rows(log: Log, name: str) -> bool:
    steps = np.array(log.columns[name].values)
    return bool(steps[0] == 0 and (np.diff(steps) == 1).all())


def make_curve(
    samples: Samples, warmup: int | None, lrs: Floats | None, parent: tuple[LossCurve, Link] | None
) -> LossCurve:
    log, losses = samples.log, samples.losses
    rates, notes = _rates(samples, warmup, lrs, parent)
    if not rates.any():
        raise LogError(f"Every rate of {log.source} is 0. Name another column with --lr-column.")
    if losses.steps[-1] > len(rates):
        if losses.steps[1] > len(rates):
            raise LogError(f"The rates of {log.source} end at step {len(rates):,}, before its losses begin.")
        notes.append(f"Left out the losses after step {len(rates):,}, where the logged rates end.")
        losses = losses.where(losses.steps <= len(rates))
    steps, values = losses.steps, losses.values
    if parent and parent[0].column == losses.column:
        curve, link = parent
        shared = (curve.steps <= link.step) & (curve.steps < steps[0])
        steps, values = np.append(curve.steps[shared], steps), np.append(curve.losses[shared], values)
    final = find_other(log, columns.is_final_loss) if log.choice.loss is None else None
    finished = final is not None and len(final.steps) > 0 and final.steps[-1] >= steps[-1]
    return LossCurve(
        lrs=rates,
        steps=steps,
        losses=values,
        name=log.name,
        column=losses.column,
        notes=(*samples.notes, *notes),
        seconds_per_step=log.seconds_per_step or _seconds_per_step(log),
        tokens_per_step=log.tokens_per_step or _per_step(log, columns.is_token_count),
        parameters=log.parameters,
        setup=log.setup,
        source=log.source,
        weight_decay=log.weight_decay,
        training=find_training_losses(log) if columns.is_validation(losses.column) else None,
        final_loss=float(final.values[-1]) if final and finished else None,
        schedule=log.schedule,
        base_lr=log.peak_lr if log.schedule else None,
        planned_steps=log.planned_steps if (log.planned_steps or 0) <= MAX_STEPS else None,
    )


def for_final_loss(curve: LossCurve) -> LossCurve:
    """The curve with the notes for a reader who takes only its `final_loss`, if it has one."""
    if curve.final_loss is None:
        return curve
    taken = f"the loss from {curve.column!r}", "the final loss on the whole validation split"
    notes = [
        note.replace(*taken) for note in curve.notes if not note.startswith((TOOK_TRAINING, MIXED_LOSSES))
    ]
    return replace(curve, notes=tuple(notes))


def _rates(
    samples: Samples, warmup: int | None, lrs: Floats | None, parent: tuple[LossCurve, Link] | None
) -> tuple[Floats, list[str]]:
    log = samples.log
    if log.schedule is not None and log.peak_lr is not None:
        return log.peak_lr * log.schedule.factors(), []
    if lrs is not None:
        return _given_rates(samples, lrs)
    if samples.rates is None:
        raise UnknownScheduleError(
            f"{log.source} holds no learning rates. {log.describe_columns()} Name their column, or a second "
            f"file that has them, with --lr-column, or {GIVE_SCHEDULE}."
        )
    last_step = _last_step(samples, samples.rates)
    if parent is None:
        return rebuild(log, samples.rates, last_step, warmup)
    curve, link = parent
    if link.step > len(curve.lrs):
        raise LogError(
            f"{log.source} left its parent at step {link.step:,}, but the log of {curve.name!r} ends at "
            f"step {len(curve.lrs):,}. Give the parent's whole log, or leave it out."
        )
    rates, notes = rebuild(log, samples.rates, last_step, warmup, before=curve.lrs[: link.step])
    return rates, [link.note, *notes]


def _last_step(samples: Samples, rates: Series) -> int:
    last = int(max(samples.losses.steps[-1], rates.steps[-1]))
    if rates.steps[0] == 0 and rates.steps[-1] == last:  # rows 0 to 999 are 1,000 updates
        last = roundest(last, last + 1) if last % 10 == 9 else last
    return max(last, samples.log.last_step or 0)


def _given_rates(samples: Samples, lrs: Floats) -> tuple[Floats, list[str]]:
    last = samples.losses.steps[-1]
    if last > len(lrs):
        raise LogError(
            f"{samples.log.source} goes on to step {last:,}, but the schedule that was given has only "
            f"{len(lrs):,} steps. Give the length that the run was planned for."
        )
    notes = ["The rates are those that were given, not the log's."]
    if not agrees(samples, lrs):
        notes.append("The rates in the log differ from them. Check the schedule.")
    return lrs, notes


def agrees(samples: Samples, lrs: Floats) -> bool:
    """Whether the logged rates, if there are any, are the given ones within 5% of the peak."""
    if samples.rates is None:
        return True
    steps, values = samples.rates.steps, samples.rates.values
    errors = [abs(lrs[(steps - offset).clip(0, len(lrs) - 1)] - values) for offset in (0, 1)]
    return bool(np.minimum(*errors).max() <= 0.05 * lrs.max())


def _seconds_per_step(log: Log) -> float | None:
    durations = find_other(log, lambda name: name == columns.STEP_SECONDS)
    if durations and (durations.values > 0).any():
        return float(np.median(durations.values[durations.values > 0]))
    seconds = _per_step(log, columns.is_clock)
    first = next((log.columns[name].values[:1] for name in log.filled() if columns.is_clock(name)), None)
    return seconds / 1000 if seconds and first and first[0] > 1e11 else seconds  # milliseconds since 1970


def _per_step(log: Log, fits: Callable[[str], bool]) -> float | None:
    """The usual growth of a running total in one step. The median passes over restarts and queues."""
    total = find_other(log, fits)
    if total is None or len(total.steps) < 2:
        return None
    thin = slice(None, None, max(len(total.steps) // 50, 1))  # long spans include the evaluations
    with np.errstate(invalid="ignore"):
        growth = np.diff(total.values[thin]) / np.diff(total.steps[thin])
    growth = growth[np.isfinite(growth)]
    return float(np.median(growth)) if len(growth) and (growth > 0).mean() > 0.8 else None

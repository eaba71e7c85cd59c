"""Rebuild the learning rate of every step from the samples in a log, and say what was rebuilt."""

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.log import Log
from lrplan.analysis.logs.schedule_fit.corners import Floats, extrapolate, fill
from lrplan.analysis.logs.schedule_fit.rounding import rounding_unit, without_false_plateaus
from lrplan.analysis.logs.series import Series

Steps = NDArray[np.int64]

GIVE_SCHEDULE = "give the schedule with --steps, --lr, --schedule, --warmup and --cooldown"


class UnknownScheduleError(LogError):
    """The log does not show some of its learning rates, and nothing else says what they were."""


def rebuild(
    log: Log, samples: Series, last_step: int, warmup: int | None, before: Floats | None = None
) -> tuple[Floats, list[str]]:
    """The LRs of steps 0 to at most `last_step` - 1, and notes. `before` has those up to a branch."""
    offset = lr_offset(log, samples)
    x, y = samples.steps - offset, samples.values
    x, y = x[x >= 0], y[x >= 0]
    if len(x) > 2 and x[-1] >= last_step and y[-1] == 0 and y[-2] == y[-3]:
        x, y = x[:-1], y[:-1]  # a constant schedule may give 0 once it is over, but no update used that
    notes = _describe(x, offset)
    if before is not None:
        x, y = x[x >= len(before)], y[x >= len(before)]
        shared = np.arange(max(len(before) - 2, 0), len(before))
        lrs = np.append(before[: shared[0]], fill(np.append(shared, x), np.append(before[shared], y)).lrs)
    elif not len(x):
        raise UnknownScheduleError(f"{log.source} has no learning rate after step 0: {GIVE_SCHEDULE}.")
    else:
        x, y, head_notes = _with_head(log, x, without_false_plateaus(x, y), warmup)
        lrs = fill(x, y).lrs
        notes += head_notes
    return _with_tail(lrs, x, y, last_step), notes


def lr_offset(log: Log, samples: Series) -> int:
    """1 if the row of step n holds the LR of the nth update, 0 if it holds that of the next one."""
    if log.lr_offset is not None:
        return log.lr_offset
    # No update is made at step 0, and none at LR 0, unless that is a small LR with its digits cut off.
    ends_at_zero = samples.values[-1] == 0
    if samples.steps[0] == 0 or (ends_at_zero and not rounding_unit(samples.values)):
        return 0
    usual = 0 if ends_at_zero else 1
    if len(samples.steps) < 4:
        return usual
    # People start a cooldown at a round step, and a log that counts updates shows it one step later.
    as_next, as_last = (_roundness(fill(samples.steps - i, samples.values).plateau_ends) for i in (0, 1))
    return usual if as_next == as_last else int(as_last > as_next)


def _roundness(steps: list[int]) -> int:
    """More zeros count for more, but one zero is chance."""
    return sum(step % unit == 0 for step in steps[:10] for unit in (100, 500, 1000))


def _describe(x: Steps, offset: int) -> list[str]:
    meaning = "of update n" if offset else "of update n + 1"
    note = f"The row of step n is taken to hold the learning rate {meaning}."
    gaps = np.diff(x)
    if not len(gaps) or gaps.max() == 1:
        return [note]
    notes = [f"Rebuilt the learning rate of every step from the logged ones. {note}"]
    if gaps.max() > 20 * np.median(gaps):
        i = gaps.argmax()
        notes.append(f"No learning rate was logged from step {x[i] + offset:,} to {x[i + 1] + offset:,}.")
    return notes


def _with_head(log: Log, x: Steps, y: Floats, warmup: int | None) -> tuple[Steps, Floats, list[str]]:
    """The samples, with more in front of them so that they begin at step 0."""
    if warmup is None:
        warmup = log.warmup
    if x[0] <= 1:
        return _from_first_step(x, y, warmup)
    if len(x) > 1 and y[1] > y[0]:
        return _from_inside_warmup(log, x, y, warmup)
    source = "as given" if warmup != log.warmup else "as the run's config says"
    if warmup is None and _decays_from_round_lr(x, y):
        warmup, source = 0, "since the decay leads back to a round learning rate at step 0"
    if warmup is None:
        raise UnknownScheduleError(
            f"{log.source} begins at about step {x[0]:,}, after any warmup, so the earlier learning rates "
            "are not known. Give the length of the warmup with --warmup (0 for none) or, for a branch, give "
            "the log of its parent too."
        )
    if warmup > x[0] + 2 and (len(x) < 2 or warmup >= x[1] or y[1] == y[0]):
        raise UnknownScheduleError(
            f"A warmup of {warmup:,} steps does not fit {log.source}, whose learning rate no longer rises "
            f"at step {x[0]:,}. Check --warmup."
        )
    if warmup > x[0] + 2:
        return _from_inside_warmup(log, x, y, warmup)
    return _from_after_warmup(log, x, y, min(warmup, x[0] + 1), f"{_warmup_text(warmup)}, {source}")


def _warmup_text(warmup: int) -> str:
    return f"Took a linear warmup of {warmup:,} steps" if warmup else "Took the run to have no warmup"


def _from_first_step(x: Steps, y: Floats, warmup: int | None) -> tuple[Steps, Floats, list[str]]:
    notes = []
    if (
        len(x) > 2 and x[1] > x[0] + 1 and y[0] < y[1] / 2 and y[2] <= y[1]
    ):  # the warmup lies between two rows
        if warmup is not None and x[0] < warmup < x[1]:
            peak = max(extrapolate(x[1:], y[1:], np.array([warmup]))[0], y[1])
            x, y = np.insert(x, 1, warmup), np.insert(y, 1, peak)
        elif warmup is None:
            notes.append(
                f"No row lies inside the warmup, which is taken to last until step {x[1]:,}. "
                "--warmup gives its length."
            )
    if x[0] == 1:
        x, y = np.append(0, x), np.append(extrapolate(x[:2], y[:2], np.array([0])).clip(0), y)
    return x, y, notes


def _from_inside_warmup(log: Log, x: Steps, y: Floats, warmup: int | None) -> tuple[Steps, Floats, list[str]]:
    rising = int(np.argmin(np.append(np.diff(y) > 0, False)))  # the samples before the highest
    slope = (y[1] - y[0]) / (x[1] - x[0])
    if rising > 1 or len(x) == 2:
        late = x[0] > 2 * (x[1] - x[0])
        origin = (y[0] - slope * x[0]) / y[: rising + 1].max()  # a warmup leads back to about 0
        if origin < -0.5 or (late and origin > 0.5):
            raise UnknownScheduleError(
                f"{log.source} begins at about step {x[0]:,} with an LR that is rising again, so the "
                f"earlier learning rates are not known. Give the log of its parent too, or {GIVE_SCHEDULE}."
            )
        known = slice(0, 3 if rising > 2 else 2)
        start = extrapolate(x[known], y[known], np.array([0])).clip(0, y[0])
        note = f"The warmup is extended back from the first learning rate, at about step {x[0]:,}, to step 0."
        return np.append(0, x), np.append(start, y), [note] if late else []
    if warmup is not None and x[0] < warmup < x[1]:
        peak = max(extrapolate(x[1:], y[1:], np.array([warmup]))[0], y[1])
        start = np.clip(y[0] - (peak - y[0]) / (warmup - x[0]) * x[0], 0, y[0])
        return np.r_[0, x[0], warmup, x[1:]], np.r_[start, y[0], peak, y[1:]], []
    if x[0] > 2 * (x[1] - x[0]):
        raise UnknownScheduleError(
            f"{log.source} begins at about step {x[0]:,}, so the earlier learning rates are not known. "
            f"Give the log of its parent too, or {GIVE_SCHEDULE}."
        )
    note = (
        "Only one row lies in the warmup, which is taken to rise linearly from 0. --warmup gives its length."
    )
    return np.append(0, x), np.append(y[0] / (x[0] + 1), y), [note]


def _from_after_warmup(
    log: Log, x: Steps, y: Floats, warmup: int, note: str
) -> tuple[Steps, Floats, list[str]]:
    top = max(warmup - 1, 0)  # the first step at the peak
    between = np.arange(top, x[0])
    if log.peak_lr and y[0] <= log.peak_lr and len(between) > 2:  # a branch without its parent
        between, lrs = between[:2], np.full(2, log.peak_lr)
        note += f", and the config's learning rate of {log.peak_lr:g} until the log shows otherwise"
    elif len(x) < 2 or y[1] == y[0]:
        lrs = np.full(len(between), y[0])
        note += f", and the learning rate {y[0]:g} from there to the first row" if len(between) > 1 else ""
    elif len(between) <= max(3 * (x[1] - x[0]), 0.1 * (x[-1] - x[0])):
        lrs = np.maximum(extrapolate(x, y, between), y[0])
    else:
        raise UnknownScheduleError(
            f"{log.source} begins at about step {x[0]:,} with an LR that is already falling, so the "
            f"earlier learning rates are not known. Give the log of its parent too, or {GIVE_SCHEDULE}."
        )
    ramp = np.append(lrs, y[0])[0] * np.arange(1, top + 1) / max(warmup, 1)
    return np.r_[np.arange(top), between, x], np.r_[ramp, lrs, y], [note + "."]


def _decays_from_round_lr(x: Steps, y: Floats) -> bool:
    """Whether the samples lie on a line that is a one-digit LR, such as 5e-5, at step 0 and only there."""
    if len(x) < 3 or not y[0] > y[1] > y[2] or x[0] > x[1] - x[0]:
        return False
    line = extrapolate(x[:2], y[:2], np.arange(x[2] + 1))
    digits = line[: x[0] + 1] / 10 ** np.floor(np.log10(line[: x[0] + 1]) + 1e-9)
    is_round = np.isclose(digits, digits.round(), rtol=1e-7, atol=0)
    return bool(np.isclose(line[-1], y[2], rtol=1e-7, atol=0) and is_round[0] and is_round.sum() == 1)


def _with_tail(lrs: Floats, x: Steps, y: Floats, last_step: int) -> Floats:
    """Go on past the last sample, but not much further than the samples lie apart."""
    missing = last_step - len(lrs)
    if missing <= 0 or len(x) < 2:
        return lrs[:last_step]
    reach = min(missing, 2 * int(np.diff(x[-5:]).max()))
    steps = np.arange(len(lrs), len(lrs) + reach)
    steady = len(x) > 2 and (y[-1] - y[-2]) * (y[-2] - y[-3]) > 0
    tail = extrapolate(x[::-1], y[::-1], steps) if steady else np.full(reach, y[-1])
    return np.append(
        lrs, np.minimum.accumulate(tail.clip(0, y[-1])) if y[-1] < y[-2] else tail.clip(0, 2 * y[-1])
    )

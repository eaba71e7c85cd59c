"""The schedule that a log's learning rates follow, to its planned end, which may lie past the last row."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from lrplan.analysis.logs.curve import LossCurve
from lrplan.analysis.logs.schedule_fit.fit import BEGIN, END, FLOOR, PEAK, Hints, ScheduleFit, fit_schedule
from lrplan.analysis.logs.schedule_fit.rebuild import NO_WARMUP, fill
from lrplan.analysis.logs.schedule_fit.samples import FLOAT32, USUAL_FLOORS, Rows, rounding_error
from lrplan.analysis.notes import Note
from lrplan.scheduler import Schedule, ScheduleError, constant, cosine, linear, wsd
from lrplan.scheduler.landmarks import HIGHEST_FLOOR
from lrplan.scheduler.pieces import DECAYS, Cooldown

_NEARLY = 0.003  # of the peak: a fit this close, as after skipped steps, only continues a log


def planned_schedule(curve: LossCurve) -> tuple[Schedule, Note]:
    """The schedule for which the peak LR is taken to be tuned, and a note that says how it was found."""
    logged, stated, fit = len(curve.lrs), curve.planned_steps or 0, _ending(curve)
    end = round(fit.values[END]) if fit and fit.shape in DECAYS else logged
    if stated > logged and (found := _up_to(curve, fit, stated)):
        schedule, rest = found
        note = f"The log stops at step {logged:,} of the {stated:,} that were planned. {rest}"
    elif fit and stated < logged < end <= 100 * logged and fit.values[FLOOR] < fit.values[PEAK]:
        schedule = _schedule(curve, fit, end)
        rest = f"its decay leads to {_floor(fit):.2g} of the peak at step {end:,}"
        note = f"The log stops at step {logged:,}, and {rest}. Assumed that the run was to end there."
    else:
        schedule = _schedule(curve, fit, logged)
        note = f"Assumed a complete run of {logged:,} steps, with its learning rate tuned for that length."
        if stated > logged:
            note += f" The log states {stated:,} steps, but does not show the rest of that schedule."
        elif stated == logged or any(abs(schedule(logged) - floor) < 1e-3 for floor in USUAL_FLOORS):
            return schedule, Note("complete run", note)
        else:
            note += f" It ends at {schedule(logged):.0%} of the peak learning rate."
    fix = "give --steps, --lr, --warmup and --schedule"
    return schedule, Note("assumed schedule", f"{note} If the run was planned otherwise, {fix}.")


def _ending(curve: LossCurve) -> ScheduleFit | None:
    """The fit that says how the learning rates go on."""
    steps = np.arange(len(curve.lrs))
    if curve.lr_fit and np.allclose(curve.lr_fit.lrs(steps[-1:]), curve.lrs[-1], rtol=1e-9, atol=0):
        return curve.lr_fit
    rows = Rows(steps, curve.lrs, rounding_error(curve.lrs))
    hints = Hints(len(steps), curve.planned_steps, interval=int(np.diff(curve.steps[-3:]).max(initial=1)))
    loose = rows._replace(error=np.full(len(steps), _NEARLY * curve.peak_lr))
    loose = loose.take(steps >= curve.lrs.argmax())
    return fill(rows, hints).ending or fit_schedule(loose, hints, NO_WARMUP)


def _up_to(curve: LossCurve, fit: ScheduleFit | None, steps: int) -> tuple[Schedule, str] | None:
    """The schedule of a stated length, and a sentence on the part that is not logged."""
    factors, logged = curve.lrs / curve.peak_lr, len(curve.lrs)
    warmup = Schedule.from_factors(factors).warmup
    if logged <= warmup + 1:
        return None
    if factors[warmup:].min() > 1 - 1e-9:
        if logged <= 0.8 * steps:
            final = curve.planned_final if 0 < (curve.planned_final or 0) <= HIGHEST_FLOOR else None
            floor = f", down to the stated minimum, {final:.3g} of the peak" if final else ""
            assumed = f"It shows no cooldown yet, so a linear one over the last 20% is assumed{floor}."
            return wsd(steps, warmup, final=final or 0.0), assumed
        return constant(steps, warmup), "Its learning rate is assumed to stay constant."
    if fit and fit.shape in DECAYS and _floor(fit) <= (1 if fit.values[END] > logged else HIGHEST_FLOOR):
        schedule = _schedule(curve, fit, steps)
        rest = f"Its decay is extrapolated to {schedule(steps):.3g} of the peak learning rate."
        usual = FLOOR in fit.pins and fit.pins[FLOOR].value == 0 and _floor(fit) != curve.planned_final
        unseen = usual and fit.freed(FLOOR).leeway[FLOOR] > 0.05 * fit.values[PEAK]
        return schedule, rest + " The log would also fit another minimum learning rate." * bool(unseen)
    if steps - logged <= np.diff(curve.steps[-3:]).max(initial=1):
        rest = factors[-1] + min(factors[-1] - factors[-2], 0) * np.arange(1, steps - logged + 1)
        table = Schedule.from_factors(np.append(factors, rest.clip(0)))
        return table, "Its last steps are extrapolated linearly."
    return None


def _schedule(curve: LossCurve, fit: ScheduleFit | None, steps: int) -> Schedule:
    """A named schedule, so that an extension ends as it does, if the fit is one. Otherwise a table."""
    later = fit.lrs(np.arange(len(curve.lrs), steps)).clip(0, curve.lrs[-1]) if fit else []
    table = Schedule.from_factors(np.append(curve.lrs, later) / curve.peak_lr)
    warmup = table.warmup
    if fit is None or warmup >= len(curve.lrs) - 1:
        return table
    gap = abs(fit.lrs(np.arange(warmup, len(curve.lrs))) - curve.lrs[warmup:]).max() / curve.peak_lr
    begin, end, floor = round(fit.values[BEGIN]), round(fit.values[END]), _floor(fit)
    stopped = steps == len(curve.lrs) != curve.planned_steps and end == steps and floor > HIGHEST_FLOOR
    if fit.shape == "constant" and gap <= FLOAT32:
        return constant(steps, warmup)
    if fit.shape not in DECAYS or stopped or gap > 1.01 * _NEARLY:  # it has other stages
        return table
    if gap > FLOAT32 or abs(end - steps) > 1 or not warmup - 1 <= begin < end - 1:
        cools = table.branch_step < steps
        return replace(table, _cooldown=Cooldown(1 - begin / steps, fit.shape, floor)) if cools else table
    with suppress(ScheduleError):
        if begin > warmup + 1:
            return wsd(steps, warmup, None, fit.shape, floor, cooldown_steps=steps - begin)
        if fit.shape in ("cosine", "linear"):
            return (cosine if fit.shape == "cosine" else linear)(steps, begin, floor)
        return wsd(steps, begin, 1.0, fit.shape, floor)
    return table


def _floor(fit: ScheduleFit) -> float:
    return round(float(fit.values[FLOOR] / fit.values[PEAK]), 12)

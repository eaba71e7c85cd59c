"""Group the runs of a sweep by schedule, fit the best learning rate of each, and compare with the bound."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lrplan.analysis.logs.columns import is_training, listing
from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.logs.health import health_of
from lrplan.analysis.logs.schedule_fit.kind import Kind, kind_of
from lrplan.analysis.logs.setup import notes_on_setup
from lrplan.analysis.sweeps.horizon_fit import HorizonFit, Sweep, fit_horizons
from lrplan.analysis.sweeps.lr_fit import FEWEST_LRS, LRFit, fit_best_lr
from lrplan.analysis.wording import counted, lr_text, short
from lrplan.scheduler import Schedule, transfer_lr

SAME_SCHEDULE = 0.02  # the most that two runs' factors may differ at any step
USUAL_COOLDOWN = 0.2


@dataclass(frozen=True, kw_only=True)
class ScheduleGroup:
    """The runs that differ in nothing but their base learning rate."""

    kind: Kind
    schedule: Schedule
    setup: str  # what sets these runs apart from others, besides the schedule; empty if nothing does
    runs: tuple[str, ...]
    fit: LRFit
    predicted_lr: float | None = None  # by the bound, from the reference of the same length and setup
    is_reference: bool = False

    @property
    def name(self) -> str:
        return f"{self.kind} over {self.group}"

    @property
    def group(self) -> str:
        """The title of the schedules whose losses compare with this one's."""
        return f"{self.schedule.steps:,} steps" + (f", {self.setup}" if self.setup else "")


@dataclass(frozen=True, kw_only=True)
class SweepFit:
    schedules: tuple[ScheduleGroup, ...]
    horizons: tuple[HorizonFit, ...]
    notes: tuple[str, ...]


class _FinishedRun(NamedTuple):
    curve: LossCurve
    lr: float
    last_loss: float


def fit_sweep(curves: Iterable[LossCurve]) -> SweepFit:
    """The best learning rate of each schedule that has finished runs at three LRs or more."""
    runs, notes = _finished_runs(list(curves))
    fits, sparse = [], []
    for setup, group in _groups(runs):
        if len({run.lr for run in group}) >= FEWEST_LRS:
            fits.append(_fit_group(setup, group))
            if len({run.curve.final_loss is None for run in group}) > 1:
                notes.append(
                    f"For {_describe(group)}, only some runs have a loss on the full validation "
                    "split, so the fit uses the last logged loss of each."
                )
        else:
            sparse += [run.curve.name for run in group]
    if not fits:
        found = sorted({_describe(group) for _, group in _groups(runs)})
        raise LogError(
            " ".join([f"No schedule has finished runs at the {FEWEST_LRS} learning rates needed.", *notes])
            + f" Found: {'; '.join(found[:8]) or 'no finished run'}. Give the logs of more learning rates."
        )
    if sparse:
        notes.append(left_out(sparse, f"whose schedule was run at fewer than {FEWEST_LRS} learning rates"))
    if len({fit.setup for fit in fits}) == 1:
        fits = [replace(fit, setup="") for fit in fits]
    fits.sort(key=lambda fit: (fit.setup, fit.schedule.steps, fit.kind))
    fits = [_with_prediction(fit, fits) for fit in fits]
    notes += _local_notes(fits) + _edge_notes(fits)
    notes += dict.fromkeys(note.text for run in runs for note in notes_on_setup(run.curve.setup))
    horizons = fit_horizons([Sweep(fit.kind, fit.setup, fit.schedule.steps, fit.fit) for fit in fits])
    return SweepFit(schedules=tuple(fits), horizons=horizons, notes=tuple(notes))


def _finished_runs(curves: list[LossCurve]) -> tuple[list[_FinishedRun], list[str]]:
    runs, diverged, unfinished, notes = [], [], [], []
    for curve in curves:
        health = health_of(curve)
        if health.kind == "diverged":
            diverged.append(curve.name)
        elif health.severe or health.kind == "spiked":
            notes.append(f"{health.describe(curve.name)} It is left out.")
        elif not reached_end(curve):
            unfinished.append(curve.name)
        else:
            notes += [health.describe(curve.name)] if health.reason else []
            runs.append(_FinishedRun(curve, base_lr(curve), last_loss(curve)))
    notes += [left_out(diverged, "that diverged")] if diverged else []
    notes += [left_out(unfinished, "that did not reach the end of the schedule")] if unfinished else []
    if staged := [run.curve.name for run in runs if _changes(run.curve)]:
        notes.append(
            f"The recipe changed during {listing(staged, most=3)}. Such a run is fitted only with runs that "
            "had the same change, and the result does not hold for a run without it."
        )
    if any(is_training(run.curve.column) and run.curve.final_loss is None for run in runs):
        notes.append("Without a validation loss, the final loss is the mean of the last 1% of training.")
    return runs, notes


def base_lr(curve: LossCurve) -> float:
    return curve.base_lr or float(f"{curve.peak_lr:.4g}")


def last_loss(curve: LossCurve) -> float:
    """A training loss is that of one batch, so it is averaged over the last 1% of the log."""
    window = max(len(curve.losses) // 100, 1) if is_training(curve.column) else 1
    return float(curve.losses[-window:].mean())


def reached_end(curve: LossCurve) -> bool:
    """Another trainer may measure its last loss one interval before the end; ours measures it there."""
    slack = 0 if curve.schedule else np.diff(curve.steps[-2:], prepend=0)[-1]
    if (curve.planned_steps or 0) > 1.01 * len(curve.lrs):
        return False
    return curve.final_loss is not None or bool(len(curve.lrs) - curve.steps[-1] <= slack)


def left_out(names: list[str], why: str) -> str:
    return f"Left out {counted(len(names), 'run')} {why}: {listing(names, most=3)}."


def _groups(runs: list[_FinishedRun]) -> list[tuple[str, list[_FinishedRun]]]:
    """The runs of each setup and schedule, with the settings in which the setups differ."""
    setups = [_setup(run.curve) for run in runs]
    keys = dict.fromkeys(key for setup in setups for key in setup)
    # A log that does not state a setting does not count as another setup.
    differing = [key for key in keys if len({setup[key] for setup in setups if key in setup}) > 1]
    groups: list[tuple[str, list[_FinishedRun]]] = []
    for run, setup in zip(runs, setups, strict=True):
        label = ", ".join(f"{key} {setup[key]}" for key in differing if key in setup)
        group = next((g for name, g in groups if name == label and _same_schedule(g[0], run)), None)
        if group is None:
            groups.append((label, [run]))
        else:
            group.append(run)
    return groups


def _setup(curve: LossCurve) -> dict[str, str]:
    sizes = {"parameters": curve.parameters, "tokens per step": curve.tokens_per_step}
    known = {key: short(value) for key, value in sizes.items() if value}
    loss = "training" if is_training(curve.column) and curve.final_loss is None else "validation"
    plain = {"changes": _changes(curve) or "none", "skip_spikes": "off"}  # a plain run states neither
    setup = plain | curve.setup | known | {"loss": loss}
    if curve.final_loss is not None:
        setup.pop("eval_sequences", None)  # the final loss is on the complete split
    return setup


def _changes(curve: LossCurve) -> str:
    """Of the recipe. A sudden fall of the loss may have any cause, so it does not count."""
    return curve.setup.get("changes") or ", ".join(str(change) for change in curve.changes if change.keys)


def _same_schedule(one: _FinishedRun, other: _FinishedRun) -> bool:
    if len(one.curve.lrs) != len(other.curve.lrs):
        return False
    return bool(abs(one.curve.lrs / one.lr - other.curve.lrs / other.lr).max() <= SAME_SCHEDULE)


def _fit_group(setup: str, group: list[_FinishedRun]) -> ScheduleGroup:
    group = sorted(group, key=lambda run: run.lr)
    finals = [run.curve.final_loss for run in group if run.curve.final_loss is not None]
    # The complete split and the fixed sample give different losses, so a fit takes only one kind.
    losses = finals if len(finals) == len(group) else [run.last_loss for run in group]
    first = group[0].curve
    return ScheduleGroup(
        kind=kind_of(first.lrs),
        schedule=first.schedule or Schedule.from_factors(first.lrs / first.peak_lr),
        setup=setup,
        runs=tuple(run.curve.name for run in group),
        fit=fit_best_lr([run.lr for run in group], losses),
    )


def _with_prediction(target: ScheduleGroup, fits: list[ScheduleGroup]) -> ScheduleGroup:
    """The reference is the schedule with a clear best learning rate that is most like the usual one."""
    peers = [
        fit
        for fit in fits
        if (fit.setup, fit.schedule.steps) == (target.setup, target.schedule.steps) and fit.fit.best_lr
    ]
    reference = min(
        peers,
        key=lambda fit: (
            bool(fit.fit.edge),
            fit.kind.shape != "linear",
            abs(fit.kind.cooldown - USUAL_COOLDOWN),
        ),
        default=None,
    )
    if reference is None or reference.fit.best_lr is None:
        return target
    lr = transfer_lr(reference.fit.best_lr, source=reference.schedule, target=target.schedule)
    return replace(target, predicted_lr=lr, is_reference=reference is target)


def _local_notes(fits: list[ScheduleGroup]) -> list[str]:
    names = "; ".join(member.name for member in fits if member.fit.is_local)
    note = f"The fit uses only the runs near the minimum for {names}, since its curve misses the others."
    return [note] if names else []


def _edge_notes(fits: list[ScheduleGroup]) -> list[str]:
    edges: dict[tuple[str, float, float], list[str]] = defaultdict(list)
    for member in fits:
        fit = member.fit
        if fit.edge:
            lr, factor = (fit.lrs[0], 0.5) if fit.edge == "lowest" else (fit.lrs[-1], 2)
            edges[fit.edge, lr, lr * factor].append(member.name)
    return [
        f"The best learning rate is at the edge of the grid, whose {edge} value is {lr_text(lr)}, "
        f"for {'; '.join(names)}. Add a run at {lr_text(further)}."
        for (edge, lr, further), names in edges.items()
    ]


def _describe(group: list[_FinishedRun]) -> str:
    factors, lrs = group[0].curve.lrs, sorted({run.lr for run in group})
    return f"{kind_of(factors)} over {len(factors):,} steps at {' and '.join(map(lr_text, lrs))}"

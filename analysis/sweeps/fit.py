"""A sweep's runs by schedule: the best learning rate of each, how it falls with length, and the bound's."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from lrplan.analysis.logs.columns import is_training, listing
from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.logs.health import health_of
from lrplan.analysis.logs.schedule_fit.kind import Kind, kind_of
from lrplan.analysis.logs.setup import notes_on_setup
from lrplan.analysis.planning.transfer import MEASURED
from lrplan.analysis.sweeps.lr_fit import FEWEST_LRS, LRFit, half_width
from lrplan.analysis.wording import counted, lr_text, short
from lrplan.scheduler import Schedule, transfer_lr

SAME_SCHEDULE = 0.02  # the most that two runs' factors may differ at any step
USUAL_COOLDOWN = 0.2
UNFINISHED = "that did not reach the end of the schedule"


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
class HorizonFit:
    """The best learning rate of one kind of schedule falls as steps^-exponent. The bound says 0.5."""

    kind: Kind
    setup: str
    steps: tuple[int, ...]
    best_lrs: tuple[float, ...]
    exponent: float
    low: float | None
    high: float | None


@dataclass(frozen=True, kw_only=True)
class SweepFit:
    schedules: tuple[ScheduleGroup, ...]
    horizons: tuple[HorizonFit, ...]
    notes: tuple[str, ...]

    def tuning_of(self, run: str) -> tuple[float | None, HorizonFit | None]:
        """The best LR for a run's schedule if the grid holds it, and the line with the nearest cooldown."""
        if (own := next((group for group in self.schedules if run in group.runs), None)) is None:
            return None, None
        widest = np.ptp(MEASURED.exponents(None))  # a wider interval says less than other sweeps do
        clear = [h for h in self.horizons if h.low is not None and 2 * (h.exponent - h.low) < widest]
        clear.sort(key=lambda h: (abs(h.kind.cooldown - own.kind.cooldown), h.kind != own.kind))
        nearest = next((h for h in clear if h.setup == own.setup), None)
        return None if own.fit.edge else own.fit.best_lr, nearest


def fit_sweep(curves: Iterable[LossCurve]) -> SweepFit:
    """The best learning rate of each schedule that has finished runs at three LRs or more."""
    runs, notes = _finished_runs(list(curves))
    groups, fits, sparse = _groups(runs), [], []
    for setup, group in groups:
        if len({base_lr(run) for run in group}) < FEWEST_LRS:
            sparse += [run.name for run in group]
            continue
        fits.append(_fit_group(setup, group))
        if len({run.final_loss is None for run in group}) > 1:
            notes.append(
                f"For {_describe(group)}, only some runs have a loss on the full validation "
                "split, so the fit uses the last logged loss of each."
            )
    if not fits:
        found = sorted({_describe(group) for _, group in groups})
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
    if local := "; ".join(member.name for member in fits if member.fit.is_local):
        notes.append(
            f"The fit uses only the runs near the minimum for {local}, since its curve misses the others."
        )
    notes += _edge_notes(fits)
    notes += dict.fromkeys(note.text for run in runs for note in notes_on_setup(run.setup))
    return SweepFit(schedules=tuple(fits), horizons=_fit_horizons(fits), notes=tuple(notes))


def _finished_runs(curves: list[LossCurve]) -> tuple[list[LossCurve], list[str]]:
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
            runs.append(curve)
    notes += [left_out(diverged, "that diverged")] if diverged else []
    notes += [left_out(unfinished, UNFINISHED)] if unfinished else []
    if staged := [run.name for run in runs if _changes(run)]:
        notes.append(
            f"The recipe changed during {listing(staged, most=3)}. Such a run is fitted only with runs that "
            "had the same change, and the result does not hold for a run without it."
        )
    if any(is_training(run.column) and run.final_loss is None for run in runs):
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


def _groups(runs: list[LossCurve]) -> list[tuple[str, list[LossCurve]]]:
    """The runs of each setup and schedule, with the settings in which the setups differ."""
    setups = [_setup(run) for run in runs]
    keys = dict.fromkeys(key for setup in setups for key in setup)
    # A log that does not state a setting does not count as another setup.
    differing = [key for key in keys if len({setup[key] for setup in setups if key in setup}) > 1]
    groups: list[tuple[str, list[LossCurve]]] = []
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


def _same_schedule(one: LossCurve, other: LossCurve) -> bool:
    if len(one.lrs) != len(other.lrs):
        return False
    return bool(abs(one.lrs / base_lr(one) - other.lrs / base_lr(other)).max() <= SAME_SCHEDULE)


def _fit_group(setup: str, group: list[LossCurve]) -> ScheduleGroup:
    group = sorted(group, key=base_lr)
    finals = [run.final_loss for run in group if run.final_loss is not None]
    # The complete split and the fixed sample give different losses, so a fit takes only one kind.
    losses = finals if len(finals) == len(group) else [last_loss(run) for run in group]
    first = group[0]
    return ScheduleGroup(
        kind=kind_of(first.lrs),
        schedule=first.schedule or Schedule.from_factors(first.lrs / first.peak_lr),
        setup=setup,
        runs=tuple(run.name for run in group),
        fit=LRFit([base_lr(run) for run in group], losses),
    )


def _with_prediction(target: ScheduleGroup, fits: list[ScheduleGroup]) -> ScheduleGroup:
    """The reference is the schedule with a clear best learning rate that is most like the usual one."""
    peers = [fit for fit in fits if fit.group == target.group and fit.fit.best_lr]
    peers.sort(key=lambda peer: abs(peer.kind.cooldown - USUAL_COOLDOWN))
    reference = min(peers, key=lambda peer: (bool(peer.fit.edge), peer.kind.shape != "linear"), default=None)
    if reference is None or reference.fit.best_lr is None:
        return target
    lr = transfer_lr(reference.fit.best_lr, source=reference.schedule, target=target.schedule)
    return replace(target, predicted_lr=lr, is_reference=reference is target)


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


def _describe(group: list[LossCurve]) -> str:
    factors, lrs = group[0].lrs, sorted({base_lr(run) for run in group})
    return f"{kind_of(factors)} over {len(factors):,} steps at {' and '.join(map(lr_text, lrs))}"


def _fit_horizons(sweeps: list[ScheduleGroup]) -> tuple[HorizonFit, ...]:
    """One exponent for each kind of schedule whose best LR is inside its grid at two lengths or more."""
    families: dict[tuple[str, Kind], list[ScheduleGroup]] = defaultdict(list)
    for sweep in sweeps:
        if sweep.kind.shape != "other":
            families[sweep.setup, sweep.kind].append(sweep)
    noise, freedom = _noise([sweep.fit for sweep in sweeps])
    found = []
    for family in families.values():
        clear = [sweep for sweep in _on_one_grid(family) if not sweep.fit.edge]
        if len({sweep.schedule.steps for sweep in clear}) > 1:
            found.append(_fit_line(clear, noise, freedom))
    return tuple(found)


def _on_one_grid(family: list[ScheduleGroup]) -> list[ScheduleGroup]:
    """A fitted minimum depends on the grid, so lengths are compared on the learning rates they share."""
    shared = list(set.intersection(*(set(sweep.fit.lrs) for sweep in family)))
    if len(shared) < FEWEST_LRS:
        return family
    return [replace(sweep, fit=LRFit(*sweep.fit.runs_at(shared))) for sweep in family]


def _noise(fits: list[LRFit]) -> tuple[float, int]:
    """The standard error of a final loss, with its degrees of freedom: from repeats, else the residuals."""
    repeats = [fit.repeat_scatter(fit.fitted) for fit in fits]
    squares, freedom = sum(each for each, _ in repeats), sum(each for _, each in repeats)
    if not squares:
        fits = [fit for fit in fits if not fit.is_local]
        squares = sum(float(np.sum((fit.loss_at(fit.lrs) - fit.losses) ** 2)) for fit in fits)
        freedom = sum(len(fit.grid) - FEWEST_LRS for fit in fits)
    return math.sqrt(squares / max(freedom, 1)), freedom


def _fit_line(family: list[ScheduleGroup], noise: float, freedom: float) -> HorizonFit:
    if all(sweep.fit.is_local for sweep in family):
        freedom = math.inf  # their errors do not rest on an estimate of the noise
    best = tuple(math.sqrt(sweep.fit.a / sweep.fit.b) for sweep in family)
    x = np.log([sweep.schedule.steps for sweep in family])
    weights = (x.mean() - x) / np.sum((x - x.mean()) ** 2)  # least squares, for minus the slope
    exponent = float(weights @ np.log(best))
    error = float(np.linalg.norm(weights * [sweep.fit.log_error(noise) for sweep in family]))
    return HorizonFit(
        kind=family[0].kind,
        setup=family[0].setup,
        steps=tuple(sweep.schedule.steps for sweep in family),
        best_lrs=best,
        exponent=exponent,
        low=exponent - half_width(error, freedom) if freedom else None,
        high=exponent + half_width(error, freedom) if freedom else None,
    )

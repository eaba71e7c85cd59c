"""Settings from best to worst, each at its own best learning rate, and whether the differences are real."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from statistics import fmean, multimode
from typing import Any, Literal

import numpy as np

from lrplan.analysis.logs.columns import is_validation, listing
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.read import read_curve, read_curves
from lrplan.analysis.sweeps import differences, endings
from lrplan.analysis.sweeps.endings import Ending, LogReader, Source, ending_of, find_runs
from lrplan.analysis.sweeps.fit import UNFINISHED, left_out
from lrplan.analysis.sweeps.lr_fit import NEAR
from lrplan.analysis.wording import loss_text, lr_text, short
from lrplan.records import Run

SAME_LENGTH = 0.01  # steps are rounded where batch sizes differ


@dataclass
class Group:
    """The runs of one setting at its best learning rate, which differ only in their seed."""

    setting: dict[str, Any]  # only what sets it apart from the others
    runs: list[Ending]
    seeds: dict[str, float]  # the loss of each, or NaN where the run diverged
    tries: dict[float, dict[str, float]]  # the same at each learning rate that was tried
    lr: float
    edge: bool  # whether that is the lowest or the highest of several
    loss: float  # the mean, so NaN if any run diverged
    difference: float | None = None  # from the best, so that of an accuracy is negative
    interval: tuple[float, float] | None = None
    verdict: Literal["best", "worse", "unclear"] = "worse"
    compute: float | None = None  # the factor on its tokens that would make up the difference, up to 20
    seeds_needed: int | None = None  # to settle an unclear difference, if it is as large as it seems

    @property
    def name(self) -> str:
        texts = {key: f"{x:.4g}" if isinstance(x, float) else x for key, x in self.setting.items()}
        return ", ".join(f"{key} {text}".removeprefix("name ") for key, text in texts.items())

    def cells(self) -> list[str]:
        """Its row under `Ranking.HEADER`."""
        losses = self.seeds.values()
        row = [self.name, (lr_text(self.lr) if self.lr else "") + " (edge)" * self.edge, str(len(losses))]
        if self.difference is None:
            return [*row, "", f"{sum(map(math.isnan, losses))} diverged", "", "", "", self.verdict]
        row += [loss_text(self.loss), f"{min(losses):.4f} to {max(losses):.4f}" * (len(losses) > 1)]
        if self.verdict == "best":
            return [*row, "", "", "", self.verdict]
        interval = "{:+.4f} to {:+.4f}".format(*self.interval) if self.interval else "unknown"
        compute = f"{self.compute:.2f}x" if self.compute else ""
        return [*row, f"{self.difference:+.4f}", interval, compute, self.verdict]


@dataclass(frozen=True)
class Ranking:
    HEADER = ("setting", "LR", "seeds", "mean", "range", "difference", "90% interval", "compute", "verdict")

    groups: list[Group]  # the best first
    measure: str  # what was compared, and after how much training
    notes: list[str]

    @property
    def answer(self) -> str:
        best, name = self.groups[0], repr(self.groups[0].name)
        if rivals := [group.name for group in self.groups if group.verdict == "unclear"]:
            return f"It is unclear which is best: {name} leads, but not clearly over {listing(rivals, 2)}."
        at_lr = f", with an LR of {lr_text(best.lr)}" if best.lr else ""
        only = f"There is one setting. It ends at {loss_text(best.loss)}{at_lr}."
        return f"The best is {name}." if self.groups[1:] else only


def rank(paths: Source | Iterable[Source], loss: str | None = None, read: LogReader | None = None) -> Ranking:
    """Rank the settings of sweeps, runs, logs or curves. `loss` names a column, such as `accuracy/NAME`."""
    runs = [
        ending_of(run, loss)
        for run in find_runs(paths, read or partial(read_curves, loss=loss, needs_lrs=False))
    ]
    unfinished = [run.name for run in runs if run.state == "unfinished"]
    notes = [left_out(unfinished, UNFINISHED)] if unfinished else []
    if diverged := [run.name for run in runs if run.state == "diverged"]:
        notes.append(f"These diverged, which rules out their setting at that LR: {listing(diverged, 3)}.")
    if len(unfinished) + len(diverged) == len(runs):
        raise LogError(" ".join(["There is no finished run to rank.", *notes]))
    runs, length = _at_one_length([run for run in runs if run.state != "unfinished"], notes)
    runs = _on_usual_data(runs, notes)
    columns = endings.shared_columns([run for run in runs if run.state == "finished"], loss)
    groups = _groups(_told_apart(runs, columns), columns)
    if math.isnan(groups[0].loss):
        raise LogError(" ".join(["Every setting had a run diverge. Add lower learning rates.", *notes]))
    notes += _compare(groups, columns[0], loss)
    if any(group.edge for group in groups):
        notes.append("At an edge, a learning rate beyond those that were tried may be better still.")
    if len({run.setting.get("seq_len") for run in runs} - {None}) > 1:
        notes.append("Each run is measured at its own sequence length, which favours the longer ones.")
    measure = columns[0] if len(columns) == 1 else f"the mean of {', '.join(columns)}"
    if columns == ["val_loss"] and len({str(run.mixture) for run in runs if run.mixture}) > 1:
        measure += ", on the data that the runs began with,"
    return Ranking(groups, f"{measure} after {length}", notes)


def _at_one_length(runs: list[Ending], notes: list[str]) -> tuple[list[Ending], str]:
    """The longest at which the most settings finished. The middle of a run never stands in for an end."""
    unit = "tokens" if all(run.tokens or not run.steps for run in runs) else "steps"

    def is_at(run: Ending, length: float) -> bool:
        return bool(abs((getattr(run, unit) or length) / length - 1) <= SAME_LENGTH)

    lengths = {getattr(run, unit) for run in runs if run.state == "finished"}
    _, length = max((len({run.key for run in runs if is_at(run, each)}), each) for each in lengths)
    if others := [run.name for run in runs if not is_at(run, length)]:
        notes.append(left_out(others, "of another length, since only equal lengths compare"))
    return [run for run in runs if is_at(run, length)], f"{short(length)} {unit}"


def _on_usual_data(runs: list[Ending], notes: list[str]) -> list[Ending]:
    """Another trainer logs a loss only on its own data, which does not compare with one on other data."""
    data = {run.name: min(run.texts.values()) for run in runs if run.texts and not isinstance(run.run, Run)}
    usual = multimode(data[run.name] for run in runs if run.name in data and run.state == "finished")
    if others := [name for name, each in data.items() if usual and each not in usual]:
        notes.append(left_out(others, "on other data than most"))
    return [run for run in runs if run.name not in others]


def _told_apart(runs: list[Ending], columns: list[str]) -> list[Ending]:
    """If one setting and seed ended at two losses, the runs differ in something unstated, such as code."""
    ends = Counter(end[:3] for end in {(run.key, run.lr, run.seed, run.mean(columns)) for run in runs})
    mixed = {key for (key, _, _), count in ends.items() if count > 1}
    return [run.named() if run.key in mixed else run for run in runs]


def _groups(runs: list[Ending], columns: list[str]) -> list[Group]:
    sign = -1 if columns[0].startswith("accuracy/") else 1

    def order(group: Group) -> tuple[float, float]:
        losses = np.array(list(group.seeds.values()))
        return np.isnan(losses).mean(), sign * np.nansum(losses) / len(losses)

    tried: dict[str, dict[float, list[Ending]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        tried[run.key][run.lr].append(run)
    settings = _differing([next(iter(by_lr.values()))[0] for by_lr in tried.values()])
    groups, diverged = [], [run for run in runs if run.state == "diverged"]
    for setting, by_lr in zip(settings, tried.values(), strict=True):
        cells, tries = [], dict[float, dict[str, float]]()
        for lr, alike in by_lr.items():
            seeds = tries[lr] = {run.seed: math.nan for run in diverged if run.was_trunk_of(alike[0])}
            for seed in dict.fromkeys(run.seed for run in alike):  # a repeat of one seed is no second seed
                seeds[seed] = fmean(run.mean(columns) for run in alike if run.seed == seed)
            edge = len(by_lr) > 1 and lr in (min(by_lr), max(by_lr))
            cells.append(Group(setting, alike, seeds, tries, lr, edge, fmean(seeds.values())))
        groups.append(min(cells, key=order))
    return sorted(groups, key=order)


def _differing(runs: list[Ending]) -> list[dict[str, Any]]:
    """The settings in which the runs differ, and as many of their details as it takes to tell all apart."""
    names: list[dict[str, Any]] = [{} for _ in runs]
    for key in dict.fromkeys(key for run in runs for key in (*run.setting, *run.details)):
        values = [run.setting.get(key, run.details.get(key)) for run in runs]
        longer = [name | {key: value} for name, value in zip(names, values, strict=True)]
        splits = len(set(map(str, longer))) > len(set(map(str, names)))
        if splits or (key in runs[0].setting and len(set(map(str, values))) > 1):
            names = longer
    return [{key: value for key, value in name.items() if value is not None} or name for name in names]


def _compare(groups: list[Group], column: str, wanted: str | None) -> list[str]:
    """Fill in each group's difference from the first, and say what those rest on."""
    best, *others = [group for group in groups if not math.isnan(group.loss)]
    best.difference, best.interval, best.verdict, notes = 0.0, (0.0, 0.0), "best", []
    lrs = max(len(group.tries) for group in groups)
    # Runs scatter more at a far worse setting or learning rate, so only those that might have won are noise.
    tried = [(each, group.loss) for group in (best, *others) for each in group.tries.values()]
    tied = [each for each, loss in tried if np.min([*each.values()]) < loss < np.max([*each.values()])]
    near = [each for each in tied if any(abs(x - best.loss) <= NEAR * best.loss for x in each.values())]
    is_loss = is_validation(column) and not column.startswith(endings.OF_TASKS)
    slope = _slope(best.runs[0], wanted) if others and is_loss else None
    for group in others:
        group.difference = difference = group.loss - best.loss
        variance, freedom = differences.variance_of(best.seeds, group.seeds, near)
        if not freedom and is_loss:
            variance, freedom = differences.assumed_variance(best.loss, best.runs[0].steps or 1)
            guess = f"that seeds have a standard deviation of {math.sqrt(variance):.2g} at this many steps"
            notes.append(f"With one seed, an interval rests on a guess from other models: {guess}.")
        group.verdict, group.seeds_needed = "unclear", 3
        if is_loss or variance > 1e-20:  # an accuracy moves in steps, so a few seeds may agree by chance
            error = math.sqrt(variance * (1 / len(best.seeds) + 1 / len(group.seeds)))
            width = error * differences.standard_errors(freedom, len(others) + 1, lrs)
            group.interval = difference - width, difference + width
            group.seeds_needed = differences.seeds_needed(difference, variance, len(others) + 1, lrs)
            if abs(difference) > width:
                group.verdict, group.seeds_needed = "worse", None
        else:
            notes.append(f"These seeds do not show how far {column} scatters, so there is no interval.")
        group.compute = math.exp(difference / slope) if slope and difference < 3 * slope else None
    if slope:
        gain = f"{slope * math.log(2):.2g} for each doubling, as on the best run's curve"
        notes.append(f"Compute is the factor on its tokens that would make up a difference, at {gain}.")
    return list(dict.fromkeys(notes))


def _slope(best: Ending, column: str | None) -> float | None:
    """The fall of the loss against ln(steps), after the first rush and before a usual cooldown."""
    with suppress(LogError):
        curve = read_curve(best.run.path, loss=column) if isinstance(best.run, Run) else best.run
        inside = (curve.steps >= 0.3 * len(curve.lrs)) & (curve.steps <= 0.8 * len(curve.lrs))
        if inside.sum() > 1:
            return max(-float(np.polyfit(np.log(curve.steps[inside]), curve.losses[inside], 1)[0]), 0)
    return None

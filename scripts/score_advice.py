"""Fit the constants of the method `auto`, and score its advice on extensions that were really trained.

    python scripts/score_advice.py          # the constants, and the scores on our own runs
    python scripts/score_advice.py LOGS     # also those on the paper's 124M runs

extensions/README.md describes the runs and LOGS, and holds the tables.
"""

import argparse
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from lrplan.analysis import LossCurve, read_curve, read_curves
from lrplan.analysis.planning.auto import TOO_CLOSE, AutoChoice, choose_extension, excess_loss
from lrplan.analysis.planning.effective_bound import Floats, sample
from lrplan.analysis.planning.evidence import Constants, Evidence, gather_evidence
from lrplan.scheduler import METHODS, Schedule, bound, cosine, extend, linear, wsd

EXTENSIONS = Path(__file__).parent / "extensions"
PAPER_WEIGHT_DECAY = 0.1


def extended(s: Schedule, start: int, to_steps: int, multiplier: float, length: int, ramp: int) -> Schedule:
    """`s` up to `start`, then a ramp, a plateau and a linear cooldown of `length` steps."""
    after = multiplier * np.minimum(1, np.arange(to_steps - start, 0, -1) / length)
    after[:ramp] = np.linspace(s(start - 1), multiplier, ramp, endpoint=False)
    return Schedule.from_factors(np.concatenate([s.factors()[:start], after]))


def quadratic(multiplier: ArrayLike, cooldown: ArrayLike) -> Floats:
    x, c = np.log(multiplier), np.asarray(cooldown)
    return np.stack([np.ones_like(x), x, c, x * x, x * c, c * c], axis=-1)


class Setting:
    """A run and its trained extensions."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        log = json.loads((folder / "base.json").read_text())
        config, self.history = log["config"], log["history"]
        steps, warmup = config["iterations"], config["warmup_steps"]
        self.is_cosine = config["scheduler"] == "cos"
        self.schedule = cosine(steps, warmup, final=0.1) if self.is_cosine else wsd(steps, warmup)
        self.start, self.ramp = self.schedule.branch_step, warmup if self.is_cosine else 0
        self.lr, self.weight_decay = config["lr"], config["weight_decay"]
        self.curve = self.logged("val")
        endings = np.loadtxt(folder / "endings.csv", delimiter=",", skiprows=1)
        self.endings = {int(n): endings[endings[:, 0] == n, 1:] for n in np.unique(endings[:, 0])}
        longest = max(self.endings)
        self.slope = (self.curve.losses[-1] - self.endings[longest][:, 2].min()) / np.log(longest / steps)

    def logged(self, table: str, rows: slice = slice(None)) -> LossCurve:
        steps, losses = (self.history[table][key][rows] for key in ("iter", f"{table}_loss"))
        order = np.argsort(steps)
        return LossCurve(self.lr * self.schedule.factors(), np.array(steps)[order], np.array(losses)[order])

    def evidence(self, constants: Constants, **changes: object) -> Evidence:
        known = {"base_lr": self.lr, "curve": self.curve, "weight_decay": self.weight_decay}
        return gather_evidence(self.schedule, **known | changes, constants=constants)

    def trained(self, to_steps: int) -> list[Schedule]:
        return [
            extended(self.schedule, self.start, to_steps, multiplier, round(cooldown * to_steps), self.ramp)
            for multiplier, cooldown, _ in self.endings[to_steps]
        ]

    def regrets(self, to_steps: int) -> Floats:
        """Of the trained endings, against the lowest of them."""
        losses = self.endings[to_steps][:, 2]
        return 100 * (losses - losses.min()) / self.slope

    def regret(self, to_steps: int, multiplier: float, cooldown: float) -> float:
        """Of any choice, on a quadratic through the endings, clipped to the range that was trained."""
        choices, losses = self.endings[to_steps][:, :2], self.endings[to_steps][:, 2]
        surface = np.linalg.lstsq(quadratic(*choices.T), losses, rcond=None)[0]
        loss = quadratic(*np.clip([multiplier, cooldown], choices.min(0), choices.max(0))) @ surface
        return max(0.0, float(100 * (loss - (quadratic(*choices.T) @ surface).min()) / self.slope))

    def swept(self) -> list[LossCurve]:
        sweep = np.loadtxt(self.folder / "sweep.csv", delimiter=",", skiprows=1)
        return [final_loss(lr * self.schedule.factors(), loss) for lr, loss in sweep if lr != self.lr]

    def other_length(self, to_steps: int) -> list[LossCurve]:
        """The trained extensions to the length that is not being planned."""
        (other,) = set(self.endings) - {to_steps}
        pairs = zip(self.trained(other), self.endings[other][:, 2], strict=True)
        return [final_loss(self.lr * schedule.factors(), loss) for schedule, loss in pairs]

    @cached_property
    def fitting_data(self) -> tuple[Floats, Floats, Floats]:
        """(drop, trust, product), the terms (2, lengths, endings) and the regrets. No constant enters."""
        found = self.evidence(Constants(1, 0, 0, 0, 0))
        terms = [
            found.reference.terms(self.lr * np.array([sample(s) for s in self.trained(n)]), n)
            for n in self.endings
        ]
        features = np.array([found.drop.discounted, found.drop.trust, found.product])
        return features, np.swapaxes(terms, 0, 1), np.array([self.regrets(n) for n in self.endings])


def final_loss(lrs: Floats, loss: float) -> LossCurve:
    return LossCurve(lrs, np.array([len(lrs)]), np.array([loss]))


def fit(settings: Sequence[Setting]) -> Constants:
    """Robust least squares on the regrets. Endings near the best count most, since they decide the advice."""
    features, terms, regrets = map(np.array, zip(*(s.fitting_data for s in settings), strict=True))
    weights = 1 / (1 + regrets / 10)

    def errors(values: Floats) -> Floats:
        constants = Constants(*values)
        noise_weight = np.exp(constants.log_weight(*features.T))[:, None, None]
        error = constants.score(terms[:, 0], terms[:, 1], noise_weight) - regrets
        return (weights * (error - np.average(error, -1, weights**2, keepdims=True))).ravel()

    return Constants(*least_squares(errors, [1, 0, 1, 0, 0], loss="soft_l1").x.tolist())


@cache
def settings_in(name: str) -> list[Setting]:
    return [Setting(path.parent) for path in sorted(EXTENSIONS.glob(f"{name}/*/base.json"))]


@cache
def left_out() -> dict[Setting, Constants]:
    """Each small setting, with the constants fitted to all the others."""
    settings = settings_in("cpu")
    return {setting: fit([other for other in settings if other is not setting]) for setting in settings}


Advice = Callable[[Setting, Constants, int], tuple[float, int]]  # the multiplier and the cooldown's steps


def by_bound(method: str) -> Advice:
    def advise(s: Setting, _: Constants, to_steps: int) -> tuple[float, int]:
        plan = extend(s.schedule, to_steps, method, ramp=s.ramp)
        return plan.rho, plan.cooldown_steps

    return advise


def by_auto(changes: Callable[[Setting, int], dict[str, object]]) -> Advice:
    def advise(s: Setting, constants: Constants, to_steps: int) -> tuple[float, int]:
        choice = choose_extension(s.evidence(constants, **changes(s, to_steps)), s.start, to_steps)
        return choice.lr_multiplier, choice.cooldown_steps

    return advise


ADVICE: dict[str, Advice] = {
    **{f"`{method}`": by_bound(method) for method in METHODS},
    "the peak learning rate, and a cooldown of 0.5": lambda s, _, to_steps: (1.0, to_steps // 2),
    "`auto`": by_auto(lambda s, n: {}),
    "`auto`, no weight decay stated": by_auto(lambda s, n: {"weight_decay": None}),
    "`auto`, five validation losses": by_auto(lambda s, n: {"curve": s.logged("val", slice(-1, -41, -8))}),
    "`auto`, training loss only": by_auto(lambda s, n: {"curve": s.logged("train")}),
    "`auto`, log ends at 75%": by_auto(lambda s, n: {"curve": s.logged("val", slice(30))}),
    "`auto`, flags only": by_auto(lambda s, n: {"curve": None}),
    "`auto`, schedule only": by_auto(lambda s, n: {"curve": None, "base_lr": None, "weight_decay": None}),
    "`auto`, with a learning rate sweep": by_auto(lambda s, n: {"others": s.swept()}),
    "`auto`, with the other length's extensions": by_auto(lambda s, n: {"others": s.other_length(n)}),
}


def regrets(scored: dict[Setting, Constants], advise: Advice) -> tuple[Floats, Floats]:
    """The regrets after wsd and after cosine."""
    found: tuple[list[float], list[float]] = [], []
    for setting, constants in scored.items():
        for to_steps in setting.endings:
            multiplier, length = advise(setting, constants, to_steps)
            found[setting.is_cosine].append(setting.regret(to_steps, multiplier, length / to_steps))
    return np.array(found[0]), np.array(found[1])


def ordered_pairs(scores: ArrayLike, losses: Floats) -> Iterator[tuple[float, bool]]:
    """For each pair of endings: the predicted gap, and whether its sign is right."""
    gaps, true = np.subtract.outer(scores, scores), np.subtract.outer(losses, losses)
    return zip(gaps[gaps > 0], true[gaps > 0] > 0, strict=True)


def small_pairs(**changes: object) -> Iterator[tuple[float, bool]]:
    for s, constants in left_out().items():
        evidence = s.evidence(constants, **changes)
        for n in s.endings:
            yield from ordered_pairs([excess_loss(evidence, ending) for ending in s.trained(n)], s.regrets(n))


@dataclass(frozen=True)
class LargeRun:
    """Advice for one of the paper's 124M runs. None of them enters the fit."""

    curve: LossCurve
    to_steps: int

    @cached_property
    def evidence(self) -> Evidence:
        return gather_evidence(wsd(len(self.curve.lrs), 300), None, self.curve, PAPER_WEIGHT_DECAY)

    @cached_property
    def choice(self) -> AutoChoice:
        return choose_extension(self.evidence, self.evidence.schedule.branch_step, self.to_steps)

    @property
    def bound_ratio(self) -> float:
        s, choice = self.evidence.schedule, self.choice
        new = extended(
            s, s.branch_step, self.to_steps, choice.lr_multiplier, choice.cooldown_steps, choice.ramp
        )
        return bound(new).at(bound(s).best_lr) / bound(linear(self.to_steps, 300)).best_value


def large_runs(logs: Path) -> list[LargeRun]:
    short = [LargeRun(read_curve(path), 50_000) for path in sorted(logs.glob("short-124m/*.json"))]
    tuned = read_curve(next(logs.glob("paper/horizon_transfer/slimpajama*")))
    return [*short, LargeRun(tuned, 100_000), LargeRun(tuned, 200_000)]


def large_pairs(logs: Path, with_others: bool) -> Iterator[tuple[float, bool]]:
    """Each short 124M run orders the longer runs at its learning rate. Other runs are no longer than it."""
    paper = [c for c in read_curves(logs / "paper") if Path(c.source).name.startswith(("ann124", "extend"))]
    for run in large_runs(logs):
        known = [other for other in paper if with_others and len(other.lrs) == len(run.curve.lrs)]
        known = [other for other in known if not np.array_equal(other.losses, run.curve.losses)]
        evidence = gather_evidence(run.evidence.schedule, None, run.curve, PAPER_WEIGHT_DECAY, known)
        alike = [c for c in paper if np.isclose(c.peak_lr, run.curve.peak_lr, rtol=1e-3)]
        longer = [c for c in alike if len(c.lrs) == run.to_steps]
        scores = [excess_loss(evidence, Schedule.from_factors(c.lrs / evidence.base_lr)) for c in longer]
        yield from ordered_pairs(scores, np.array([c.losses[-1] for c in longer]))


def table(*header: str) -> None:
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")


def print_large_runs(logs: Path) -> None:
    table("124M at", "Steps", "Drop", "Multiplier", "Cooldown", "Bound ratio")
    for run in large_runs(logs):
        ratio = f"{run.bound_ratio:.3f}" if run.to_steps > 50_000 else ""
        print(
            f"| {run.curve.peak_lr:g} | {len(run.curve.lrs):,} → {run.to_steps:,} "
            f"| {run.evidence.drop.nats:.3f} | {run.choice.lr_multiplier:.2f} "
            f"| {run.choice.cooldown_steps / run.to_steps:.2f} | {ratio} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("logs", type=Path, nargs="?")
    logs = parser.parse_args().logs
    if logs and not ((logs / "paper").is_dir() and (logs / "short-124m").is_dir()):
        parser.error(f"{logs} lacks paper/ or short-124m/. See {EXTENSIONS / 'README.md'}.")
    constants = fit(settings_in("cpu"))
    print(Constants(*(round(value, 3) for value in constants)))

    table("Choice", "After wsd", "90th percentile", "After cosine")
    for name, advise in ADVICE.items():
        flat, cos = regrets(left_out(), advise)
        print(f"| {name} | {flat.mean():.1f}% | {np.percentile(flat, 90):.1f}% | {cos.mean():.1f}% |")

    table("On a GPU", "Mean", "Worst")
    for method in (*METHODS, "auto"):
        found = np.concatenate(regrets(dict.fromkeys(settings_in("gpu"), constants), ADVICE[f"`{method}`"]))
        print(f"| `{method}` | {found.mean():.1f}% | {found.max():.1f}% |")

    compared = {"small runs": small_pairs(), "small runs, flags only": small_pairs(curve=None)}
    if logs:
        print_large_runs(logs)
        compared["124M"] = large_pairs(logs, with_others=False)
        compared["124M, with its sweep"] = large_pairs(logs, with_others=True)
    table(
        "Pairs in the right order", f"Gap under {TOO_CLOSE:g}", "Up to twice that", f"All from {TOO_CLOSE:g}"
    )
    for name, pairs in compared.items():
        gaps, right = np.array(list(pairs)).T
        clear = gaps >= TOO_CLOSE
        cells = [
            f"{right[k].mean():.0%} of {k.sum()}" for k in (~clear, clear & (gaps < 2 * TOO_CLOSE), clear)
        ]
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()

"""Score the advice, and the forecast of the advised ending, on extensions that were really trained.

    python scripts/score_advice.py          # on our own runs
    python scripts/score_advice.py LOGS     # also on the paper's 124M runs

It first prints the constants of analysis/planning/evidence.py, as fitted to the small runs.
extensions/README.md describes the runs and LOGS, and holds the tables. It takes about a minute.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import combinations
from pathlib import Path
from unittest.mock import patch

import numpy as np
from forecast_scores.extensions import EXTENSIONS, Floats, Setting, settings
from forecast_scores.priors import without
from scipy.optimize import least_squares

from lrplan.analysis import Candidate, compare, read_curve
from lrplan.analysis.forecast.loss_model import Histories
from lrplan.analysis.planning.advice import AUTO, plan_by
from lrplan.analysis.planning.candidate import evaluate
from lrplan.analysis.planning.comparison import TOO_CLOSE
from lrplan.analysis.planning.evidence import FITTED, Constants, measure_drop
from lrplan.analysis.planning.history import History
from lrplan.scheduler import METHODS

KINDS = ("wsd", "cosine", "GPU")

Known = Callable[[Setting], History]  # what the advice is told of a run


def whole_log(s: Setting) -> History:
    """As `plan` reads it."""
    return History.of(read_curve(s.folder / "base.json"))


def flags_only(s: Setting) -> History:
    return History(s.schedule, s.lr, s.schedule.steps).with_facts(weight_decay=s.weight_decay)


# Each log has 40 validation losses.
UNFINISHED: dict[int, Known] = {
    percent: lambda s, percent=percent: History.of(s.logged("val", slice(40 * percent // 100)))
    for percent in (20, 35, 50, 75)
}
WITH_LESS: dict[str, Known] = {
    "no weight decay stated": lambda s: History.of(replace(s.curve, weight_decay=None)),
    "five validation losses": lambda s: History.of(s.logged("val", slice(-1, -41, -8))),
    "training loss only": lambda s: History.of(s.logged("train")),
    "log ends at 75%": UNFINISHED[75],
    "flags only": flags_only,
    "schedule only": lambda s: History(s.schedule, None, s.schedule.steps),
}


def endings_of(s: Setting, steps: int) -> Histories:
    return Histories.stack([Histories.of(ending.lrs, ending.steps) for ending in s.trained(steps)])


@cache
def fitting_data(s: Setting) -> tuple[tuple[float, float, float], Floats, Floats]:
    """What the weight follows from, the terms (2, lengths, endings) and the regrets. No constant enters."""
    evidence = flags_only(s).evidence
    drop = measure_drop(s.curve, evidence)
    terms = np.swapaxes([evidence.terms(endings_of(s, steps)) for steps in s.endings], 0, 1)
    losses = np.array([endings[:, 2] for endings in s.endings.values()])
    regrets = 100 * (losses - losses.min(axis=1, keepdims=True)) / s.slope
    return (drop.nats, drop.trust, s.lr * s.weight_decay * s.schedule.steps), terms, regrets


@cache
def fit(left_out: Setting | None = None) -> Constants:
    """Robust least squares on the small runs. Endings near the best count most: they decide the advice."""
    small = [s for s in settings() if s.kind != "GPU" and s is not left_out]
    features, terms, regrets = map(np.array, zip(*map(fitting_data, small), strict=True))
    near = 1 / (1 + regrets / 10)

    def errors(values: Floats) -> Floats:
        constants = Constants(*values)
        weights = np.array([constants.weight(*each) for each in features])[:, None, None]
        error = 100 * constants.scale * (2 * terms[:, 0] + weights * terms[:, 1]) - regrets
        return (near * (error - np.average(error, -1, near**2, keepdims=True))).ravel()

    return Constants(*least_squares(errors, [1, 0, 1, 0, 0], loss="soft_l1").x.tolist())


@contextmanager
def unseen(s: Setting, left_out: bool = True) -> Iterator[None]:
    """Advise and forecast with the constants that the run and its endings had no say in."""
    with (
        without(s.folder.name if left_out else None),
        patch("lrplan.analysis.planning.evidence.FITTED", fit(s) if left_out else FITTED),
    ):
        yield


@cache
def history_of(s: Setting, known: Known, left_out: bool) -> History:
    """It keeps its fit and its evidence."""
    return known(s)


def outcomes(kind: str, method: str = AUTO, known: Known = whole_log, left_out: bool = True) -> Floats:
    """A row for each run and new length: the regret, the forecast's error and whether its interval held."""
    rows = []
    for s in (s for s in settings() if s.kind == kind):
        with unseen(s, left_out):
            history = history_of(s, known, left_out)
            for steps in s.endings:
                plan = advice = plan_by(AUTO, history, steps, s.start)
                if method != AUTO:
                    plan = plan_by(method, history, steps, s.start, s.ramp)
                loss, regret = s.outcome(plan)
                value, low, high = evaluate(plan, history, history.fitted[0], advice).loss or (np.nan,) * 3
                rows.append((regret, abs(value - loss), low <= loss <= high))
    return np.array(rows)


def ordered_pairs(kind: str) -> Iterator[tuple[float, bool]]:
    """For each pair of trained endings: the predicted gap in percent of compute, and whether it is right."""
    for s in (s for s in settings() if s.kind == kind):
        for steps, endings in s.endings.items():
            with unseen(s):
                costs = history_of(s, whole_log, True).evidence.costs(endings_of(s, steps))
            gaps, true = (np.subtract.outer(each, each) for each in (costs, endings[:, 2]))
            yield from zip(gaps[gaps > 0], true[gaps > 0] > 0, strict=True)


def with_averaged_weights(is_cosine: bool) -> tuple[float, float]:
    """Left-out regrets, where ln(noise weight) is linear in the product alone, and in the average's gain too.

    That gain is the loss less the averaged weights' loss: before a cooldown, or halfway through a cosine.
    """
    weights, features, regrets = np.geomspace(0.1, 3, 25), [], []
    for s in (s for s in settings() if bool(s.ramp) == is_cosine):
        log, evidence = s.history["val"], flags_only(s).evidence
        near = abs(np.divide(log["iter"], s.schedule.steps) - (0.5 if is_cosine else 0.7)) <= 0.1
        gain = np.subtract(log["val_loss"], log["averaged_val_loss"])[near].mean()
        features.append([1, np.log1p(min(s.lr * s.weight_decay * s.schedule.steps, 10)), gain])
        chosen = {n: evidence.costs(endings_of(s, n), weights[:, None]).argmin(axis=1) for n in s.endings}
        wasted = [s.endings[n][at, 2] - s.endings[n][:, 2].min() for n, at in chosen.items()]
        regrets.append(100 * np.mean(wasted, axis=0) / s.slope)
    best = np.array([np.average(np.log(weights), weights=np.exp(-2 * each)) for each in regrets])

    def regret(run: int, columns: Floats) -> float:
        law = np.linalg.lstsq(np.delete(columns, run, 0), np.delete(best, run), rcond=None)[0]
        return np.interp(columns[run] @ law, np.log(weights), regrets[run])

    return tuple(np.mean([regret(i, np.array(features)[:, :k]) for i in range(len(best))]) for k in (2, 3))


def large_runs(logs: Path) -> Iterator[tuple[History, Sequence[Candidate]]]:
    """The methods for the paper's 124M runs. The last is the advice."""
    short = [(path, 50_000) for path in sorted(logs.glob("short-124m/*.json"))]
    tuned = next(logs.glob("paper/horizon_transfer/slimpajama*"))
    for path, steps in [*short, (tuned, 100_000), (tuned, 200_000)]:
        comparison = compare(read_curve(path), steps)
        yield comparison.history, comparison.candidates


def contradictions(candidates: Sequence[Candidate]) -> Iterator[bool]:
    """For each pair of methods: whether the one that is ranked lower is forecast to end better."""
    for first, second in combinations(sorted(candidates, key=lambda each: each.loss.value), 2):
        beats_advice = second.method == AUTO and first.loss.value < second.loss.value - 1e-9
        yield beats_advice or (None not in (first.regret, second.regret) and first.regret > second.regret)


def table(*header: str) -> None:
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("logs", type=Path, nargs="?")
    logs = parser.parse_args().logs
    if logs and not ((logs / "paper").is_dir() and (logs / "short-124m").is_dir()):
        parser.error(f"{logs} lacks paper/ or short-124m/. See {EXTENSIONS / 'README.md'}.")

    print(Constants(*(round(value, 3) for value in fit())))
    table("`auto`", "Regret", "Error", "Intervals held", "Left out: regret", "Error", "Intervals held")
    for kind in KINDS:
        cells = []
        for left_out in (False, True):
            regrets, errors, held = outcomes(kind, left_out=left_out).T
            cells += [f"{regrets.mean():.1f}%", f"{errors.mean():.3f}", f"{held.sum():.0f} of {len(held)}"]
        row(kind, *cells)

    table("Error and intervals held, left out", *KINDS)
    for percent, known in UNFINISHED.items():
        found = (outcomes(kind, AUTO, known).T for kind in KINDS)
        row(f"log ends at {percent}%", *(f"{e.mean():.2f}; {k.sum():.0f} of {len(k)}" for _, e, k in found))

    table("Regret, left out", *KINDS)
    for method in METHODS:
        row(f"`{method}`", *(f"{outcomes(kind, method, flags_only)[:, 0].mean():.1f}%" for kind in KINDS))
    for name, known in WITH_LESS.items():
        row(f"`auto`, {name}", *(f"{outcomes(kind, AUTO, known)[:, 0].mean():.1f}%" for kind in KINDS))

    table("Pairs in the right order", f"Gap under {TOO_CLOSE:g}", f"From {TOO_CLOSE:g}")
    for kind in KINDS:
        gaps, right = np.array(list(ordered_pairs(kind))).T
        row(kind, *(f"{right[k].mean():.0%} of {k.sum()}" for k in (gaps < TOO_CLOSE, gaps >= TOO_CLOSE)))

    table("Regret", "By the weight decay", "With the averaged weights")
    for name, is_cosine in (("a constant learning rate", False), ("cosine", True)):
        row(name, *(f"{regret:.1f}%" for regret in with_averaged_weights(is_cosine)))

    if logs:
        table("124M at", "Steps", "Multiplier", "Cooldown", "Bound ratio")
        pairs = []
        for history, candidates in large_runs(logs):
            pairs += contradictions(candidates)
            plan, steps = candidates[-1].plan, candidates[-1].schedule.steps
            figures = f"{plan.rho:.2f}", f"{plan.cooldown_steps / steps:.2f}", f"{plan.bound_ratio:.3f}"
            row(f"{history.base_lr:g}", f"{history.schedule.steps:,} → {steps:,}", *figures)
        print(f"\nIn {sum(pairs)} of {len(pairs)} pairs of methods, the order contradicts the forecasts.")


if __name__ == "__main__":
    main()

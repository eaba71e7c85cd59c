"""Score the advice, and the forecast of the advised ending, on extensions that were really trained.

    python scripts/score_advice.py          # on our own runs
    python scripts/score_advice.py LOGS     # also on the paper's 124M runs

extensions/README.md describes the runs and LOGS, and holds the tables. It takes a few minutes.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from forecast_scores.extensions import EXTENSIONS, Floats, Setting, settings
from forecast_scores.priors import without

from lrplan.analysis import Candidate, compare, read_curve
from lrplan.analysis.planning.advice import AUTO, TOO_CLOSE, plan_by
from lrplan.analysis.planning.candidate import evaluate
from lrplan.analysis.planning.history import History
from lrplan.scheduler import METHODS

KINDS = ("wsd", "cosine", "GPU")

Known = Callable[[Setting], History]  # what the advice is told of a run


def whole_log(s: Setting) -> History:
    return History.of(s.curve)


def flags_only(s: Setting) -> History:
    return History(s.schedule, s.lr, s.schedule.steps).with_facts(weight_decay=s.weight_decay)


WITH_LESS: dict[str, Known] = {
    "no weight decay stated": lambda s: History.of(replace(s.curve, weight_decay=None)),
    "five validation losses": lambda s: History.of(s.logged("val", slice(-1, -41, -8))),
    "training loss only": lambda s: History.of(s.logged("train")),
    "log ends at 75%": lambda s: History.of(s.logged("val", slice(30))),
    "flags only": flags_only,
    "schedule only": lambda s: History(s.schedule, None, s.schedule.steps),
}


def outcomes(kind: str, method: str = AUTO, known: Known = whole_log, left_out: bool = True) -> Floats:
    """A row for each run and new length: the regret, the forecast's error and whether its interval held."""
    rows = []
    for s in (s for s in settings() if s.kind == kind):
        with without(s.folder.name if left_out else None):
            history = known(s)
            for steps in s.endings:
                plan = plan_by(method, history, steps, s.start, None if method == AUTO else s.ramp)
                loss, regret = s.outcome(steps, plan.rho, plan.cooldown_steps / steps)
                value, low, high = evaluate(plan, history, history.fitted[0]).loss or (np.nan,) * 3
                rows.append((regret, abs(value - loss), low <= loss <= high))
    return np.array(rows)


def ordered_pairs(kind: str) -> Iterator[tuple[float, bool]]:
    """For each pair of trained endings: the predicted gap in percent of compute, and whether it is right."""
    for s in (s for s in settings() if s.kind == kind):
        with without(s.folder.name):
            history = whole_log(s)
            forecast, slope = history.fitted[0], history.evidence.model.slope
        for steps, endings in s.endings.items():
            costs = [100 * forecast.predict(ending.lrs, steps) / slope for ending in s.trained(steps)]
            gaps, true = (np.subtract.outer(each, each) for each in (costs, endings[:, 2]))
            yield from zip(gaps[gaps > 0], true[gaps > 0] > 0, strict=True)


def large_runs(logs: Path) -> Iterator[tuple[History, Candidate]]:
    """The advice for the paper's 124M runs."""
    short = [(path, 50_000) for path in sorted(logs.glob("short-124m/*.json"))]
    tuned = next(logs.glob("paper/horizon_transfer/slimpajama*"))
    for path, steps in [*short, (tuned, 100_000), (tuned, 200_000)]:
        comparison = compare(read_curve(path), steps, method=AUTO)
        yield comparison.history, comparison.recommended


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

    table("`auto`", "Regret", "Error", "Intervals held", "Left out: regret", "Error", "Intervals held")
    for kind in KINDS:
        cells = []
        for left_out in (False, True):
            regrets, errors, held = outcomes(kind, left_out=left_out).T
            cells += [f"{regrets.mean():.1f}%", f"{errors.mean():.3f}", f"{held.sum():.0f} of {len(held)}"]
        row(kind, *cells)

    table("Regret, left out", *KINDS)
    for method in METHODS:
        row(f"`{method}`", *(f"{outcomes(kind, method, flags_only)[:, 0].mean():.1f}%" for kind in KINDS))
    for name, known in WITH_LESS.items():
        row(f"`auto`, {name}", *(f"{outcomes(kind, AUTO, known)[:, 0].mean():.1f}%" for kind in KINDS))

    table("Pairs in the right order", f"Gap under {TOO_CLOSE:g}", f"From {TOO_CLOSE:g}")
    for kind in KINDS:
        gaps, right = np.array(list(ordered_pairs(kind))).T
        row(kind, *(f"{right[k].mean():.0%} of {k.sum()}" for k in (gaps < TOO_CLOSE, gaps >= TOO_CLOSE)))

    if logs:
        table("124M at", "Steps", "Multiplier", "Cooldown", "Bound ratio")
        for history, best in large_runs(logs):
            plan, steps = best.plan, best.schedule.steps
            figures = f"{plan.rho:.2f}", f"{plan.cooldown_steps / steps:.2f}", f"{plan.bound_ratio:.3f}"
            row(f"{history.base_lr:g}", f"{history.schedule.steps:,} → {steps:,}", *figures)


if __name__ == "__main__":
    main()

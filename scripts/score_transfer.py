"""Fit the range that `transfer` prints, and score it and the single figures on real sweeps.

    python scripts/score_transfer.py LOGS    # the constants, and the figures of scripts/score_transfer.md

LOGS holds the folders paper/, short-124m/ and step-law/. A case is an ordered pair of fitted best learning
rates of one model and batch size, both inside their grids. Each model is scored with constants that are
fitted to the other four.
"""

import argparse
import csv
import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lrplan.analysis import fit_sweep, read_curve, read_curves
from lrplan.analysis.planning.evidence import Evidence
from lrplan.analysis.planning.history import History
from lrplan.analysis.planning.transfer import SMALL_BATCH, Range, Spread, evidence_ratio, shape_change
from lrplan.analysis.sweeps.lr_fit import LRFit
from lrplan.scheduler import Schedule, cosine, linear, transfer_lr, wsd

# `fit-lr` on three seeds of a 164k-parameter Llama, with 256 tokens a step and a weight decay of 0.1.
# `git show d55831b:docs/results.md` has the protocol and the losses.
OWN_SWEEP = [
    ("wsd", wsd(1200, 100), 2.73e-3),
    ("wsd", wsd(2400, 100), 2.86e-3),
    ("wsd", wsd(4800, 100), 2.72e-3),
    ("linear", linear(1200, 100), 3.61e-3),
    ("cosine", cosine(1200, 100, final=0.1), 3.5e-3),
]


class Best(NamedTuple):
    model: str
    batch: float
    kind: str
    schedule: Schedule
    lr: float
    evidence: Evidence | None = None  # of one run with this schedule


class Case(NamedTuple):
    source: Best
    target: Best

    @property
    def truth(self) -> float:
        return math.log(self.target.lr / self.source.lr)

    @property
    def schedules(self) -> tuple[Schedule, Schedule]:
        return self.source.schedule, self.target.schedule

    @property
    def longer(self) -> float:
        return math.log(self.target.schedule.steps / self.source.schedule.steps)

    @property
    def change(self) -> str:
        return "length" if self.source.kind == self.target.kind else "both" if self.longer else "shape"


def paper(logs: Path) -> Iterator[Best]:
    """The evidence is that of the run nearest the best learning rate."""
    curves = read_curves([*sorted(logs.glob("paper/*124*.json")), logs / "paper/grad_norm"])
    for group in fit_sweep(curves).schedules:
        if (lr := group.fit.best_lr) and not group.fit.edge:
            run = min(
                (c for c in curves if c.name in group.runs), key=lambda c: abs(math.log(c.peak_lr / lr))
            )
            batch, evidence = run.tokens_per_step or math.nan, History.of(run).evidence
            yield Best("124M", batch, str(group.kind), group.schedule, lr, evidence)


def step_law(logs: Path) -> Iterator[Best]:
    """Only the length changes, so any one shape can stand for the schedule."""
    sweeps = defaultdict(list)
    for row in csv.DictReader((logs / "step-law/sweeps.csv").read_text().splitlines()):
        key = tuple(float(row[name]) for name in ("parameters", "batch_tokens", "tokens"))
        sweeps[key].append((float(row["lr"]), float(row["loss"])))
    for (parameters, batch, tokens), runs in sweeps.items():
        fit = LRFit(*np.array(runs).T) if len(runs) >= 3 else None
        if fit and fit.best_lr and not fit.edge:
            name = f"Step Law {parameters / 1e6:.0f}M"
            yield Best(name, batch, "decay", linear(round(tokens / batch)), fit.best_lr)


def own() -> Iterator[Best]:
    """There are no logs of these runs, so the evidence is the weight decay alone."""
    for kind, schedule, lr in OWN_SWEEP:
        evidence = History(schedule, lr, schedule.steps).with_facts(weight_decay=0.1).evidence
        yield Best("164k", 256, kind, schedule, lr, evidence)


def cases_by_model(logs: Path) -> dict[str, list[Case]]:
    found = defaultdict(list)
    for source, target in permutations([*paper(logs), *own(), *step_law(logs)], 2):
        if (source.model, source.batch) == (target.model, target.batch):
            found[source.model].append(Case(source, target))
    return found


def fit(models: list[list[Case]]) -> Spread:
    """The limits hold 80% of the cases of the most demanding model, however few those are."""

    def exponents(small: bool) -> Range:
        # Between lengths that are close, the noise of the two fits would swamp the exponent.
        far = [[c for c in cases if c.change == "length" and c.longer > 0.69] for cases in models]
        each = [
            [-c.truth / c.longer for c in cases if (c.source.batch <= SMALL_BATCH) == small] for cases in far
        ]
        limits = np.array([np.quantile(values, [0.1, 0.9]) for values in each if values])
        return round(float(limits.min()), 2), round(float(limits.max()), 2)

    rows = [
        [(c.truth, *shape_change(*c.schedules)) for c in cases if c.change == "shape"] for cases in models
    ]
    shapes = [np.array(model).T for model in rows if model]
    share = min(truth @ change / (change @ change) for truth, change, _ in shapes)
    margin = max(
        np.quantile((abs(truth - (1 + share) / 2 * change) - abs((1 - share) / 2 * change)) / distance, 0.8)
        for truth, change, distance in shapes
    )
    return Spread(exponents(True), exponents(False), round(float(share), 2), round(max(float(margin), 0), 2))


def score(case: Case, spread: Spread) -> dict[str, float]:
    """Errors and widths are in ln(lr)."""
    truth, row = case.truth, {}
    for name, batch in (("no batch", None), ("batch", case.source.batch)):
        low, high = np.log(spread.ratios(*case.schedules, spread.exponents(batch)))
        row |= {f"held, {name}": float(low <= truth <= high), f"width, {name}": high - low}
    row["middle"] = abs((low + high) / 2 - truth)
    for name, exponent in (("theory", 0.5), ("exponent 0.25", 0.25)):
        row[name] = abs(math.log(transfer_lr(1, *case.schedules, exponent)) - truth)
    if case.source.evidence:
        figure = math.log(evidence_ratio(case.source.evidence, *case.schedules))
        row |= {
            "evidence": abs(figure - truth),
            "evidence, in the range": abs(np.clip(figure, low, high) - truth),
        }
    return row


def from_short_logs(logs: Path, cases: list[Case]) -> Iterator[Case]:
    """The paper's cases again, with the evidence of single runs that may be far from tuned."""
    for path in sorted(logs.glob("short-124m/*.json")):
        history = History.of(read_curve(path))
        for source, target in cases:
            if (source.kind, source.schedule.steps) == ("linear cooldown 0.2", history.schedule.steps):
                yield Case(source._replace(evidence=history.evidence), target)


def left_out(models: dict[str, list[Case]], logs: Path) -> dict[tuple[str, str], list[dict[str, float]]]:
    """The scores of each source of sweeps and kind of change."""
    scores = defaultdict(list)
    for name, cases in models.items():
        spread = fit([others for other, others in models.items() if other != name])
        for case in cases:
            scores["Step Law" if name.startswith("Step") else name, case.change].append(score(case, spread))
        if name == "124M":
            scores["short-124m", "any"] = [score(case, spread) for case in from_short_logs(logs, cases)]
    return scores


def cell(name: str, rows: list[dict[str, float]]) -> str:
    if not (values := [row[name] for row in rows if name in row]):
        return ""
    mean = float(np.mean(values))
    return f"{mean:.0%}" if "held" in name else f"{math.exp(mean):.1f}×" if "width" in name else f"{mean:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("logs", type=Path)
    logs = parser.parse_args().logs
    models = cases_by_model(logs)
    print(fit(list(models.values())))
    scores = left_out(models, logs)
    names = list(scores["124M", "length"][0])
    print(f"\n| Sweeps | Change | Cases | {' | '.join(names)} |\n{'|---' * (len(names) + 3)}|")
    for key, rows in sorted(scores.items()):
        print("|", " | ".join([*key, str(len(rows)), *(cell(name, rows) for name in names)]), "|")


if __name__ == "__main__":
    main()

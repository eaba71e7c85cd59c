"""Score the learning rate that `fit-lr` advises on real sweeps, beside a fit of h over the complete grid.

    python scripts/score_lr_fit.py LOGS    # the figures of scripts/score_lr_fit.md

LOGS holds the folders extensions/, step-law/ and paper/. The excess is the loss at the advised learning rate,
interpolated linearly in ln(lr), minus the grid's lowest; advice beyond the grid counts as its nearest end.
The grid's best run scores 0 by construction, so a second score shows the fit every other learning rate,
and interpolates on the complete grid.
"""

import argparse
import csv
import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from lrplan.analysis import fit_sweep, read_curves
from lrplan.analysis.sweeps.lr_fit import LRFit

Runs = NDArray[np.float64]  # (runs, 2): the learning rate and the final loss


def extensions(logs: Path) -> Iterator[Runs]:
    for path in sorted(logs.glob("extensions/*/sweep.csv")):
        yield np.loadtxt(path, delimiter=",", skiprows=1)


def step_law(logs: Path) -> Iterator[Runs]:
    sweeps = defaultdict(list)
    for row in csv.DictReader((logs / "step-law/sweeps.csv").read_text().splitlines()):
        sweeps[row["parameters"], row["tokens"], row["batch_tokens"]].append((row["lr"], row["loss"]))
    return (np.array(runs, dtype=float) for runs in sweeps.values())


def paper(logs: Path) -> Iterator[Runs]:
    curves = read_curves([*sorted(logs.glob("paper/*.json")), logs / "paper/grad_norm"])
    return (np.column_stack([member.fit.lrs, member.fit.losses]) for member in fit_sweep(curves).schedules)


def complete_grid(runs: Runs) -> float:
    lrs, losses = runs.T
    a, b, _ = nnls(np.column_stack([lrs.min() / lrs, lrs / lrs.max(), np.ones_like(lrs)]), losses)[0]
    return math.sqrt(a / b * lrs.min() * lrs.max()) if b else math.inf


def near_minimum(runs: Runs) -> float:
    fit = LRFit(*runs.T)
    return fit.best_lr or (0 if fit.edge == "lowest" else math.inf)


def best_run(runs: Runs) -> float:
    grid, means = mean_losses(runs)
    return grid[means.argmin()]


def mean_losses(runs: Runs) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    grid = np.unique(runs[:, 0])
    return grid, np.array([runs[runs[:, 0] == lr, 1].mean() for lr in grid])


def score(lr: float, shown: Runs, runs: Runs) -> tuple[float, bool]:
    """The excess loss, and whether the advice lies beyond the neighbours of the best run that was shown."""
    grid, means = mean_losses(runs)
    seen = np.unique(shown[:, 0])
    lr, best = np.clip(lr, seen[0], seen[-1]), np.searchsorted(seen, best_run(shown))
    strays = not seen[max(best - 1, 0)] <= lr <= seen[min(best + 1, len(seen) - 1)]
    return np.interp(np.log(lr), np.log(grid), means) - means.min(), strays


def print_rows(name: str, cases: list[tuple[Runs, Runs]]) -> None:
    cases = [(shown, runs) for shown, runs in cases if len(np.unique(shown[:, 0])) >= 3]
    for advise in (complete_grid, near_minimum, best_run) if cases else ():
        excess, strays = np.array([score(advise(shown), shown, runs) for shown, runs in cases]).T
        figures = f"{excess.mean():.4f} | {excess.max():.4f} | {strays.sum():.0f}"
        print(f"| {name} | {len(cases)} | {advise.__name__.replace('_', ' ')} | {figures} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("logs", type=Path)
    logs = parser.parse_args().logs
    print("| Sweeps | Count | Advice | Mean excess | Worst | Beyond the neighbours |\n" + "|---" * 6 + "|")
    for source in (extensions, step_law, paper):
        name, sweeps = source.__name__.replace("_", "-"), list(source(logs))
        print_rows(name, [(runs, runs) for runs in sweeps])
        halves = [
            (runs[np.isin(runs[:, 0], np.unique(runs[:, 0])[i::2])], runs) for runs in sweeps for i in (0, 1)
        ]
        print_rows(f"{name}, every other LR", halves)


if __name__ == "__main__":
    main()

"""Score the loss forecast on real training logs, beside the plain bound, a power law and the release before.

    python scripts/score_forecast.py LOGS

scripts/README.md says which folders LOGS holds, and where they come from.
"""

import argparse
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
from forecast_scores.baselines import baseline_error, fit_plain_bound, fit_power_law
from forecast_scores.priors import without
from forecast_scores.scores import Score, score
from forecast_scores.trials import FOLDERS, RELEASED, Trial, read_trials

from lrplan.analysis import fit_forecast


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells: str) -> None:
    print_row(*cells)
    print("|---" * len(cells) + "|")


def print_scores(trials: list[Trial]) -> None:
    print_header(
        *("Runs", "Fitted → predicted", "Curves", "Mean error", "Worst", "Width", "Covered"),
        *("Bound", "Power law", "059d428", "Left out: error", "Covered", "059d428"),
    )
    fit_again, scores = cache(fit_forecast), []
    for trial in trials:
        s, (before, before_out) = score(trial), RELEASED[trial.name]
        with without(trial.family):
            out = score(trial, fit_again)
        scores.append((trial.family, s, out))
        print_row(
            *(trial.family, trial.name, round(s.weights.sum()), f"{s.error:.4f}", f"{s.worst:.4f}"),
            *(f"{s.mean(s.widths):.3f}", f"{s.mean(s.inside):.0%}"),
            *(f"{baseline_error(trial, fit):.4f}" for fit in (fit_plain_bound, fit_power_law)),
            *(f"{before:.4f}", f"{out.error:.4f}", f"{out.mean(out.inside):.0%}", f"{before_out:.4f}"),
        )
    print()
    print_header("Runs", "Covered", "Left out")
    for name in [*dict.fromkeys(trial.family for trial in trials), "All"]:
        columns = zip(*(pair for family, *pair in scores if name in (family, "All")), strict=True)
        print_row(name, *(f"{covered(column):.0%}" for column in columns))


def covered(scores: Sequence[Score]) -> float:
    return float(np.average([s.mean(s.inside) for s in scores], weights=[s.weights.sum() for s in scores]))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("logs", type=Path, metavar="LOGS")
    arguments = parser.parse_args()
    for name in FOLDERS:
        if not (arguments.logs / name).is_dir():
            parser.error(f"{arguments.logs} has no folder {name}/. scripts/README.md says where to get it.")
    print_scores(read_trials(arguments.logs))


if __name__ == "__main__":
    main()

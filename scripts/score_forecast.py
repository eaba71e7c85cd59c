"""Score the loss forecast on real training logs, beside the plain bound, a power law and published figures.

    python scripts/score_forecast.py LOGS               # with the prior in use
    python scripts/score_forecast.py LOGS --leave-out   # each family with a prior fitted to the others

scripts/README.md says which folders LOGS holds, and where they come from.
"""

import argparse
from pathlib import Path

import numpy as np
from forecast_scores.baselines import baseline_error, fit_plain_bound, fit_power_law
from forecast_scores.leave_out import GUESSES, centre, fitter, left_out_priors
from forecast_scores.scores import Score, ranking, score
from forecast_scores.trials import FOLDERS, SMALL, Trial, read_trials


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells: str) -> None:
    print_row(*cells)
    print("|---" * len(cells) + "|")


def print_rankings(trials: list[Trial], scores: list[Score]) -> None:
    print()
    print_header("Runs", "Fitted → predicted", "Pairs in order", "Regret")
    for trial, scored in zip(trials, scores, strict=True):
        if trial.family == SMALL or "50k →" in trial.name:
            right, regret = ranking(trial, scored)
            print_row(trial.family, trial.name, f"{right:.0%}", f"{regret:.1%}")
    print("\nThe learning rates of Gemstones are assumed: its data hold none.")


def print_scores(trials: list[Trial]) -> None:
    print_header(
        *("Runs", "Fitted → predicted", "Curves", "Mean error", "Worst", "Mean width", "Covered"),
        *("Bound", "Power law", "Published"),
    )
    scores = [score(trial) for trial in trials]
    for trial, s in zip(trials, scores, strict=True):
        print_row(
            *(trial.family, trial.name, round(s.weights.sum()), f"{s.error:.4f}", f"{s.worst:.4f}"),
            *(f"{s.mean(s.widths):.3f}", f"{s.mean(s.inside):.0%}"),
            *(f"{baseline_error(trial, fit):.4f}" for fit in (fit_plain_bound, fit_power_law)),
            trial.published,
        )
    print_rankings(trials, scores)
    long = [s for trial, s in zip(trials, scores, strict=True) if trial.family != SMALL]
    covered = np.average([s.mean(s.inside) for s in long], weights=[s.weights.sum() for s in long])
    print(f"Without the small runs, the intervals cover {covered:.1%}.")


def print_left_out(trials: list[Trial]) -> None:
    priors = left_out_priors(trials)
    fitters = {family: fitter(prior) for family, prior in priors.items()}
    scores = [score(trial, fitters[trial.family]) for trial in trials]
    print_header("Left out", "Fitted → predicted", "Mean error", "Worst", "Covered")
    for trial, s in zip(trials, scores, strict=True):
        print_row(trial.family, trial.name, f"{s.error:.4f}", f"{s.worst:.4f}", f"{s.mean(s.inside):.0%}")
    print_rankings(trials, scores)
    for family, prior in priors.items():
        print(f"\nWithout {family}:", ", ".join(f"{name}={centre(prior, name):.3g}" for name in GUESSES))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("logs", type=Path, metavar="LOGS")
    parser.add_argument("--leave-out", action="store_true", help="takes a few minutes")
    arguments = parser.parse_args()
    for name in FOLDERS:
        if not (arguments.logs / name).is_dir():
            parser.error(f"{arguments.logs} has no folder {name}/. scripts/README.md says where to get it.")
    (print_left_out if arguments.leave_out else print_scores)(read_trials(arguments.logs))


if __name__ == "__main__":
    main()

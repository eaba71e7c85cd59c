"""Draw the twelve simulations of Schaipp et al. (arXiv 2501.18965).

Run: python scripts/figures/draw.py [LOGS] [--out DIR] [--only NAME ...]

shapes             The bound has the shapes of real wsd and cosine runs.
terms              The drop in a cooldown comes from the noise term T2.
cooldown-length    Tuned, the longest cooldown is best; at a fixed low learning rate (LR), a shorter one.
gradient-norms     The drop needs gradient norms that do not vanish.
worst-case         The exact worst case of gradient descent drops too. After 60 steps it is 0.142 for wsd and
                   0.132 for cosine. It solves 24 semidefinite programs with PEPit, from the dev extra.
convex-problem     So does the loss of a small convex problem, min ‖Ax - b‖∞.
six-schedules      Linear decay ends lowest.
cosine-cycles      A cosine should be exactly as long as the run.
extension          A lower LR or a longer cooldown beats continuing unchanged.
transfer           The ratio of best LRs is the same for every length, and matches the real sweep.
best-iterate       The textbook bound, on the best iterate, shows no drop and prefers no cooldown.
free-optimisation  Minimising over every step's LR leads to linear decay.
"""

import argparse
import sys
from pathlib import Path

import bound_figures
import convex_figures
import cooldown_figures
import matplotlib
import schedule_figures
from canvas import Inputs
from matplotlib.figure import Figure
from real_runs import RealRuns

from lrplan.analysis import LogError

FIGURES = {
    "shapes": bound_figures.shapes,
    "terms": bound_figures.terms,
    "cooldown-length": cooldown_figures.cooldown_length,
    "gradient-norms": bound_figures.gradient_norms,
    "worst-case": convex_figures.worst_case,
    "convex-problem": convex_figures.convex_problem,
    "six-schedules": schedule_figures.six_schedules,
    "cosine-cycles": schedule_figures.cosine_cycles,
    "extension": schedule_figures.extension,
    "transfer": cooldown_figures.transfer,
    "best-iterate": cooldown_figures.best_iterate,
    "free-optimisation": schedule_figures.free_optimisation,
}
STYLE = {"font.size": 9, "axes.titlesize": 10, "legend.fontsize": 8, "savefig.dpi": 100}


def save(figure: Figure, file: Path) -> None:
    for axes in figure.axes:
        named = {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
        if named:  # lines that share a label get one entry
            axes.legend(named.values(), named.keys())
    figure.savefig(file)


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "logs",
        type=Path,
        nargs="?",
        help="adds the real runs: data/ of github.com/fabian-sp/lr-scheduling, or a folder above it",
    )
    parser.add_argument("--out", type=Path, default=Path("out/figures"))
    parser.add_argument(
        "--only", nargs="+", choices=FIGURES, default=list(FIGURES), metavar="NAME", help="as listed above"
    )
    parser.add_argument(
        "--worst-case-steps",
        type=int,
        default=60,
        choices=range(10, 101, 5),
        metavar="T",
        help="a multiple of 5; 60 takes minutes, once: solves are kept in OUT/cache",
    )
    args = parser.parse_args(words)
    try:
        inputs = Inputs(args.out / "cache", args.worst_case_steps, RealRuns(args.logs) if args.logs else None)
        args.out.mkdir(parents=True, exist_ok=True)
        for name in args.only:
            with matplotlib.rc_context(STYLE):
                save(FIGURES[name](inputs), args.out / f"{name}.png")
            print(args.out / f"{name}.png", file=sys.stderr)
    except LogError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()

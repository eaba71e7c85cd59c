"""Score the loss forecast on public training logs, beside the plain bound, a power law and published figures.

    python scripts/score_forecast.py LOGS               # the tables of docs/forecast.md
    python scripts/score_forecast.py LOGS --leave-out   # choose the prior without each family in turn

LOGS holds the folders paper/, multi-power-law/ and olmo-ladder/; docs/forecast.md says where they come from.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from lrplan.analysis import Forecast, LossCurve, fit_forecast, read_curve, read_curves

# Only --leave-out reaches past the public API: the prior is not a setting that users have.
from lrplan.analysis.forecast.clean import clean
from lrplan.analysis.forecast.fit import Fit
from lrplan.analysis.forecast.prior import PRIOR, Prior
from lrplan.scheduler import Schedule, bound

Floats = NDArray[np.float64]
Predictor = Callable[[Floats, NDArray[np.int64]], Floats]
Fitter = Callable[[list[LossCurve]], Forecast]

# The search starts from the first value of each: the theory's, or a guess. 1e-6 holds a parameter fixed.
CANDIDATES = {
    "alpha": [(0.5, 0.1), (0.45, 0.1), (0.55, 0.1), (0.6, 0.1), (0.5, 0.2), (0.55, 0.05)],
    "p_minus_1": [(0.75, 0.15), (0.9, 0.15)],
    "q": [(1.05, 0.15), (1.25, 0.1)],
    "gamma": [(0.5, 1e-6), (0.5, 0.15), (0.6, 0.15), (1e-6, 1e-6)],
    "extra": [(0.0, 1e-6), (0.0, 0.15), (0.1, 0.15)],
    "decay": [(0.1, 0.7), (0.1, 0.35)],
    "initial": [(4e-4, 0.8), (8e-4, 0.8)],
    "drop": [(0.03, 0.6), (0.02, 0.6), (0.045, 0.6)],
    "early_error": [0.03, 0.01, 0.08],
    "run_error": [0.007, 0.003],
}


@dataclass(frozen=True)
class Trial:
    """One row of the table: one or more fits, each with the curves that it must predict."""

    family: str
    name: str
    fits: list[tuple[list[LossCurve], list[LossCurve]]]
    target: str = ""
    published: str = ""
    whole_curves: bool = False  # else only their last losses

    def asked(self, curve: LossCurve) -> tuple[NDArray[np.int64], Floats]:
        at = slice(None) if self.whole_curves else slice(-1, None)
        return curve.steps[at], curve.losses[at]


@dataclass(frozen=True)
class Score:
    """An entry for each predicted loss. The weights make every predicted curve count the same."""

    errors: Floats
    half_widths: Floats
    weights: Floats

    def mean(self, values: NDArray[np.generic]) -> float:
        return float(np.average(values, weights=self.weights))

    @property
    def error(self) -> float:
        return self.mean(np.abs(self.errors))

    def covered(self, factor: float = 1.0) -> float:
        return self.mean(np.abs(self.errors) <= factor * self.half_widths)


def multi_power_law_trials(folder: Path) -> Iterator[Trial]:
    family, from_one, from_constant = "Multi-Power Law", [], []
    for size, published in ((25, "0.00376"), (100, "0.00435")):
        runs = {path.stem: read_curve(path, warmup=2160) for path in sorted(folder.glob(f"csv_{size}/*.csv"))}
        long = [runs["cosine_72000"], runs["constant_72000"]]
        from_one += [([runs[name]], long) for name in ("cosine_24000", "wsd_20000_24000")]
        from_constant.append(([runs["constant_24000"]], [runs["cosine_24000"], runs["wsd_20000_24000"]]))
        fitted = [runs.pop(name) for name in ("cosine_24000", "constant_24000", "wsdcon_9")]
        fits = [(fitted, list(runs.values()))]
        yield Trial(family, f"{size}M, three curves → six", fits, "mean 0.0028", published, whole_curves=True)
    yield Trial(family, "one run → 3×", from_one)
    yield Trial(family, "constant rate → cooled down", from_constant)


def olmo_trials(folder: Path) -> Iterator[Trial]:
    from_three, from_one = [], []
    for size, warmup in ((190, 362), (370, 470)):
        half, one, two, five, ten = (
            read_curve(
                folder / f"{size}M-{length}xC.csv",
                loss="eval/c4_en-validation/CrossEntropyLoss",
                lr="optim/learning_rate_group0",
                step="_step",
                warmup=warmup,
            )
            for length in (0.5, 1, 2, 5, 10)
        )
        from_three.append(([half, one, two], [five, ten]))
        from_one += [([one], [two, five]), ([two], [five, ten]), ([five], [ten])]
    yield Trial("OLMo ladder", "0.5×, 1×, 2× → 5×, 10×", from_three, "mean 0.008")
    yield Trial("OLMo ladder", "one run → 2× to 5×", from_one)


def paper_trials(folder: Path) -> Iterator[Trial]:
    family = "Schaipp et al."
    chain = read_curves(sorted(folder.glob("horizon_transfer/*.json")))
    runs = read_curves(sorted(folder.glob("*.json")))

    def named(among: list[LossCurve], *parts: str) -> list[LossCurve]:
        return [curve for curve in among if all(part in curve.name for part in parts)]

    (base,) = named(chain, "iter50000")
    late_starts = [
        [LossCurve(base.lrs, base.steps[base.steps >= first], base.losses[base.steps >= first])]
        for first in (0, 1000, 2000, 4000)
    ]
    for steps, target in ((100, "worst 0.008"), (200, "worst 0.015")):
        fits = [(start, named(chain, f"iter{steps}000")) for start in late_starts]
        yield Trial(family, f"124M, 50k → {steps}k", fits, target)

    at = {lr: named(runs, "nlayers12", f"_lr{lr}_") for lr in (0.0001, 0.0005, 0.001, 0.002)}
    neighbours = [(at[0.001], at[0.0005] + at[0.002]), (at[0.0005], at[0.001]), (at[0.002], at[0.001])]
    yield Trial(family, "124M, one rate → half, twice", neighbours, "mean 0.015")
    yield Trial(family, "124M, one rate → a fifth", [(at[0.0005], named(at[0.0001], "iter50000"))])
    cooled = {lr: named(at[lr], "ann124", "iter50000") for lr in at}
    short = [(named(at[lr], "linear_0.2_iter15000"), cooled[lr]) for lr in (0.0005, 0.001, 0.002)]
    yield Trial(family, "124M, 15k → 50k, any cooldown", short)
    yield Trial(
        family, "124M, constant rate → cooled down", [(named(at[lr], "stable"), cooled[lr]) for lr in at]
    )
    yield Trial(
        family, "210M, 22k → 44k", [([run], named(runs, "iter44444")) for run in named(runs, "iter22222")]
    )


def _past_burn_in(curve: LossCurve) -> NDArray[np.bool_]:
    return curve.steps >= curve.steps[-1] / 10


def fit_plain_bound(curves: list[LossCurve]) -> Predictor:
    """L0 + A·T1 + B·T2 at the absolute rates: the bound with D, G and the least loss fitted."""

    def terms(lrs: Floats, steps: NDArray[np.int64]) -> Floats:
        t1, t2 = bound(Schedule.from_factors(lrs / lrs.max())).curve_terms()
        return np.column_stack([np.ones(len(steps)), t1[steps - 1] / lrs.max(), t2[steps - 1] * lrs.max()])

    columns = np.vstack([terms(curve.lrs, curve.steps[_past_burn_in(curve)]) for curve in curves])
    coefficients = nnls(columns, np.concatenate([curve.losses[_past_burn_in(curve)] for curve in curves]))[0]
    return lambda lrs, steps: terms(lrs, steps) @ coefficients


def fit_power_law(curves: list[LossCurve]) -> Predictor:
    """E + A·steps^-α, through the last losses where the runs have three lengths, else through the curves."""
    three_lengths = len({round(2 * np.log2(curve.steps[-1])) for curve in curves}) >= 3
    chosen = [curve.steps == curve.steps[-1] if three_lengths else _past_burn_in(curve) for curve in curves]
    steps = np.concatenate([curve.steps[keep] for curve, keep in zip(curves, chosen, strict=True)])
    losses = np.concatenate([curve.losses[keep] for curve, keep in zip(curves, chosen, strict=True)])
    fits = {
        a: nnls(np.column_stack([np.ones(len(steps)), steps**-a]), losses) for a in np.arange(0.02, 2, 0.002)
    }
    alpha = min(fits, key=lambda a: fits[a][1])
    floor, scale = fits[alpha][0]
    return lambda lrs, steps: floor + scale * steps**-alpha


def baseline_error(trial: Trial, fit: Callable[[list[LossCurve]], Predictor]) -> float:
    errors = []
    for fitted, predicted in trial.fits:
        predict = fit(fitted)
        for curve in predicted:
            steps, losses = trial.asked(curve)
            errors.append(np.abs(predict(curve.lrs, steps) - losses).mean())
    return float(np.mean(errors))


def score(trial: Trial, fit: Fitter = fit_forecast) -> Score:
    rows = []
    for fitted, predicted in trial.fits:
        forecast = fit(fitted)
        for curve in predicted:
            steps, losses = trial.asked(curve)
            low, high = forecast.interval(curve.lrs, steps)
            rows.append([(low + high) / 2 - losses, (high - low) / 2, np.full(len(steps), 1 / len(steps))])
    return Score(*np.hstack(rows))


def ranked_rightly(trial: Trial) -> bool:
    for fitted, predicted in trial.fits:
        forecast = fit_forecast(fitted)
        by_forecast = sorted(predicted, key=lambda curve: float(forecast.predict(curve.lrs, curve.steps[-1])))
        if by_forecast != sorted(predicted, key=lambda curve: curve.losses[-1]):
            return False
    return True


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells: str) -> None:
    print_row(*cells)
    print("|---" * len(cells) + "|")


def print_scores(trials: list[Trial]) -> None:
    print_header(
        *("Runs", "Fitted → predicted", "Curves", "Target", "Mean error", "Worst", "Widest", "Covered"),
        *("Bound", "Power law", "Published"),
    )
    scores = [score(trial) for trial in trials]
    for trial, s in zip(trials, scores, strict=True):
        print_row(
            *(trial.family, trial.name, round(s.weights.sum()), trial.target, f"{s.error:.4f}"),
            *(f"{np.abs(s.errors).max():.4f}", f"{2 * s.half_widths.max():.3f}", f"{s.covered():.0%}"),
            *(f"{baseline_error(trial, fit):.4f}" for fit in (fit_plain_bound, fit_power_law)),
            trial.published,
        )
    aimed = [s for trial, s in zip(trials, scores, strict=True) if trial.target]
    by_curve = np.average([s.covered() for s in aimed], weights=[s.weights.sum() for s in aimed])
    by_loss = np.concatenate([np.abs(s.errors) <= s.half_widths for s in aimed]).mean()
    print(f"\nCovered in the rows with a target: {by_curve:.1%} by curve, {by_loss:.1%} by loss.")
    print("Extensions ranked rightly:", all(ranked_rightly(t) for t in trials if "50k →" in t.name))


def print_left_out(trials: list[Trial]) -> None:
    """Choose the prior on two families and score the third; last, choose it on all three."""

    @cache
    def scored(prior: Prior, index: int) -> Score:
        return score(trials[index], lambda curves: Forecast(Fit(clean(curves), prior)))

    def over(families: list[str], prior: Prior, measure: Callable[[Score], float]) -> float:
        rows = [[i for i, trial in enumerate(trials) if trial.family == family] for family in families]
        return float(np.mean([np.mean([measure(scored(prior, i)) for i in some]) for some in rows]))

    def choose(families: list[str]) -> tuple[Prior, float]:
        def cost(prior: Prior) -> float:  # two runs of one setting differ by 0.002, so less is no gain
            return over(families, prior, lambda s: np.log(s.error + 0.002))

        prior = replace(PRIOR, width=1.0, **{name: values[0] for name, values in CANDIDATES.items()})
        for name, values in 2 * list(CANDIDATES.items()):
            best = min((replace(prior, **{name: value}) for value in values), key=cost)
            if cost(best) < cost(prior) - 0.01:
                prior = best
        widths = np.arange(0.3, 3, 0.05).round(2)
        return prior, next(w for w in widths if over(families, prior, lambda s, w=w: s.covered(w)) >= 0.9)

    families, choices = list(dict.fromkeys(trial.family for trial in trials)), {}
    print_header("Left out", "Fitted → predicted", "Mean error", "Worst", "Covered")
    for family in families:
        prior, width = choices[f"without {family}"] = choose([other for other in families if other != family])
        for index, trial in enumerate(trials):
            if trial.family == family:
                s = scored(replace(prior, width=width), index)
                print_row(
                    family,
                    trial.name,
                    f"{s.error:.4f}",
                    f"{np.abs(s.errors).max():.4f}",
                    f"{s.covered():.0%}",
                )
    choices["on all"] = choose(families)
    for how, (prior, width) in choices.items():
        print(
            f"\nChosen {how}: width={width},",
            ", ".join(f"{name}={getattr(prior, name)}" for name in CANDIDATES),
        )


def read_trials(logs: Path) -> list[Trial]:
    return [
        *multi_power_law_trials(logs / "multi-power-law"),
        *olmo_trials(logs / "olmo-ladder"),
        *paper_trials(logs / "paper"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("logs", type=Path, metavar="LOGS")
    parser.add_argument("--leave-out", action="store_true", help="takes about ten minutes")
    arguments = parser.parse_args()
    for name in ("paper", "multi-power-law", "olmo-ladder"):
        if not (arguments.logs / name).is_dir():
            parser.error(f"{arguments.logs} has no folder {name}/. docs/forecast.md says where to get it.")
    (print_left_out if arguments.leave_out else print_scores)(read_trials(arguments.logs))


if __name__ == "__main__":
    main()

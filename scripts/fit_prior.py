"""Fit the constants of analysis/forecast/prior.py to public runs and to our own extensions.

    python scripts/fit_prior.py LOGS

It prints them, and writes forecast_scores/priors.json, which also has them without each public source and
without each run of our own. Those are one Gauss-Newton step from the fit to all. It takes about a minute.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from forecast_scores.extensions import Floats, Setting, quadratic, settings
from forecast_scores.priors import ALL, FITTED, prior_of
from forecast_scores.trials import Trial, read_trials, sweep_trial
from scipy.optimize import minimize
from scipy.special import softmax

from lrplan.analysis import LossCurve
from lrplan.analysis.forecast.clean import clean
from lrplan.analysis.forecast.fit import Posterior, best_fit
from lrplan.analysis.forecast.loss_model import Histories
from lrplan.analysis.forecast.prior import Prior

# For each constant: a guess that the search is drawn towards, and the standard deviation of its logarithm.
GUESSES = {
    "fall": (0.135, 0.03),  # these two can be read off the logs
    "fall_power": (0.2, 0.05),
    "slope": (0.6, 0.2),
    "drop": (0.025, 0.25),
    "drop_power": (0.25, 0.25),
    "drop_product": (0.2, 0.5),
    "alpha": (0.5, 0.08),
    "p_minus_1": (0.9, 0.12),
    "q": (1.2, 0.06),
    "delay": (2.0, 0.5),
    "initial": (8e-4, 0.5),
    "gamma": (0.5, 0.15),
    "progress_gamma": (0.5, 0.15),
    "short_slope": (1.5, 0.3),
    "short_power": (0.3, 0.7),
    "short_product": (0.3, 0.5),
    "short_drop": (1.0, 0.3),
    "short_errors": (3.0, 0.4),
    "early": (0.02, 0.4),
    "short_early": (0.1, 0.6),
    "burst_early": (0.3, 0.4),
    "burst_drop": (1.5, 0.3),
    "steepest": (1.4, 0.15),
    "smooth": (0.03, 0.4),
}
WIDTHS = {"width": 0.6, "reach": 0.0, "short_width": 0.6, "burst_width": 1.0}  # where their search begins
PULL = 0.25  # the cost of one squared standard deviation from a guess
LEVELS, DIFFERENCES, REGRET = 8, 6, 12  # the weights of a kind of our own runs; a row of public runs has 2
# These rows count for more, since they would else end over a tenth worse than in 059d428.
STRICT = {
    "one run → 3×": 6,
    "0.5×, 1×, 2× → 5×, 10×": 5,
    "124M, one LR → half, twice": 8,
    "124M, one LR → a fifth": 3,
    "constant LR → 4×": 5,
    "constant LR → 10×": 5,
}
ROUNDS = 4


class Case(NamedTuple):
    """One fit, and the losses that it must predict."""

    source: str  # what is left out together
    row: str
    curves: tuple[LossCurve, ...]
    histories: Histories
    losses: Floats
    residuals: Callable[[Floats], Floats]  # from the errors to the terms whose squares are minimised


def soft(errors: Floats) -> Floats:
    """Its square is that of a small error, and grows only as a large one."""
    return errors / (1 + errors**2) ** 0.25


def asked(trial: Trial, curves: list[LossCurve]) -> tuple[Histories, Floats]:
    parts = [[each[:: -(len(each) // 20 + 1)] for each in trial.asked(curve)] for curve in curves]
    histories = [Histories.of(curve.lrs, steps) for curve, (steps, _) in zip(curves, parts, strict=True)]
    return Histories.stack(histories), np.hstack([losses for _, losses in parts])


def public_cases(trials: list[Trial], sweep: Trial) -> Iterator[Case]:
    """Each row counts against its own usual error. In the sweep only the differences count."""
    for trial in [*trials, sweep]:
        for fitted, predicted in trial.fits:

            def residuals(errors: Floats, trial: Trial = trial) -> Floats:
                scaled = errors - errors.mean() if trial is sweep else errors
                weight = (6 if trial is sweep else STRICT.get(trial.name, 2)) / len(trial.fits) / len(errors)
                return soft(2 * scaled / (trial.usual_error + 0.001)) * weight**0.5

            yield Case(trial.family, trial.name, tuple(fitted), *asked(trial, predicted), residuals)


def own_residuals(s: Setting, to_steps: int, weight: float, regret: bool) -> Callable[[Floats], Floats]:
    """The level of the endings, their differences, and the regret of choosing about the lowest forecast."""
    choices, losses = s.endings[to_steps][:, :2], s.endings[to_steps][:, 2]
    near = 1 / (1 + 10 * (losses - losses.min()) / s.slope)  # the endings near the best decide the advice
    low, high = choices.min(0), np.minimum(choices.max(0), (1.5, 1))
    grid = quadratic(*np.meshgrid(*np.linspace(low, high, 12).T)).reshape(144, -1)
    percents = 100 / s.slope * grid @ np.linalg.pinv(quadratic(*choices.T))  # from the endings to the grid

    def residuals(errors: Floats) -> Floats:
        level = np.average(errors, weights=near**2)
        differences = soft(near * (errors - level) * 100 / s.slope) * (DIFFERENCES / len(errors)) ** 0.5
        wasted = softmax(-2 * percents @ (losses + errors)) @ (percents @ losses) - (percents @ losses).min()
        own = [soft(level / 0.02) * LEVELS**0.5, soft(wasted) * (REGRET * regret) ** 0.5]
        return np.append(own, differences) * weight**0.5

    return residuals


def own_cases(rows: int, weight: float) -> Iterator[Case]:
    """From the first `rows` of the 40 in each log."""
    for s in settings():
        curves = (s.logged("val", slice(rows)),)
        count = sum(len(other.endings) for other in settings() if other.kind == s.kind)
        for to_steps, endings in s.endings.items():
            residuals = own_residuals(s, to_steps, weight / max(count, 8), regret=rows == 40)
            histories = Histories.stack([Histories.of(c.lrs, c.steps) for c in s.trained(to_steps)])
            yield Case(s.folder.name, f"{s.kind}, {rows}", curves, histories, endings[:, 2], residuals)


def values_at(scores: Floats) -> dict[str, float]:
    pairs = zip(GUESSES.items(), scores, strict=True)
    return {name: guess * float(np.exp(spread * score)) for (name, (guess, spread)), score in pairs}


points_of = cache(clean)


def fits_under(prior: Prior, cases: list[Case]) -> dict[tuple[LossCurve, ...], Posterior]:
    return {curves: best_fit(points_of(curves), prior) for curves in {case.curves for case in cases}}


def fit_constants(cases: list[Case]) -> dict[str, dict[str, float]]:
    """Gauss-Newton. Within a round, each fit stays linearised where the round's first search left it."""
    scores, identity = np.zeros(len(GUESSES)), np.eye(len(GUESSES))

    def residuals(scores: Floats) -> list[Floats]:
        for fit in fits.values():
            fit.assume(prior_of(values_at(scores)))
            fit.condition()
        return [case.residuals(fits[case.curves].mean(case.histories) - case.losses) for case in cases]

    def step(keep: Floats, damping: float) -> Floats:
        curvature = slopes[keep].T @ slopes[keep] + (PULL + damping) * identity
        return -np.linalg.solve(curvature, slopes[keep].T @ misses[keep] + PULL * scores)

    def cost(scores: Floats) -> float:
        return float(np.sum(np.hstack(residuals(scores)) ** 2) + PULL * scores @ scores)

    for _ in range(ROUNDS):
        fits = fits_under(prior_of(values_at(scores)), cases)
        misses = np.hstack(parts := residuals(scores))
        slopes = np.column_stack([np.hstack(residuals(scores + 0.05 * u)) - misses for u in identity]) / 0.05
        sources = np.repeat([case.source for case in cases], list(map(len, parts)))
        full = step(sources != ALL, 0)
        shifts = {source: step(sources != source, 0) - full for source in dict.fromkeys(sources.tolist())}
        scores = min((scores + share * full for share in (0.3, 1, 1.6)), key=cost)
    return {ALL: values_at(scores)} | {source: values_at(scores + shift) for source, shift in shifts.items()}


def fit_widths(cases: list[Case], constants: dict[str, dict[str, float]]) -> dict[str, dict[str, float]]:
    """The most likely widths for the errors that each source has when it is left out."""
    rows = []
    for source in dict.fromkeys(case.source for case in cases):
        fits = fits_under(prior_of(constants[source]), own := [c for c in cases if c.source == source])
        for case in own:
            fit, count = fits[case.curves], sum(other.row == case.row for other in cases)
            errors, parts = fit.mean(case.histories) - case.losses, fit.uncertainty(case.histories)
            weight = 1 / count
            rows.append((source, fit, errors, parts, weight))

    def cost(widths: Floats, left_out: str) -> float:
        total, prior = 0.0, prior_of(dict(zip(WIDTHS, widths, strict=True)))
        for source, fit, errors, parts, weight in rows:
            if source != left_out:
                below, above = fit.calibrated(prior, *parts) + fit.points.scatter**2
                tails = 3 * np.log1p(errors**2 / np.where(errors > 0, below, above) / 3)  # Student's, of 5
                total += weight * np.mean(tails + np.log(below**0.5 + above**0.5))
        return total

    best = minimize(cost, list(WIDTHS.values()), (ALL,), options={"gtol": 0.01})
    found = {}
    for source, values in constants.items():
        slope = [(cost(best.x + u, source) - cost(best.x - u, source)) / 2e-5 for u in 1e-5 * np.eye(4)]
        found[source] = values | dict(zip(WIDTHS, best.x - best.hess_inv @ slope, strict=True))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("logs", type=Path, metavar="LOGS")
    logs = parser.parse_args().logs
    cases = [*public_cases(read_trials(logs), sweep_trial(logs)), *own_cases(40, 1), *own_cases(30, 0.12)]
    found = fit_widths(cases, fit_constants(cases))
    rows = {"constants": list(found[ALL])}
    rows |= {source: [float(f"{x:.3g}") for x in values.values()] for source, values in found.items()}
    lines = (f"  {json.dumps(key)}: {json.dumps(row)}" for key, row in rows.items())
    FITTED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(prior_of(dict(zip(rows["constants"], rows[ALL], strict=True))))


if __name__ == "__main__":
    main()

"""Fit the constants of analysis/forecast/prior.py to public runs and to our own extensions.

    python scripts/fit_prior.py LOGS

It prints them, and writes forecast_scores/priors.json, which also has them without each public source and
without each run of our own. score_forecast.md describes the three searches. They take a few minutes.
"""

import argparse
import json
from collections import Counter
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from forecast_scores.extensions import Floats, settings
from forecast_scores.priors import ALL, FITTED, prior_of
from forecast_scores.trials import Trial, read_trials
from scipy.optimize import minimize

from lrplan.analysis import LossCurve, compare
from lrplan.analysis.forecast.clean import clean
from lrplan.analysis.forecast.fit import Posterior, best_fit
from lrplan.analysis.forecast.loss_model import Histories
from lrplan.analysis.forecast.prior import PRIOR

Values = dict[str, float]

# For each constant: a guess that the search is drawn towards, and the standard deviation of its logarithm.
LONG = {
    "slope": (0.7, 0.2),
    "drop": (0.03, 0.25),
    "drop_power": (0.25, 0.25),
    "alpha": (0.5, 0.08),
    "p_minus_1": (0.9, 0.12),
    "q": (1.25, 0.06),
    "delay": (5.0, 0.5),
    "initial": (8e-4, 0.5),
    "gamma": (0.5, 0.15),
    "extra": (0.1, 0.5),
    "smooth": (0.03, 0.5),
    "early": (0.03, 0.5),
}
YOUNG = {
    "young_errors": (3.0, 0.4),
    "young_early": (3.3, 0.4),
    "young_drop": (1.5, 0.3),
    "steepest": (1.4, 0.15),
    "short_slope": (1.5, 0.3),
    "short_power": (0.3, 0.7),
    "short_product": (0.3, 0.5),
}
WIDTHS = {"width": 0.7, "reach": 0.0, "young_width": 0.7}  # where their search begins
UNSEEN = {"unseen_below": 1.0, "unseen_above": 1.0}
IN_USE = PRIOR._asdict() | PRIOR.shape._asdict()
PULL = 0.005  # the cost of one squared standard deviation from a guess
NUDGE = 0.4  # standard deviations
PUBLIC_FLOOR, OWN_FLOOR = 0.002, 0.05  # an error far below this is luck, and no gain
UNFINISHED = 0.2  # the weight of our logs that end early, beside the complete ones


class Case(NamedTuple):
    """One fit, and the losses that it must predict."""

    source: str  # what is left out together
    row: str  # whose errors are averaged
    weight: float  # those of a source sum to 1; all our complete logs count as one source
    curves: tuple[LossCurve, ...]
    histories: Histories
    losses: Floats

    @property
    def group(self) -> str:
        """Whose losses together count as one in the widths."""
        return self.row if any(self.source == s.folder.name for s in settings()) else self.source


def public_cases(trials: list[Trial]) -> Iterator[Case]:
    rows = Counter(trial.family for trial in trials)
    for trial in trials:
        weight = 1 / rows[trial.family] / len(trial.fits)
        for fitted, predicted in trial.fits:
            parts = [[each[:: -(len(each) // 20 + 1)] for each in trial.asked(curve)] for curve in predicted]
            histories = [Histories.of(c.lrs, steps) for c, (steps, _) in zip(predicted, parts, strict=True)]
            asked = Histories.stack(histories), np.hstack([losses for _, losses in parts])
            yield Case(trial.family, trial.name, weight, tuple(fitted), *asked)


def own_cases() -> Iterator[Case]:
    """The ending that the complete log advises, from that log and from its first 75%."""
    for s in settings():
        plans = [compare(s.curve, steps, method="auto").recommended.plan for steps in s.endings]
        histories = Histories.stack([Histories.of_schedule(plan.schedule, s.lr) for plan in plans])
        losses = np.array([s.outcome(plan)[0] for plan in plans])
        yield Case(s.folder.name, s.kind, 1 / len(settings()), (s.curve,), histories, losses)
        cut = s.logged("val", slice(30))
        yield Case(
            s.folder.name, f"{s.kind}, unfinished", UNFINISHED / len(settings()), (cut,), histories, losses
        )


def early_cases(complete: list[Case]) -> Iterator[Case]:
    """The same endings from the first 20%, 35% and 50% of each log. They only set the constants of UNSEEN."""
    for s, case in zip(settings(), complete, strict=True):
        for count in (8, 14, 20):
            yield case._replace(row=f"{s.kind}, unfinished early", curves=(s.logged("val", slice(count)),))


@cache
def fit_of(curves: tuple[LossCurve, ...], **values: float) -> Posterior:
    return best_fit(clean(curves), prior_of(values))


def search(cases: list[Case], guesses: dict[str, tuple[float, float]], floor: float) -> dict[str, Values]:
    """The best constants for all cases, and without each source. Errors are linear about the prior in use."""
    centres, spreads = np.transpose(list(guesses.values()))

    def values(scores: Floats) -> Values:
        return dict(zip(guesses, (centres * np.exp(spreads * scores)).tolist(), strict=True))

    def errors(scores: Floats) -> Floats:
        return np.hstack([fit_of(c.curves, **values(scores)).mean(c.histories) - c.losses for c in cases])

    first = np.log([IN_USE[name] for name in guesses] / centres) / spreads
    misses = errors(first)
    slopes = np.column_stack([errors(first + NUDGE * u) - misses for u in np.eye(len(first))]) / NUDGE
    each = [case for case in cases for _ in case.losses]
    sources, rows = np.array([(case.source, case.row) for case in each]).T
    weights = {row: sum(case.weight for case in cases if case.row == row) for row in set(rows)}

    def best(keep: Floats) -> Values:
        members = {row: mask for row in weights if (mask := keep & (rows == row)).any()}

        def cost(scores: Floats) -> float:
            sizes = np.hypot(misses + slopes @ (scores - first), floor)
            logs = [np.log(sizes[mask].mean()) for mask in members.values()]
            return np.average(logs, weights=[weights[row] for row in members]) + PULL * scores @ scores

        return values(minimize(cost, 0 * first).x)

    return {source: best(sources != source) for source in dict.fromkeys([ALL, *sources.tolist()])}


def fit_widths(cases: list[Case], constants: dict[str, Values]) -> dict[str, Values]:
    """The most likely widths for the errors that each source has when it is left out."""
    parts, counts = [], Counter(case.group for case in cases for _ in case.losses)
    for case in cases:
        fit = fit_of(case.curves, **constants[case.source])
        fit.prior = bare = fit.prior._replace(width=0, reach=0, young_width=1, unseen_below=0, unseen_above=0)
        fixed, errors, terms = fit.variances(case.histories), fit.mean(case.histories) - case.losses, []
        for name in ("width", "unseen_below"):
            fit.prior = bare._replace(**{name: 1})
            terms.append((fit.variances(case.histories) - fixed)[0])
        share = UNFINISHED if "unfinished" in case.row else 1
        others = fit.distances(case.histories)[0], fit.young, share / counts[case.group]
        parts.append(np.broadcast_arrays(errors, *terms, *(fixed + fit.points.scatter**2), *others))
    errors, own, unseen, below, above, horizon, young, weights = np.hstack(parts)
    sources = np.array([case.source for case in cases for _ in case.losses])
    is_early = np.array(["early" in case.row for case in cases for _ in case.losses])

    def cost(widths: Floats, keep: Floats) -> float:
        either = own * (widths[0] * np.exp(widths[1] * horizon) * widths[2] ** young) ** 2
        low, high = np.array([below, above]) + either + np.outer(widths[3:] ** 2, unseen)
        tails = 3 * np.log1p(errors**2 / np.where(errors > 0, low, high) / 3)  # Student's, of 5
        return (weights * (tails + np.log(low**0.5 + high**0.5)))[keep].sum()

    def best(keep: Floats) -> Values:
        """In two steps, or the many early logs would set how the intervals of long runs widen."""
        search = partial(minimize, method="Nelder-Mead")
        widths = search(lambda x: cost(np.append(x, [0, 0]), keep & ~is_early), list(WIDTHS.values())).x
        more = search(lambda x: cost(np.append(widths, x), keep), list(UNSEEN.values())).x
        return dict(zip(WIDTHS | UNSEEN, [*widths, *abs(more)], strict=True))

    return {source: values | best(sources != source) for source, values in constants.items()}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("logs", type=Path, metavar="LOGS")
    public, own = list(public_cases(read_trials(parser.parse_args().logs))), list(own_cases())
    long, young = search(public + own[::2], LONG, PUBLIC_FLOOR), search(own, YOUNG, OWN_FLOOR)
    shipped = {name: IN_USE[name] for name in LONG} | young[ALL]  # those of long runs stay as released
    constants = {source: shipped | values for source, values in (long | young).items()}
    found = fit_widths([*public, *own, *early_cases(own[::2])], constants)
    rows = {"constants": list(found[ALL])}
    rows |= {source: [float(f"{x:.3g}") for x in values.values()] for source, values in found.items()}
    lines = (f"  {json.dumps(key)}: {json.dumps(row)}" for key, row in rows.items())
    FITTED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(prior_of(dict(zip(rows["constants"], rows[ALL], strict=True))))


if __name__ == "__main__":
    main()

"""How the best learning rate falls with the length of the run."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lrplan.analysis.logs.schedule_fit.kind import Kind
from lrplan.analysis.sweeps.lr_fit import FEWEST_LRS, LRFit, fit_best_lr, half_width, repeat_scatter


class Sweep(NamedTuple):
    """The fit over the learning rates of one schedule at one length."""

    kind: Kind
    setup: str
    steps: int
    fit: LRFit


@dataclass(frozen=True, kw_only=True)
class HorizonFit:
    """The best learning rate of one kind of schedule falls as steps^-exponent. The bound says 0.5."""

    kind: Kind
    setup: str
    steps: tuple[int, ...]
    best_lrs: tuple[float, ...]
    exponent: float
    low: float | None
    high: float | None


def fit_horizons(sweeps: list[Sweep]) -> tuple[HorizonFit, ...]:
    """One exponent for each kind of schedule whose best LR is inside its grid at two lengths or more."""
    families: dict[tuple[str, Kind], list[Sweep]] = defaultdict(list)
    for sweep in sweeps:
        if sweep.kind.shape != "other":
            families[sweep.setup, sweep.kind].append(sweep)
    noise, freedom = _noise([sweep.fit for sweep in sweeps])
    found = []
    for family in families.values():
        clear = [sweep for sweep in _on_one_grid(family) if not sweep.fit.edge]
        if len({sweep.steps for sweep in clear}) > 1:
            found.append(_fit_line(clear, noise, freedom))
    return tuple(found)


def _on_one_grid(family: list[Sweep]) -> list[Sweep]:
    """A fitted minimum depends on the grid, so lengths are compared on the learning rates they share."""
    shared = list(set.intersection(*(set(sweep.fit.lrs) for sweep in family)))
    if len(shared) < FEWEST_LRS:
        return family

    def refit(fit: LRFit) -> LRFit:
        keep = np.isin(fit.lrs, shared)
        return fit_best_lr(np.array(fit.lrs)[keep], np.array(fit.losses)[keep])

    return [sweep._replace(fit=refit(sweep.fit)) for sweep in family]


def _noise(fits: list[LRFit]) -> tuple[float, int]:
    """The standard error of a final loss, with its degrees of freedom: from repeats, else the residuals."""
    repeats = [repeat_scatter(*fit.fitted_runs()) for fit in fits]
    squares, freedom = sum(each for each, _ in repeats), sum(each for _, each in repeats)
    if not squares:
        fits = [fit for fit in fits if not fit.is_local]
        squares = sum(float(np.sum((fit.loss_at(fit.lrs) - fit.losses) ** 2)) for fit in fits)
        freedom = sum(len(set(fit.lrs)) - FEWEST_LRS for fit in fits)
    return math.sqrt(squares / max(freedom, 1)), freedom


def _fit_line(family: list[Sweep], noise: float, freedom: float) -> HorizonFit:
    if all(sweep.fit.is_local for sweep in family):
        freedom = math.inf  # their errors do not rest on an estimate of the noise
    best = tuple(math.sqrt(sweep.fit.a / sweep.fit.b) for sweep in family)
    x = np.log([sweep.steps for sweep in family])
    weights = (x.mean() - x) / np.sum((x - x.mean()) ** 2)  # least squares, for minus the slope
    exponent = float(weights @ np.log(best))
    error = float(np.linalg.norm(weights * [sweep.fit.log_error(noise) for sweep in family]))
    return HorizonFit(
        kind=family[0].kind,
        setup=family[0].setup,
        steps=tuple(sweep.steps for sweep in family),
        best_lrs=best,
        exponent=exponent,
        low=exponent - half_width(error, freedom) if freedom else None,
        high=exponent + half_width(error, freedom) if freedom else None,
    )

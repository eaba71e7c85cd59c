"""The method's own error: fit it without the largest size, and compare with that size's runs."""

import math
from typing import NamedTuple

import numpy as np

from lrplan.analysis.sweeps.scale.coverage import NARROW
from lrplan.analysis.sweeps.scale.laws import fit_laws, settle
from lrplan.analysis.sweeps.scale.trials import SITE, Indices, Point, Trials


class Check(NamedTuple):
    """For one length of the largest size."""

    parameters: float
    tokens: float
    lr: float  # advised without this size
    batch_tokens: float
    best_lr: float  # of its best run
    best_batch_tokens: float
    excess: float | None  # the loss at the advice, minus the best run's. None unless stable runs surround it
    loss_error: float | None  # the forecast minus the best run's loss. None from a single size


def check_largest(trials: Trials) -> list[Check]:
    """From a single smaller size, only the assumed exponents carry the advice over."""
    sizes = np.unique(trials.logs["parameters"][np.isfinite(trials.losses)])
    if len(sizes) < 2:
        return []
    logs = trials.logs["parameters"]
    rest, largest = trials.where(logs < sizes[-1]), trials.where(logs == sizes[-1])
    seen_as = {"parameters": float(sizes[0])} if len(sizes) == 2 else {}
    sites = list(largest.groups())
    last = largest.point(sites[-1][0])
    laws, checks = fit_laws(rest, {name: last[name] for name in SITE} | seen_as), []
    for rows in sites:
        point, best = largest.point(rows[0]), largest.trials[rows[0]]
        target = {name: point[name] for name in (*SITE, *laws.held)}
        if np.ptp(largest.logs["lr"][rows]) >= NARROW and laws.has_lr(target | seen_as):
            _, run, _ = settle(laws, target)
            forecast = None if seen_as else laws.loss(run)
            loss = _interpolated(largest, rows, run)
            errors = (loss and loss - best.loss, forecast.value - best.loss if forecast else None)
            lr, batch = (trials.value(name, run[name]) for name in ("lr", "batch_tokens"))
            checks.append(Check(best.parameters, best.tokens, lr, batch, best.lr, best.batch_tokens, *errors))
    return checks


def _interpolated(trials: Trials, site: Indices, run: Point) -> float | None:
    """Linearly, one axis after another. Repeats are averaged."""

    def along(rows: Indices, axes: list[str]) -> float:
        if not axes:
            return float(trials.losses[rows].mean())
        values, at = trials.logs[axes[0]][rows], run[axes[0]]
        below, above = values[values <= at], values[values >= at]
        if not (len(below) and len(above)):
            near = values[abs(values - at).argmin()]
            return along(rows[values == near], axes[1:]) if abs(near - at) < NARROW else math.inf
        low, high = below.max(), above.min()
        if low == high:
            return along(rows[values == low], axes[1:])
        share = (at - low) / (high - low)
        return float(
            (1 - share) * along(rows[values == low], axes[1:]) + share * along(rows[values == high], axes[1:])
        )

    axes: list[str] = [name for name in ("weight_decay", "batch_tokens", "lr") if name in trials.logs]
    loss = along(site, axes)
    return loss if math.isfinite(loss) else None

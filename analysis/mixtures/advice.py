"""The mixture with the lowest forecast, within limits on its shares and its losses."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.mixtures.fit import MixtureFit, by_name
from lrplan.analysis.wording import loss_text
from lrplan.scheduler.checks import Array

Figures = Mapping[str, float] | None

PARTS = 1000  # a share is advised in thousandths
BEYOND = 0.02  # outside the shares that were tried, a share is extrapolated


class MixtureAdvice(NamedTuple):
    fit: MixtureFit
    mix: dict[str, float]  # empty where there is no advice
    reason: str = ""  # why there is none
    loss: float = np.inf  # the target's
    limited: Sequence[str] = ()  # the stores that have no tokens for a larger share
    beyond: Sequence[str] = ()  # those whose share is outside the ones that were tried
    trials: Sequence[dict[str, float]] = ()  # then the runs to add: the advice, and halfway to the nearest


def advise_mixture(
    fit: MixtureFit, target: Figures = None, at_most: Figures = None, largest_shares: Figures = None
) -> MixtureAdvice:
    """The target is the mean of all losses unless it is given."""
    weights = by_name(target or dict.fromkeys(fit.names, 1), fit.names, "--target")
    weights /= weights.sum()
    bounds = by_name(at_most or {}, fit.names, "--at-most", np.inf)
    largest = np.minimum(by_name(largest_shares or {}, fit.stores, "--store-tokens", 1), 1)
    # A loss counts as much as it moves the target, so that a flat one does not hide what the others show.
    correlation = np.average(fit.held_back.correlations, weights=weights**2 * (fit.losses.var(axis=1) + 1e-9))
    # By chance alone, the correlation of n runs has a standard deviation of about 1 / sqrt(n).
    if correlation <= min(0.8, 2 / fit.held_back.runs**0.5):
        reason = (
            f"The fit does not predict runs that it has left out: the rank correlation is {correlation:.2f}. "
            "Add runs whose mixtures differ more, or train them for longer."
        )
        # Its best run stands for it, so that a worse setup is not advised in its place.
        allowed = fit.losses[:, (bounds >= fit.losses.T).all(axis=1)]
        return MixtureAdvice(fit, {}, reason, (weights @ allowed).min(initial=np.inf))
    is_fixed = np.ptp(fit.shares, axis=0) < 1 / PARTS  # then nothing shows what another share would do
    most = np.floor(PARTS * np.where(is_fixed, np.minimum(largest, fit.shares[0] + 0.5 / PARTS), largest))
    if most.sum() < PARTS:
        raise LogError(
            f"The stores that were tried hold only {most.sum() / PARTS:.1%} of the tokens that the run "
            "needs. Prepare more text, lower --to-tokens, or allow repeats with --max-passes."
        )
    parts, losses = _lowest(fit, weights, bounds, most * is_fixed, most)
    if (losses > bounds).any():
        lowest = []
        for at in np.flatnonzero(bounds < np.inf):
            _, alone = _lowest(fit, np.eye(len(bounds))[at], bounds + np.inf, most * is_fixed, most)
            lowest.append(f"{fit.names[at]} {loss_text(alone[at])}")
        reason = f"No mixture meets --at-most. Each alone, the lowest forecasts are {', '.join(lowest)}."
        return MixtureAdvice(fit, {}, reason)
    shares, stores = parts / PARTS, fit.stores
    limited = list(compress(stores, (parts == most) & (most < PARTS) & ~is_fixed))
    beyond = list(compress(stores, abs(shares - shares.clip(fit.shares.min(0), fit.shares.max(0))) > BEYOND))
    halfway = np.round((shares + fit.shares[abs(fit.shares - shares).sum(axis=1).argmin()]) / 2, 3)
    mixes = [dict(zip(stores, each.tolist(), strict=True)) for each in (shares, halfway)]
    return MixtureAdvice(fit, mixes[0], "", float(weights @ losses), limited, beyond, mixes if beyond else ())


def _lowest(fit: MixtureFit, weights: Array, bounds: Array, least: Array, most: Array) -> tuple[Array, Array]:
    """Thousandths, and their losses. It searches the shares' roots, as a loss is infinitely steep at 0."""

    def losses(roots: Array) -> Array:
        return fit.law.losses(roots[None] ** 2)[:, 0]

    # The bounds are lowered a little, so that the rounded shares meet them too.
    meets_bounds = {"type": "ineq", "fun": lambda roots: (bounds - 1e-4 - losses(roots))[bounds < np.inf]}
    roots = minimize(
        lambda roots: weights @ losses(roots),
        np.sqrt(most / most.sum()),
        method="SLSQP",
        bounds=np.sqrt(np.column_stack([least, most]) / PARTS),
        constraints=[{"type": "eq", "fun": lambda roots: roots @ roots - 1}, meets_bounds],
        options={"ftol": 1e-9, "maxiter": 200},
    ).x
    parts = np.clip(np.floor(PARTS * roots**2 / (roots @ roots)), least, most)
    while parts.sum() < PARTS:
        options = (parts + np.eye(len(parts)))[parts < most]
        forecasts = fit.law.losses(options / PARTS).T
        parts = options[np.lexsort([forecasts @ weights, np.maximum(forecasts - bounds, 0).sum(axis=1)])[0]]
    return parts, losses(np.sqrt(parts / PARTS))

"""The mixture with the lowest forecast, within limits on its shares and its losses."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.mixtures.fit import MixtureFit, by_name
from lrplan.analysis.wording import loss_text
from lrplan.scheduler.checks import Array

PARTS = 1000  # a share is advised in thousandths
BEYOND = 0.02  # outside the shares that were tried, a share is extrapolated


class MixtureAdvice(NamedTuple):
    fit: MixtureFit
    mix: dict[str, float]  # empty where there is no advice
    reason: str = ""  # why there is none
    loss: float = np.inf  # the target's
    limited: tuple[str, ...] = ()  # the stores that have no tokens for a larger share

    @property
    def beyond(self) -> list[str]:
        """The stores whose advised share is outside those that were tried."""
        ranges = zip(self.mix.items(), self.fit.shares.min(axis=0), self.fit.shares.max(axis=0), strict=False)
        return [store for (store, share), low, high in ranges if not low - BEYOND <= share <= high + BEYOND]

    @property
    def runs_to_add(self) -> list[dict[str, float]]:
        """The advice, and the mixture halfway from it to the nearest run."""
        if not self.beyond:
            return []
        shares = np.array(list(self.mix.values()))
        nearest = self.fit.shares[abs(self.fit.shares - shares).sum(axis=1).argmin()]
        return [self.mix, dict(zip(self.mix, np.round((shares + nearest) / 2, 3).tolist(), strict=True))]


def advise_mixture(
    fits: Sequence[MixtureFit],
    target: Mapping[str, float] | None = None,
    at_most: Mapping[str, float] | None = None,
    largest_shares: Callable[[MixtureFit], Mapping[str, float]] = lambda fit: {},
) -> list[MixtureAdvice]:
    """The advice for each setup, the best first. The target is the mean of all losses unless it is given."""
    found = []
    for fit in fits:
        weights = by_name(target or dict.fromkeys(fit.names, 1), fit.names, "--target")
        bounds = by_name(at_most or {}, fit.names, "--at-most", np.inf)
        largest = by_name(largest_shares(fit), fit.stores, "--store-tokens", 1)
        found.append(_advise(fit, weights / weights.sum(), bounds, np.minimum(largest, 1)))
    return sorted(found, key=lambda advice: advice.loss)


def _advise(fit: MixtureFit, weights: Array, bounds: Array, largest: Array) -> MixtureAdvice:
    # By chance alone, the correlation of n runs has a standard deviation of about 1 / sqrt(n).
    if (correlation := weights @ fit.held_back.correlations) <= min(0.8, 2 / fit.held_back.runs**0.5):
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
            f"The stores hold only {most.sum() / PARTS:.1%} of the tokens that the run needs. Prepare more "
            "text, lower --to-tokens, or allow repeats with --max-passes."
        )
    parts = _lowest(fit, weights, bounds, most * is_fixed, most)
    losses = fit.law.losses(parts[None] / PARTS)[:, 0]
    if (losses > bounds).any():
        lowest = []
        for at in np.flatnonzero(bounds < np.inf):
            alone = _lowest(fit, np.eye(len(bounds))[at], bounds + np.inf, most * is_fixed, most)
            lowest.append(f"{fit.names[at]} {loss_text(fit.law.losses(alone[None] / PARTS)[at, 0])}")
        reason = (
            f"No mixture meets --at-most. Each taken alone, the lowest forecasts are {', '.join(lowest)}."
        )
        return MixtureAdvice(fit, {}, reason)
    limited = tuple(fit.stores[at] for at in np.flatnonzero((parts == most) & (most < PARTS) & ~is_fixed))
    mix = dict(zip(fit.stores, (parts / PARTS).tolist(), strict=True))
    return MixtureAdvice(fit, mix, "", float(weights @ losses), limited)


def _lowest(fit: MixtureFit, weights: Array, bounds: Array, least: Array, most: Array) -> Array:
    """In thousandths. The search is over the shares' roots, since a loss is infinitely steep at 0."""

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
    return np.asarray(parts)

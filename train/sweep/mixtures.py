"""`--mixtures`: mixtures that are spread well enough for a fit of each loss to the shares.

They follow a Dirichlet distribution, at the points of Sobol's sequence, whose every beginning is evenly
spread. Each store in turn takes its part of what those before it have left, within what it can supply.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from lrplan.data import DataOrder
from lrplan.data.sampling.mixture import Mixture
from lrplan.records import Run
from lrplan.train.settings.declare import ConfigError

CANDIDATES = 4096


def sequences_left(
    stores: Iterable[str], seq_len: int, parent: Run | None, step: int, passes: float = 1
) -> dict[str, float]:
    """For a new run, or a branch at `step`, until it has made so many `passes` over each store."""
    every = Mixture.open(dict.fromkeys(stores, 1))
    order = DataOrder.begin(every, seed=0, batch_size=1, seq_len=seq_len)
    order = DataOrder.of(parent).change(step, every, 1, seq_len)[0] if parent else order
    left = {use.path: (passes - use.passes) * (use.train_tokens // seq_len) for use in order.uses(step)}
    return {path: left[path] for path in every.by_path}


def draw_mixtures(
    given: Mapping[str, int], count: int, unseen: Mapping[str, float], sequences: int
) -> list[dict[str, int]]:
    """`given` comes first. A run takes `sequences`, and each store has `unseen` ones left."""
    from scipy.stats import gamma, qmc

    stores = list(given)
    shares = np.array([given[store] for store in stores]) / sum(given.values())
    whole, slack = 100 if shares[shares > 0].min() >= 0.05 else 1000, math.ceil(math.log2(len(stores)))
    caps = [min(int(whole * max(unseen[store] - slack, 0) / sequences), whole) for store in stores]
    if any(share * sequences > unseen[store] for store, share in zip(stores, shares, strict=True)):
        caps = [whole] * len(stores)  # the given mixture itself needs --allow-repeat
    least = whole * slack / sequences  # a smaller weight might get no sequence at all
    points = qmc.Sobol(len(stores), scramble=False).random(CANDIDATES)
    # The mean lies halfway between the given shares and equal ones, and each share scatters widely.
    sizes = gamma.ppf(points[2:], (shares + 1 / len(stores)) / 2) + 1e-300  # the first two add nothing
    parts = sizes / np.cumsum(sizes[:, ::-1], axis=1)[:, ::-1]
    if len(stores) == 2:  # both ends, and then evenly between them
        parts = np.array([[part, 1] for part in (1, *points[:, 0])])
    found = {tuple(np.round(shares * whole)): dict(given)}
    for row in parts:
        weights: list[int] = []
        for at, part in enumerate(row):
            left = whole - sum(weights)
            low, high = max(left - sum(caps[at + 1 :]), 0), min(caps[at], left)
            weight = round(low + part * (high - low))
            weights.append(weight if weight >= least else 0)
        if sum(weights) == whole:
            found.setdefault(tuple(weights), dict(zip(stores, weights, strict=True)))
        if len(found) >= count:
            return list(found.values())[:count]
    raise ConfigError(f"These stores can supply only {len(found)} distinct mixtures. Give fewer --mixtures.")

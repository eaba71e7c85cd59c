"""The law of runs that differ only in their mixture and seed, and how well it predicts runs left out."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lrplan.analysis.logs.columns import listing
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.mixtures.law import fit_law
from lrplan.records import Run
from lrplan.scheduler.checks import Array

FEWEST_MIXTURES = 4
FOLDS = 8
ENOUGH_TESTS = 100  # runs


class MixedRun(NamedTuple):
    mix: dict[str, float]  # the shares add up to 1
    losses: dict[str, float]
    setup: str = ""  # the other settings in which the runs differ
    run: Run | None = None  # where lrplan trained it


class HeldBack(NamedTuple):
    """How the law did on runs that it was fitted without, with a value for each loss."""

    runs: int
    correlations: Array  # Spearman's
    errors: Array  # the mean absolute error


class MixtureFit:
    """Its losses hold for runs of the fitted size and length. For others, only their order carries over."""

    def __init__(self, runs: Sequence[MixedRun]) -> None:
        distinct = {(*sorted(run.mix.items()), *sorted(run.losses.items())): run for run in runs}  # no copies
        self.runs = [distinct[key] for key in sorted(distinct)]
        self.stores = list(dict.fromkeys(store for run in runs for store in run.mix))
        self.names = [name for name in runs[0].losses if all(name in run.losses for run in runs)]
        if not self.names:
            raise LogError("No loss was measured on all of the runs. Give runs of one sweep.")
        self.shares = np.array([[run.mix.get(store, 0) for store in self.stores] for run in self.runs])
        self.losses = np.array([[run.losses[name] for run in self.runs] for name in self.names])
        self._is_own = np.array([[name == store for store in self.stores] for name in self.names])
        self.law = fit_law(self.shares, self.losses, self._is_own)

    def predict(self, mix: Mapping[str, float]) -> dict[str, float]:
        """Each loss to expect. The weights need not add up to 1, and a store that is left out has none."""
        return dict(zip(self.names, self.law.losses(self._shares_of(mix))[:, 0].tolist(), strict=True))

    def interval(self, mix: Mapping[str, float]) -> dict[str, tuple[float, float]]:
        """The 90% interval of each loss, for one new run."""
        margins = self.law.margins(self._shares_of(mix))[:, 0].tolist()
        pairs = zip(self.predict(mix).items(), margins, strict=True)
        return {name: (loss - margin, loss + margin) for (name, loss), margin in pairs}

    def _shares_of(self, mix: Mapping[str, float]) -> Array:
        weights = by_name(mix, self.stores, "The mixture")
        if not (weights.min() >= 0 and 0 < weights.sum() < np.inf):
            raise LogError(f"The weights are {dict(mix)}. Give numbers of 0 or more, and one above 0.")
        return np.asarray(weights[None] / weights.sum())

    @cached_property
    def held_back(self) -> HeldBack:
        """The seeds of one mixture are left out together."""
        folds = np.unique(self.shares, axis=0, return_inverse=True)[1] % FOLDS
        predicted, tested = np.zeros_like(self.losses), np.zeros(len(folds), bool)
        for fold in np.unique(folds)[: 1 + FOLDS * ENOUGH_TESTS // len(folds)]:
            out = folds == fold
            law = fit_law(self.shares[~out], self.losses[:, ~out], self._is_own)
            predicted[:, out], tested[out] = law.losses(self.shares[out]), True
        both = np.array([predicted[:, tested], self.losses[:, tested]])
        ranks = np.sign(both[..., None] - both[..., None, :]).sum(-1)
        sizes = np.sqrt((ranks**2).sum(-1).prod(0))
        correlations = ranks.prod(0).sum(-1) / np.maximum(sizes, 1)
        return HeldBack(int(tested.sum()), correlations, abs(both[0] - both[1]).mean(axis=1))


def by_name(values: Mapping[str, float], names: list[str], what: str, other: float = 0.0) -> Array:
    if unknown := [name for name in values if name not in names]:
        raise LogError(f"{what} names {unknown[0]!r}, which the runs lack. They have {listing(names, 50)}.")
    return np.array([values.get(name, other) for name in names], dtype=float)

"""The best loss as a function of parameters N, without the embedding, and tokens D.

    L = E + ((A/N^a)^k + (B/D^b)^k)^(1/k)

With k = 1 the two limits add, as in Hoffmann et al. (2022). With k > 1 the tighter one dominates, as in
Kaplan et al. (2020), so that a larger model gains more from a longer run. The runs choose k.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit

from lrplan.analysis.sweeps.scale.trials import NARROW, SITE, Logs, Point, Trials
from lrplan.scheduler.checks import Array

# Of logit(E / the lowest loss), ln A, ln B, ln b, ln(a/b) and ln k, with N and D in units of the runs' own.
# b is near the bound's 1/2. Two sizes show a slope but no bend, so `a` is then taken to be near b.
_MEAN = np.array([0.0, -1.5, -1.5, np.log(0.5), 0.0, 0.0])
_SPREAD = np.array([2.0, 2.0, 2.0, 0.7, 0.4, 1.0])
MISFIT = 0.001  # of the loss: no law of six constants is expected to come closer
BEND = 0.1  # of a gain beyond the runs is its standard error, and as much again for each span of theirs


@dataclass(frozen=True)
class LossLaw:
    runs: Trials  # the best of each size and length
    embeddings: Array  # the parameters of each that the law leaves out
    vector: Array
    misfit: float  # nats

    def body(self, size: Array | float) -> Array:
        """At ln N as the runs count it. Beyond them, the embedding grows as the width does, as N^(1/3)."""
        sizes = self.runs.logs["parameters"]
        embedding = np.interp(size, sizes, self.embeddings / np.exp(sizes / 3)) * np.exp(size / 3)
        return np.asarray(np.maximum(np.exp(size) - embedding, 1))

    def loss(self, at: Logs) -> Array:
        floor, size_term, token_term, *logs = self.vector
        b, ratio, k = np.exp(np.clip(logs, -5, 3))
        size_term -= b * ratio * (np.log(self.body(at["parameters"])) - self.runs.logs["parameters"].mean())
        token_term -= b * (at["tokens"] - self.runs.logs["tokens"].mean())
        both = np.logaddexp(k * size_term, k * token_term) / k
        return np.asarray(self.runs.losses.min() * (expit(floor) + np.exp(np.minimum(both, 50))))

    def slope(self, at: Logs) -> Array:
        """The fall with ln D. A run that wastes 1% of its tokens ends a hundredth of it higher."""
        return np.asarray(self.loss(at) - self.loss({**at, "tokens": at["tokens"] + 0.01})) / 0.01

    def error(self, target: Point) -> float:
        """The standard error. A law bends beyond its runs, and sooner if they span little."""
        errors = []
        for name in SITE:
            logs = self.runs.logs[name]
            inside = {**target, name: np.clip(target[name], logs.min(), logs.max())}
            spans = abs(target[name] - inside[name]) / max(np.ptp(logs), NARROW)
            errors.append(BEND * (1 + spans) * (self.loss(target) - self.loss(inside)))
        # A size and a length that were both tried may together take far more compute than any run.
        beyond = max(-self.runs.offsets(target).sum(axis=1).max(), 0)
        gain = self.loss({name: target[name] - beyond / 2 for name in SITE}) - self.loss(target)
        return math.hypot(self.misfit, max(math.hypot(*errors), BEND * float(gain)))

    def misses(self) -> Array:
        return np.asarray(self.loss(self.runs.logs) - self.runs.losses)

    def refit(self, leeway: Array | float = 0.0) -> "LossLaw":
        """Each run may be missed by the misfit so far, and by its `leeway` in nats."""

        def weighted(vector: Array) -> Array:
            misses = replace(self, vector=vector).misses() / np.hypot(self.misfit, leeway)
            return np.append(misses, (vector - _MEAN) / _SPREAD)

        law = replace(self, vector=least_squares(weighted, self.vector, method="lm").x)
        misfit = np.sqrt((law.misses() ** 2).sum() / max(len(self.runs.losses) - 5, 1))
        return replace(law, misfit=max(misfit, MISFIT * self.runs.losses.min()))


def fit_each_count(runs: Trials) -> list[LossLaw]:
    """A law for each way in which the sizes may count the embedding."""
    counts = zip(*(run.embeddings for run in runs.trials), strict=False)
    laws = (LossLaw(runs, np.array(each), _MEAN, 10 * MISFIT * runs.losses.min()) for each in counts)
    return [law.refit().refit().refit() for law in laws]  # until the misfit has settled

"""Where measured sweeps put the best learning rate of another schedule, and where a run's evidence does."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lrplan.analysis.forecast.loss_model import Histories, factors_at
from lrplan.scheduler import Schedule, transfer_lr

if TYPE_CHECKING:
    from lrplan.analysis.planning.evidence import Evidence
    from lrplan.analysis.planning.history import History

Range = tuple[float, float]
SMALL_BATCH = 2**18  # the most tokens in a step


class Spread(NamedTuple):
    """How real best learning rates depart from the bound's. Fitted by scripts/score_transfer.py."""

    small_batch: Range  # of e, where the best learning rate falls as steps^-e
    large_batch: Range
    share: float  # the least part of the bound's ln(ratio) between two shapes that a model followed
    margin: float  # in ln(lr), for each unit of distance between two shapes

    def exponents(self, tokens_per_step: float | None) -> Range:
        if tokens_per_step is None:
            return min(self.small_batch + self.large_batch), max(self.small_batch + self.large_batch)
        return self.small_batch if tokens_per_step <= SMALL_BATCH else self.large_batch

    def ratios(self, source: Schedule, target: Schedule, exponents: Range) -> Range:
        """The range of the best base learning rate of `target` over that of `source`."""
        change, distance = shape_change(source, target)
        shape = np.sort([self.share * change, change]) + self.margin * distance * np.array([-1, 1])
        length = np.sort(np.multiply(exponents, math.log(source.steps / target.steps)))
        low, high = np.exp(shape + length) * source.peak / target.peak
        return float(low), float(high)


MEASURED = Spread((-0.05, 0.37), (-0.54, 0.41), 0.47, 0.66)


def shape_change(source: Schedule, target: Schedule) -> tuple[float, float]:
    """The bound's ln(ratio) of the best peaks, the length aside, and the distance between the shapes."""
    change = math.log(transfer_lr(target.peak / source.peak, source, target, horizon_exponent=0))
    edges = 1 - np.linspace(1, 0, 321) ** 2  # as shares of a run; the end counts most
    middles = (edges[1:] + edges[:-1]) / 2
    old, new = (factors_at(s, (s.steps * middles).astype(np.int64)) / s.peak for s in (source, target))
    return change, math.sqrt(np.abs(old - new).mean())


def evidence_ratio(evidence: "Evidence", source: Schedule, target: Schedule) -> float:
    """The ratio of the base learning rates at which the two schedules cost least."""
    lrs = evidence.base_lr * np.geomspace(1e-2, 1e2, 461)
    old, new = (lrs[evidence.costs(Histories.of_schedule(each, lrs)).argmin()] for each in (source, target))
    return float(new / old)


class Support(NamedTuple):
    """What the evidence says of the new schedule's best learning rate."""

    lrs: Range
    exponents: Range
    tokens_per_step: float | None
    lr_by_evidence: float | None  # inside `lrs`


def support(
    lr: float,
    source: Schedule,
    target: Schedule,
    history: "History | None" = None,
    swept: Range | None = None,
) -> Support:
    """Given that `lr` is the best for `source`. `swept` is the exponent's interval in the user's sweep."""
    batch = history.facts.tokens_per_step if history else None
    exponents = swept or MEASURED.exponents(batch)
    low, high = MEASURED.ratios(source, target, exponents)
    point = None
    if history and (history.evidence.drop.trust or history.facts.weight_decay is not None):
        # It predicts no better than a fixed exponent, so it does not move the range.
        point = lr * min(max(evidence_ratio(history.evidence, source, target), low), high)
    return Support((lr * low, lr * high), exponents, batch, point)

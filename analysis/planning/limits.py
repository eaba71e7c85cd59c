"""The learning rates that the evidence rules out. No method may pass them and still be advised."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lrplan.analysis.logs.curve import LossCurve
from lrplan.analysis.logs.health import health_of
from lrplan.records import Run

# Of a learning rate that diverged: the limit is what the run itself has borne, kept inside this range.
_BELOW_DIVERGED = (0.5, 0.8)


class Limit(NamedTuple):
    lr: float
    why: str  # a clause


def stability_limit(curve: LossCurve, others: Sequence[LossCurve], run: Run | None) -> Limit | None:
    """The lowest learning rate above which this run has cause to fear a divergence."""
    return min([*_lowered(run), *_diverged(curve, others)], default=None)


def _lowered(run: Run | None) -> Iterator[Limit]:
    last = next((stage for stage in reversed(run.stages) if stage.lr_change), None) if run else None
    if run and last and last.lr_change and last.lr_change[1] < last.lr_change[0]:
        since = float(run.lrs()[last.first_step :].max())
        yield Limit(max(last.lr_change[1], since), "a branch lowered the learning rate")


def _diverged(curve: LossCurve, others: Sequence[LossCurve]) -> Iterator[Limit]:
    borne = curve.lrs[: max(curve.steps[-1], 1)].max()
    for other in others:
        if (health := health_of(other)).kind == "diverged" and health.step:
            failed_by = other.steps[other.steps > health.step].min(initial=len(other.lrs))
            lr = other.lrs[:failed_by].max()
            limit = float(np.clip(borne, *(lr * share for share in _BELOW_DIVERGED)))
            yield Limit(limit, f"{other.name or 'another run'} diverged at a learning rate of {lr:.3g}")

"""The learning rates that the evidence rules out. No method may pass them and still be advised."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lrplan.analysis.logs.curve import LossCurve
from lrplan.analysis.logs.health import health_of
from lrplan.analysis.wording import lr_text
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
    borne = curve.peak_lr_so_far
    for other in others:
        health = health_of(other)
        if (health.kind == "diverged" and health.step) or (not health.severe and _is_stuck(other, curve)):
            failed_by = other.steps[other.steps > (health.step or 0)].min(initial=len(other.lrs))
            lr = other.lrs[:failed_by].max() if health.severe else other.peak_lr
            limit = float(lr * np.clip(borne / lr, *_BELOW_DIVERGED))
            yield Limit(limit, f"{other.name or 'another run'} diverged at a learning rate of {lr_text(lr)}")


def _is_stuck(other: LossCurve, curve: LossCurve) -> bool:
    """A run that diverged before its first loss shows no rise: only a run at a lower LR reveals it."""
    there = np.interp(other.steps[-1], curve.steps, curve.losses)
    return bool(other.peak_lr > curve.peak_lr and other.losses[-1] > 1.5 * there)

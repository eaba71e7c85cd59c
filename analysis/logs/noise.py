"""Tell the course of a loss from its noise and its spikes."""

from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs.curve import Series
from lrplan.analysis.logs.schedule_fit.samples import Floats

_BLOCKS = 100


def levels(losses: Series) -> Series:
    """The medians of at most 100 blocks of losses, each at the last step of its block."""
    blocks = np.array_split(np.arange(len(losses.steps)), min(len(losses.steps), _BLOCKS))
    medians = np.hstack([np.median(losses.values[list(alike)], axis=1) for _, alike in groupby(blocks, len)])
    return losses._replace(steps=losses.steps[[block[-1] for block in blocks]], values=medians)


def running_median(losses: Floats, width: int) -> Floats:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(losses, width // 2, "edge"), width)
    return np.asarray(np.median(windows, axis=1))


def scatter(losses: Floats) -> float:
    """The noise of one loss. That of a moving average shows only between losses that lie far apart."""
    near, far = scatter_at(losses, 1), scatter_at(losses, len(losses) // 30 + 1)
    return far if far > 2 * near else near


def scatter_at(losses: Floats, lag: int) -> float:
    """From third differences of losses `lag` rows apart, in which a smooth curve all but cancels."""
    differences = losses[len(losses) // 3 :]
    for _ in range(3):
        differences = differences[lag:] - differences[:-lag]
    return float(1.4826 * np.median(np.abs(differences)) / np.sqrt(20)) if len(differences) else 0.0


def spikes(losses: Floats, lrs: Floats, noise: float) -> NDArray[np.bool_]:
    """Losses far from their neighbours, or well above an earlier loss with no rise of their LR to blame."""
    smooth = running_median(losses, int(np.clip(len(losses) // 100, 5, 51)) | 1)
    is_averaged = noise > 2 * scatter_at(losses, 1)  # then its lowest so far is a lucky one too
    margin = np.maximum((8 if is_averaged else 5) * noise, 0.005 * smooth)
    best, index = np.minimum.accumulate(smooth), np.arange(len(losses))
    best_at = np.maximum.accumulate(np.where(smooth == best, index, 0))
    rewarmed = np.cumsum(np.diff(lrs, prepend=lrs[0]).clip(0) / lrs.max().clip(1e-30))
    above = (losses > best + margin) & (rewarmed - rewarmed[best_at] < 0.05)
    for start, end in np.flatnonzero(np.diff(above, prepend=False, append=False)).reshape(-1, 2):
        if end == len(losses) and end - start > max(2, end // 50):
            above[start:] = False  # a rise that lasts is the run's real course
        elif end - start > 2:  # it needs as long again to rejoin its curve; the last losses stay
            above[end : min(2 * end - start, max(len(losses) - 5, 0))] = True
    return above | (np.abs(losses - smooth) > margin)

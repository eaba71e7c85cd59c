"""Learning rates that were printed with few digits, which makes a plateau of every slow change."""

import numpy as np
from numpy.typing import NDArray

from lrplan.scheduler.search import golden_section

Floats = NDArray[np.float64]

FEWEST_DISTINCT = 5
COARSE_DISTINCT = 12  # with this many distinct values, even steps of one or two digits are taken for rounding


def rounding_unit(y: Floats) -> float:
    """The last digit of the highest learning rates, if they have no more than 4. Otherwise 0.

    >>> rounding_unit(np.array([6.0, 5.99, 0.601])), rounding_unit(np.array([6.0, 5.98765]))
    (0.01, 0.0)
    """
    below = y[(y > 0) & (y < y.max())]
    if not len(below):
        return 0.0
    decade = 10 ** np.floor(np.log10(below.max()))
    head = y[y >= decade]
    units = (float(decade / 100), float(decade / 1000))
    return next((unit for unit in units if _multiples(head, unit)), 0.0)


def without_false_plateaus(x: NDArray[np.int64], y: Floats) -> Floats:
    """The samples, with one cosine or line in place of those after the peak, if it rounds to them all."""
    top, unit = int(y.argmax()), rounding_unit(y)
    distinct = np.unique(y[top:])
    if not unit or len(distinct) < FEWEST_DISTINCT or np.diff(y[top:]).all():
        return y
    if len(distinct) >= COARSE_DISTINCT:
        unit = next(
            u for u in (100 * unit, 10 * unit, unit) if _multiples(distinct[distinct >= 100 * unit], u)
        )
    floor = top + int(y[top:].argmin()) + 1
    # The highest sample may be the warmup's last, and the floor may be held after the decay.
    for part in (slice(first, last) for last in (len(y), floor) for first in (top, top + 1)):
        if len(np.unique(y[part])) >= FEWEST_DISTINCT:
            wave = _nearest_cosine(x[part], y[part])
            if abs(wave - y[part]).max() <= 0.8 * unit:
                if part.start == top:
                    wave *= y[top] / wave.max()  # the peak stays the round number that was logged
                return np.concatenate([y[: part.start], wave.clip(0), y[part.stop :]])
    return y


def _multiples(y: Floats, unit: float) -> bool:
    return np.allclose(y / unit, (y / unit).round(), rtol=1e-12)


def _nearest_cosine(x: NDArray[np.int64], y: Floats) -> Floats:
    """A stretch of at most about half a wave, by least squares. A very short one is a line."""
    share = (x - x[0]) / (x[-1] - x[0])

    def fitted(angle: float, rows: slice) -> Floats:
        phase = angle * share[rows]
        terms = np.column_stack([np.ones_like(phase), np.cos(phase), np.sin(phase)])
        return terms @ np.linalg.lstsq(terms, y[rows], rcond=None)[0]

    some = slice(None, None, max(len(x) // 500, 1))
    angle = golden_section(lambda angle: float(np.sum((fitted(angle, some) - y[some]) ** 2)), 0.01, 3.5, 1e-4)
    return fitted(angle, slice(None))

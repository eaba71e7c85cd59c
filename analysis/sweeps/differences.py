"""How far the difference between two settings may be off, given how their seeds scatter."""

import math
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from lrplan.analysis.sweeps.lr_fit import CONFIDENCE, half_width

Seeds = Mapping[str, float]  # the final loss of each, at one setting and learning rate


def scatter(cells: Sequence[Seeds], paired: bool = False) -> tuple[float, int]:
    """The variance of one run, and its degrees of freedom. Pairing takes out what a seed does in all cells.

    A few differences often agree by chance, so it does that only if an F test finds an effect of the seed.

    >>> cells = [{"0": 3.0, "1": 5.0}, {"0": 4.0, "1": 8.0}]
    >>> scatter(cells), scatter(cells, True), scatter([{"0": 3.0, "1": 25.0}, {"0": 4.0, "1": 28.0}], True)
    ((5.0, 2), (5.0, 1), (1.0, 1))
    """
    from scipy.special import fdtri

    losses = [np.array([cell[seed] for seed in sorted(cell)]) for cell in cells]
    offsets, freedom = [each - each.mean() for each in losses], sum(len(each) - 1 for each in losses)
    variance = float(np.sum(np.concatenate(offsets) ** 2)) / max(freedom, 1)
    if not paired:
        return variance, freedom
    effects, of_seeds = np.mean(offsets, axis=0), len(cells[0]) - 1
    left = float(np.sum((offsets - effects) ** 2)) / (freedom := freedom - of_seeds)
    is_real = len(cells) * np.sum(effects**2) / of_seeds > left * fdtri(of_seeds, freedom, 0.95)
    return left if is_real else variance, freedom


def variance_of(best: Seeds, other: Seeds, rest: Sequence[Seeds]) -> tuple[float, int]:
    """Pooled with the `rest`, but never less than the pair's own, so that a noisy setting stays noisy."""
    paired = len(best) > 1 and best.keys() == other.keys()
    rest = [cell for cell in rest if cell is not best and cell is not other]
    pool = [best, other, *(cell for cell in rest if not paired or cell.keys() == best.keys())]
    pooled, freedom = scatter(pool, paired)
    return max(pooled, scatter([best, other], paired)[0]), freedom


@cache
def standard_errors(freedom: int, settings: int, lrs: int) -> float:
    """How many of them a difference from the best needs. If all settings are equal, one in ten gets there.

    This is Tukey's range, where the winner was also picked from `lrs` learning rates. Without any
    picking it is Student's t.
    """
    if (settings, lrs) == (2, 1):
        return half_width(1.0, freedom)
    random = np.random.default_rng(0)
    means = random.standard_normal((settings + lrs - 1, 200_000 // (settings + lrs) + 1000))
    spread = means[:settings].max(axis=0) - means.min(axis=0)
    errors = np.sqrt(2 * random.chisquare(freedom, len(spread)) / freedom)
    return float(np.quantile(spread / errors, CONFIDENCE))


def assumed_variance(loss: float, steps: int) -> tuple[float, int]:
    """For runs with one seed. It is a guess, with few degrees of freedom. See scripts/score_rank.md."""
    return (2.5 * loss / steps**0.75) ** 2, 3


def seeds_needed(difference: float, variance: float, settings: int, lrs: int) -> int:
    """For each setting, so that a difference of this size is found four times in five."""
    errors = standard_errors(10, settings, lrs) + 0.84
    return math.ceil(min(2 * variance * errors**2 / (difference**2 or 1e-30), 1000))

"""Closed forms of the bound at its best learning rate, for D = G = 1. Multiply by D·G for other values."""

import math

from lrplan.scheduler.checks import ScheduleError, count

__all__ = ["constant_bound", "linear_bound", "wsd_theorem"]


def constant_bound(steps: int) -> float:
    """√((1 + H_{T-1})/T) with H the harmonic numbers: exact, and a factor √(log T) above the best possible.

    >>> round(constant_bound(4000) * 4000**0.5, 6)
    3.141837
    """
    steps = count("steps", steps, least=1)
    return math.sqrt((1 + _harmonic(steps - 1)) / steps)


def linear_bound(steps: int) -> float:
    """2·√((T + H_{T-1} - ½)/((T + 1)·T)): exact, for linear decay to zero.

    >>> round(linear_bound(4000) * 4000**0.5, 6)
    2.001841
    """
    steps = count("steps", steps, least=1)
    return 2 * math.sqrt((steps + _harmonic(steps - 1) - 0.5) / ((steps + 1) * steps))


def wsd_theorem(steps: int, cooldown_steps: int) -> float:
    """The estimate from above of Schaipp et al. for wsd with a linear cooldown. It has no term in log T.

    It is loose, and where the cooldown is the whole run it can fall slightly below the exact value.

    >>> round(wsd_theorem(100_000, 20_000) * 100_000**0.5, 3)
    2.666
    """
    steps, length = count("steps", steps, least=2), count("cooldown_steps", cooldown_steps, least=2)
    if length > steps:
        raise ScheduleError(f"cooldown_steps ({length}) is more than steps ({steps}). Shorten the cooldown.")
    first = steps - length + 1  # the theorem's T0: the 1-based step at which the cooldown starts
    total, rest = steps + first, steps - first
    bracket = (
        2 / 3
        + (steps + 2 * first) / (3 * total)
        + _harmonic(total - 2)
        - _harmonic(rest + 1)
        - rest * (first - 1) / (3 * (rest + 2) * total)
        + 1 / rest**2
        + _harmonic(rest - 1) / (rest + 1)
    )
    return math.sqrt(4 / total * bracket)


def _harmonic(n: int) -> float:
    from scipy.special import digamma

    return float(digamma(n + 1) - digamma(1))

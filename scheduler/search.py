"""Two searches in one dimension. Importing scipy.optimize for them would take longer than any plan does."""

import math
from collections.abc import Callable

GOLDEN = (math.sqrt(5) - 1) / 2


def golden_section(f: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """Where a function that falls and then rises is lowest, by golden sections."""
    left, right = high - GOLDEN * (high - low), low + GOLDEN * (high - low)
    at_left, at_right = f(left), f(right)
    while high - low > tolerance:
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            left = high - GOLDEN * (high - low)
            at_left = f(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + GOLDEN * (high - low)
            at_right = f(right)
    return (low + high) / 2


def bisect(f: Callable[[float], float], negative: float, positive: float, tolerance: float) -> float:
    """Where a function changes sign between two points, by bisection."""
    while abs(positive - negative) > tolerance:
        middle = (negative + positive) / 2
        if f(middle) < 0:
            negative = middle
        else:
            positive = middle
    return (negative + positive) / 2

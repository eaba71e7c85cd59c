"""The learning rates that a log holds: which rows are real, and how far printing may have rounded them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Steps = NDArray[np.int64]
Mask = NDArray[np.bool_]

FLOAT32 = 2e-7  # of the peak: the error of a trainer that computes its learning rates in float32
USUAL_FLOORS = (0.0, 0.1, 0.01, 0.05)  # of the peak
ROUND_STEPS = [base * 10**power for power in range(7, -1, -1) for base in (5, 1)]


class Rows(NamedTuple):
    """The learning rate of 0-based step x[i] was y[i], give or take error[i]."""

    x: Steps
    y: Floats
    error: Floats

    def take(self, index: slice | Mask | NDArray[np.intp]) -> "Rows":
        return Rows(self.x[index], self.y[index], self.error[index])

    def runs(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The first and the last row of each stretch of equal values."""
        last = np.flatnonzero(np.diff(self.y, append=np.inf))
        return np.append(0, last[:-1] + 1), last

    def plateaus(self) -> Mask:
        """Which of those stretches last too long to be stairs that rounding cut into a slope."""
        first, last = self.runs()
        lengths = np.diff(self.x[first], append=self.x[-1] + 1)
        units = abs(np.diff(self.y[first])) / (2 * np.minimum(self.error[first[1:]], self.error[first[:-1]]))
        one = units < 1.5  # a neighbour that differs by one printed digit shows how long a stair is
        stair = np.maximum(np.append(0, one * lengths[:-1]), np.append(one * lengths[1:], 0))
        return self.x[last] - self.x[first] > 4 * stair

    def unrounded(self) -> "Rows":
        return self._replace(error=np.minimum(self.error, FLOAT32 * self.y.max()))


def rounding_error(y: Floats) -> Floats:
    """Half the last printed digit, whether the format fixes the digits or the decimals.

    >>> rounding_error(np.array([6.0, 5.99, 0.601])).round(4).tolist()
    [0.005, 0.005, 0.0005]
    """
    values = y[(y > 0) & (np.diff(y, prepend=0) != 0)]
    texts = [f"{value:.9e}".split("e") for value in values[:: len(values) // 100 + 1].tolist()]
    found = [(len(mantissa.rstrip("0")) - 2, int(power)) for mantissa, power in texts] or [(0, 0)]
    by_digits = np.floor(np.log10(y.clip(1e-300)) + 1e-12) - max(decimals for decimals, _ in found)
    by_decimals = min(power - decimals for decimals, power in found)
    return 0.5 * 10 ** np.maximum(by_digits, by_decimals) + FLOAT32 * y.max()


def placeholders(values: Floats) -> Mask:
    """The rows, in the file's order, where -1 or a 0 among real learning rates stands for "not logged".

    >>> placeholders(np.array([-1, 1, 0, 2, 0, 3, 0.0])).tolist()
    [True, False, True, False, True, False, True]
    """
    real = np.flatnonzero(values > 0)
    gaps = np.flatnonzero(np.diff(real) > 1)
    gaps = gaps[values[real[gaps] + 1] == 0]
    # A decay may reach 0 before a new warmup or a restart, but then the LRs on both sides are small.
    sides = np.minimum(values[real[gaps]], values[real[gaps + 1]])
    marked = (values == -1) & (np.count_nonzero(values[1:-1] == -1) != 1)  # just one is a fault
    return marked | ((values == 0) & (sides > 0.25 * values.max(initial=0)).any())


def digits(number: float) -> float:
    """The significant digits of a number. A last 5 is half a digit.

    >>> digits(8000), digits(7500), digits(3e-4), digits(7999), digits(0)
    (1.0, 1.5, 1.0, 4.0, 0.0)
    """
    text = f"{number:.9e}".split("e")[0].replace(".", "").rstrip("0")
    return len(text) - 0.5 * text.endswith("5")


def roundest(low: int, high: int) -> int:
    """The number from low to high, both included, that ends in the most zeros; a 5 is half a zero.

    >>> roundest(7937, 8000), roundest(31, 49), roundest(7, 7)
    (8000, 40, 7)
    """
    return next(high // unit * unit for unit in ROUND_STEPS if high // unit * unit >= low)

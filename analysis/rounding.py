"""Rates that were printed with few digits, which makes a plateau of every slow change."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def rounding_unit(y: Floats) -> float:
    """The last digit of the highest rates, if they have no more than 4. Otherwise 0.

    >>> rounding_unit(np.array([6.0, 5.99, 0.601])), rounding_unit(np.array([6.0, 5.98765]))
    (0.01, 0.0)
    """
    below = y[(y > 0) & (y < y.max())]
    if not len(below):
        return 0.0
    decade = 10 ** np.floor(np.log10(below.max()))
    head = y[y >= decade]
    units = (float(decade / 100), float(decade / 1000))
    return next((unit for unit in units if np.allclose(head / unit, (head / unit).round(), rtol=1e-12)), 0.0)


def bend_flat_ends(x: NDArray[np.int64], y: Floats, unit: float) -> tuple[Floats, bool]:
    """The samples without the false plateaus of a rounded cosine, and whether its top had one."""
    y, top = y.copy(), int(y.argmax())
    from_peak = bool(top > 0 or x[0] <= 1)  # else the samples may begin at the end of a true plateau
    bent = from_peak and _bend(x[top:], y[top:], unit)
    _bend(-x[top:][::-1], y[top:][::-1], unit)
    return y, bent


def _bend(x: NDArray[np.int64], y: Floats, unit: float) -> bool:
    """Put a parabola in place of the equal samples at the front, if it also explains those that follow."""
    flat = int(np.argmax(y != y[0]))
    far = np.searchsorted(x, x[0] + 3 * (x[flat] - x[0]))
    if flat < 2 or far == len(x):
        return False
    parabola = y[0] + (y[far] - y[0]) * ((x[:far] - x[0]) / (x[far] - x[0])) ** 2
    fits = bool(abs(parabola - y[:far]).max() <= unit)
    if fits:
        y[:far] = parabola
    return fits

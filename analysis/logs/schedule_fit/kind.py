"""Name the schedule that a run's learning rates follow."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lrplan.scheduler import wsd

TOLERANCE = 0.02  # of the peak learning rate


class Kind(NamedTuple):
    shape: str  # of the cooldown; "constant" if there is none, "other" if it is not one that we know
    final: float  # the floor, as a factor on the peak
    cooldown: float  # as a fraction of the steps; 1 is all that follows the warmup

    def __str__(self) -> str:
        if self.shape in ("constant", "other"):
            return "a constant learning rate" if self.shape == "constant" else "another schedule"
        floor = f" to {self.final:g}" if self.final else ""
        if self.cooldown == 1:
            return f"{self.shape} decay{floor}"
        return f"{self.shape} cooldown {self.cooldown:g}{floor}"


def kind_of(lrs: NDArray[np.float64]) -> Kind:
    """
    >>> str(kind_of(1e-3 * wsd(1000, warmup=10, cooldown=0.2, shape="1-sqrt").factors()))
    '1-sqrt cooldown 0.2'
    """
    factors = lrs / lrs.max()
    top = np.flatnonzero(factors >= 1 - 1e-9)
    decay = factors[top[-1] :]
    if len(decay) < 2:
        return Kind("constant" if len(top) == top[-1] - top[0] + 1 else "other", 1.0, 0.0)
    floor = float(np.clip(2 * decay[-1] - decay[-2], 0, 0.999))
    errors = {
        shape: abs(wsd(len(decay), warmup=0, cooldown=1, shape=shape, final=floor).factors() - decay).max()
        for shape in ("linear", "1-sqrt", "cosine", "exponential")
        if floor > 0 or shape != "exponential"
    }
    shape = min(errors, key=errors.__getitem__)
    no_plateau = top[-1] - top[0] <= max(0.02 * len(lrs), 1)  # a rounded LR stays at its peak for a while
    cooldown = 1.0 if no_plateau else float(f"{len(decay) / len(lrs):.2g}")
    return Kind(shape if errors[shape] <= TOLERANCE else "other", round(floor, 2), cooldown)

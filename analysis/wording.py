"""How figures are written in output, so that each kind is rounded one way."""

import math

from lrplan.scheduler.words import counted as counted  # the scheduler's messages use these too
from lrplan.scheduler.words import lr_text as lr_text


def short(count: float) -> str:
    """
    >>> short(214_663_680), short(4e9), short(999_999), short(96)
    ('215M', '4B', '1M', '96')
    """
    count = float(f"{count:.3g}")
    power = min(max(int(math.log10(count)) // 3, 0), 4)
    return f"{count / 1000**power:g}{' kMBT'[power]}".strip()


def loss_text(loss: float) -> str:
    return f"{loss:.4f}"


def duration_text(seconds: float) -> str:
    for size, unit, decimals in ((86400, "d", 1), (3600, "h", 1), (60, "min", 0)):
        if seconds >= 2 * size:
            return f"{seconds / size:.{decimals}f} {unit}"
    return f"{seconds:.0f} s"

"""How figures are written in output, so that each kind is rounded one way."""

import math


def counted(count: int, noun: str) -> str:
    """
    >>> counted(1, "run"), counted(1404, "run")
    ('1 run', '1,404 runs')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def short(count: float) -> str:
    """
    >>> short(214_663_680), short(4e9), short(999_999), short(96)
    ('215M', '4B', '1M', '96')
    """
    count = float(f"{count:.3g}")
    power = min(max(int(math.log10(count)) // 3, 0), 4)
    return f"{count / 1000**power:g}{' kMBT'[power]}".strip()


def lr_text(lr: float) -> str:
    """
    >>> lr_text(0.001), lr_text(8.796e-4), lr_text(0.0025)
    ('1e-3', '8.8e-4', '2.5e-3')
    """
    digits, _, exponent = f"{lr:.2e}".partition("e")
    return f"{float(digits):g}e{int(exponent)}"


def loss_text(loss: float) -> str:
    return f"{loss:.4f}"


def duration_text(seconds: float) -> str:
    for size, unit, decimals in ((86400, "d", 1), (3600, "h", 1), (60, "min", 0)):
        if seconds >= 2 * size:
            return f"{seconds / size:.{decimals}f} {unit}"
    return f"{seconds:.0f} s"

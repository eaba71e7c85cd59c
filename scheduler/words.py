"""A schedule in plain words, with absolute learning rates and steps."""

from lrplan.scheduler.pieces import Piece, Table


def counted(count: int, noun: str) -> str:
    """
    >>> counted(1, "run"), counted(1404, "run")
    ('1 run', '1,404 runs')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def lr_text(lr: float) -> str:
    """
    >>> lr_text(0.001), lr_text(8.796e-4), lr_text(0.0025), lr_text(1), lr_text(0)
    ('1e-3', '8.8e-4', '2.5e-3', '1', '0')
    """
    if lr == 0 or lr >= 0.1:
        return f"{lr:.3g}"
    digits, _, exponent = f"{lr:.2e}".partition("e")
    return f"{float(digits):g}e{int(exponent)}"


def factor_text(factor: float) -> str:
    """A multiplier on a learning rate."""
    return f"{factor:.3g}"


def phrase(piece: Piece, stop: int, lr: float) -> str:
    if isinstance(piece, Table):
        highest = lr_text(lr * piece.values.max())
        return f"a list of learning rates, the highest {highest}, until step {stop:,}"
    first, last = lr_text(lr * piece.first), lr_text(lr * piece.at(stop))
    if piece.shape == "constant":
        return f"held at {first} until step {stop:,}"
    if piece.shape == "ramp":
        return f"{'ramp' if piece.start else 'warmup'} to {last} at step {stop:,}"
    return f"{piece.shape} decay from {first} to {last} at step {stop:,}"

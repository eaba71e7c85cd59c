"""Read training logs, forecast their loss and fit sweeps. Nothing here imports torch."""

from lrplan.analysis.curve import LogError, LossCurve
from lrplan.analysis.read import read_curve, read_curves

__all__ = ["LogError", "LossCurve", "read_curve", "read_curves"]

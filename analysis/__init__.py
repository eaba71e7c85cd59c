"""Read training logs, forecast their loss and fit sweeps. Nothing here imports torch."""

from lrplan.analysis.curve import LogError, LossCurve

__all__ = ["LogError", "LossCurve"]

"""What a branch's loss was forecast to be, and a warning when it leaves that interval."""

from dataclasses import dataclass
from typing import NamedTuple

from lrplan.records.metrics import MEAN_LOSS, Row

PATIENCE = 3  # one loss in ten is outside a 90% interval by chance
FORECAST_KEYS = ("forecast", "forecast_low", "forecast_high")
MEASURED_ON = {"val_loss": "On the validation sample", MEAN_LOSS: "Over the last training batches"}


@dataclass(frozen=True)
class Expectation:
    column: str  # of the log
    by_step: dict[int, tuple[float, float, float]]  # the forecast, and the ends of its 90% interval

    def beside(self, row: Row) -> Row:
        """The forecast for a row, if there is one."""
        if self.column not in row or row["step"] not in self.by_step:
            return {}
        return dict(zip(FORECAST_KEYS, self.by_step[row["step"]], strict=True))

    def verdict(self, row: Row) -> str:
        """How the forecast came out, on the loss that it was made for."""
        if not self.beside(row):
            return ""
        loss, (forecast, low, high) = row[self.column], self.by_step[row["step"]]
        which = MEASURED_ON.get(self.column, "On the last training batch")
        side = "above" if loss > high else "below" if loss < low else "inside"
        return (
            f"{which}, the loss is {loss:.4f} against a forecast of {forecast:.4f}: "
            f"{side} its 90% interval ({low:.4f} to {high:.4f})."
        )


class ForecastWarning(NamedTuple):
    is_bad: bool
    text: str


class ForecastMonitor:
    """Reports each side once: after PATIENCE losses in a row outside the interval, or at the last step."""

    def __init__(self, expectation: Expectation) -> None:
        self._expectation = expectation
        self._last_step = max(expectation.by_step)
        self._side: str | None = None
        self._streak = 0
        self._warned: set[str] = set()

    def warning(self, row: Row) -> ForecastWarning | None:
        if not self._expectation.beside(row):
            return None
        column, step = self._expectation.column, row["step"]
        loss, (_, low, high) = row[column], self._expectation.by_step[step]
        side = "above" if loss > high else "below" if loss < low else None
        self._side, self._streak = side, self._streak + 1 if side == self._side else 1
        if side is None or side in self._warned or (self._streak < PATIENCE and step < self._last_step):
            return None
        self._warned.add(side)
        advice = (
            "Look for a spike, or a change of data." if side == "above" else "It is better than forecast."
        )
        return ForecastWarning(
            side == "above",
            f"{column} is {loss:.4f} at step {step:,}, {side} the forecast's 90% interval "
            f"({low:.4f} to {high:.4f}). {advice}",
        )

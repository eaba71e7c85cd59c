"""What a branch's loss was forecast to be, and a warning when it leaves that interval."""

from dataclasses import dataclass, field

from lrplan.analysis.wording import loss_text
from lrplan.records.metrics import Row

PATIENCE = 3  # one loss in ten is outside a 90% interval by chance
FORECAST_KEYS = ("forecast", "forecast_low", "forecast_high")


@dataclass(frozen=True)
class Expectation:
    column: str  # of the log
    by_step: dict[int, tuple[float, float, float]]  # the forecast, and the ends of its 90% interval
    _sides: list[str] = field(default_factory=list)  # of the rows that `departs` has seen

    def beside(self, row: Row) -> Row:
        """The forecast for a row, if there is one."""
        if self.column not in row or row["step"] not in self.by_step:
            return {}
        return dict(zip(FORECAST_KEYS, self.by_step[row["step"]], strict=True))

    def side(self, row: Row) -> str:
        loss, (_, low, high) = row[self.column], self.by_step[row["step"]]
        return "above" if loss > high else "below" if loss < low else "inside"

    def describe(self, row: Row) -> str:
        forecast, low, high = map(loss_text, self.by_step[row["step"]])
        return (
            f"{self.column} is {loss_text(row[self.column])} at step {row['step']:,}, {self.side(row)} the "
            f"forecast's 90% interval ({low} to {high}, around {forecast})."
        )

    def departs(self, row: Row) -> bool:
        """True once for each side: after PATIENCE losses in a row on it, or at the last step."""
        streak = [side := self.side(row)] * PATIENCE
        is_told = any(self._sides[at : at + PATIENCE] == streak for at in range(len(self._sides)))
        self._sides.append(side)
        is_due = self._sides[-PATIENCE:] == streak or row["step"] == max(self.by_step)
        return side != "inside" and is_due and not is_told

"""The runs that Schaipp and Hägele published in github.com/fabian-sp/lr-scheduling (MIT licence)."""

from functools import cached_property
from pathlib import Path

from lrplan.analysis import LogError, LossCurve, SweepFit, fit_sweep, read_curves

SWEEP_STEPS = 50_000


class RealRuns:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._files("ann210-*")  # refuse a wrong folder before anything is drawn

    def curves_210m(self) -> dict[str, list[LossCurve]]:
        """Three lengths of each schedule. The wsd runs branch from one trunk, which is read with them."""
        branches = read_curves(self._files("ann210-*") + self._files("stable-210m*"))
        return {
            "wsd": [curve for curve in branches if curve.name.startswith("ann210")],
            "cosine": read_curves(self._files("cos-210m*")),
        }

    def sweep_124m(self, shape: str = "linear") -> dict:
        """The fit of the final loss over the base LR, by cooldown fraction."""
        return {
            one.kind.cooldown: one.fit
            for one in self._sweep.schedules
            if (one.kind.shape, one.schedule.steps) == (shape, SWEEP_STEPS)
        }

    @cached_property
    def _sweep(self) -> SweepFit:
        return fit_sweep(
            read_curves(self._files(f"ann124-*_iter{SWEEP_STEPS}_*") + self._files("stable-124m*"))
        )

    def _files(self, pattern: str) -> list[Path]:
        files = sorted(self.folder.rglob(f"{pattern}.json"))
        if not files:
            raise LogError(
                f"{self.folder} holds no log named {pattern}.json. Give the folder data/ of "
                "github.com/fabian-sp/lr-scheduling, or no folder to draw the theory alone."
            )
        return files

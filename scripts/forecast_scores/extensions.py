"""Our own runs and their trained extensions. scripts/extensions/README.md describes them."""

import json
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lrplan.analysis import LossCurve
from lrplan.scheduler import Plan, cosine, wsd

Floats = NDArray[np.float64]

EXTENSIONS = Path(__file__).parents[1] / "extensions"


def quadratic(multiplier: ArrayLike, cooldown: ArrayLike) -> Floats:
    x, c = np.log(multiplier), np.asarray(cooldown)
    return np.stack([np.ones_like(x), x, c, x * x, x * c, c * c], axis=-1)


class Setting:
    """A run and its trained extensions."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        log = json.loads((folder / "base.json").read_text())
        config, self.history = log["config"], log["history"]
        steps, warmup, is_cosine = config["iterations"], config["warmup_steps"], config["scheduler"] == "cos"
        self.kind = "GPU" if folder.parent.name == "gpu" else "cosine" if is_cosine else "wsd"
        self.schedule = cosine(steps, warmup, final=0.1) if is_cosine else wsd(steps, warmup)
        self.start, self.ramp = self.schedule.branch_step, warmup if is_cosine else 0
        self.lr, self.weight_decay = config["lr"], config["weight_decay"]
        self.curve = self.logged("val")
        endings = np.loadtxt(folder / "endings.csv", delimiter=",", skiprows=1)
        self.endings = {int(n): endings[endings[:, 0] == n, 1:] for n in np.unique(endings[:, 0])}
        longest = max(self.endings)
        self.slope = (self.curve.losses[-1] - self.endings[longest][:, 2].min()) / np.log(longest / steps)

    def logged(self, table: str, rows: slice = slice(None)) -> LossCurve:
        steps, losses = (np.array(self.history[table][key][rows]) for key in ("iter", f"{table}_loss"))
        order = np.argsort(steps)
        return LossCurve(
            *(self.lr * self.schedule.factors(), steps[order], losses[order]),
            column=f"{table}_loss",
            schedule=self.schedule,
            base_lr=self.lr,
            weight_decay=self.weight_decay,
        )

    def trained(self, to_steps: int) -> list[LossCurve]:
        """The extensions to one length, each with only its last loss."""
        curves = []
        for multiplier, cooldown, loss in self.endings[to_steps]:
            left = np.arange(to_steps - self.start, 0, -1)
            after = multiplier * np.minimum(1, left / round(cooldown * to_steps))
            after[: self.ramp] = np.linspace(self.schedule(self.start - 1), multiplier, self.ramp, False)
            factors = np.append(self.schedule.factors()[: self.start], after)
            curves.append(LossCurve(self.lr * factors, [to_steps], [loss]))
        return curves

    def outcome(self, plan: Plan) -> tuple[float, float]:
        """The loss and the regret of a plan, on a quadratic through the endings, clipped to their range."""
        endings = self.endings[plan.schedule.steps]
        choices, losses = endings[:, :2], endings[:, 2]
        chosen = plan.rho, plan.cooldown_steps / plan.schedule.steps
        surface = np.linalg.lstsq(quadratic(*choices.T), losses, rcond=None)[0]
        loss = float(quadratic(*np.clip(chosen, choices.min(0), choices.max(0))) @ surface)
        return loss, max(0.0, float(100 * (loss - (quadratic(*choices.T) @ surface).min()) / self.slope))


@cache
def settings() -> list[Setting]:
    return [Setting(path.parent) for path in sorted(EXTENSIONS.glob("*/*/base.json"))]

"""The logs that each forecast is fitted to, and the losses that it must predict."""

import csv
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis import LossCurve, read_curve, read_curves

Floats = NDArray[np.float64]

# The mean errors of the forecast of 059d428: as released, and with its prior fitted without the row's source.
RELEASED = {
    "25M, three curves → six": (0.0023, 0.0025),
    "100M, three curves → six": (0.0017, 0.0017),
    "one run → 3×": (0.0057, 0.0095),
    "constant LR → cooled down": (0.0032, 0.0107),
    "0.5×, 1×, 2× → 5×, 10×": (0.0016, 0.0067),
    "one run → 2× to 5×": (0.0028, 0.0059),
    "124M, 50k → 100k": (0.0025, 0.0016),
    "124M, 50k → 200k": (0.0032, 0.0046),
    "124M, one LR → half, twice": (0.0058, 0.0037),
    "124M, one LR → a fifth": (0.0093, 0.0212),
    "124M, 15k → 50k, any cooldown": (0.0037, 0.0057),
    "124M, constant LR → cooled down": (0.0082, 0.0377),
    "210M, 22k → 44k": (0.0055, 0.0094),
    "constant LR → 2×": (0.0048, 0.0058),
    "constant LR → 4×": (0.0083, 0.0090),
    "constant LR → 10×": (0.0127, 0.0137),
    "constant LR → cooled down, to 3.7×": (0.0262, 0.0276),
}


@dataclass(frozen=True)
class Trial:
    """One row of the table: one or more fits, each with the curves that it must predict."""

    family: str
    name: str
    fits: list[tuple[list[LossCurve], list[LossCurve]]]
    every_loss: bool = False  # else only the last loss of each curve

    def asked(self, curve: LossCurve) -> tuple[NDArray[np.int64], Floats]:
        at = slice(None) if self.every_loss else slice(-1, None)
        return curve.steps[at], curve.losses[at]


def _part(curve: LossCurve, keep: NDArray[np.bool_]) -> LossCurve:
    return replace(curve, steps=curve.steps[keep], losses=curve.losses[keep])


def _cooled(lrs: Floats, cooldown: int) -> Floats:
    """The same learning rates, falling linearly to 0 over the last `cooldown` steps."""
    return lrs * np.minimum(1, np.arange(len(lrs), 0, -1) / cooldown)


def multi_power_law_trials(folder: Path) -> Iterator[Trial]:
    family, from_one, from_constant = "Multi-Power Law", [], []
    for size in (25, 100):
        runs = {path.stem: read_curve(path, warmup=2160) for path in sorted(folder.glob(f"csv_{size}/*.csv"))}
        long = [runs["cosine_72000"], runs["constant_72000"]]
        from_one += [([runs[name]], long) for name in ("cosine_24000", "wsd_20000_24000")]
        from_constant.append(([runs["constant_24000"]], [runs["cosine_24000"], runs["wsd_20000_24000"]]))
        fitted = [runs.pop(name) for name in ("cosine_24000", "constant_24000", "wsdcon_9")]
        fits = [(fitted, list(runs.values()))]
        yield Trial(family, f"{size}M, three curves → six", fits, every_loss=True)
    yield Trial(family, "one run → 3×", from_one)
    yield Trial(family, "constant LR → cooled down", from_constant)


def olmo_trials(folder: Path) -> Iterator[Trial]:
    from_three, from_one = [], []
    for size, warmup in ((190, 362), (370, 470)):
        half, one, two, five, ten = (
            read_curve(
                folder / f"{size}M-{length}xC.csv",
                loss="eval/c4_en-validation/CrossEntropyLoss",
                lr="optim/learning_rate_group0",
                step="_step",
                warmup=warmup,
            )
            for length in (0.5, 1, 2, 5, 10)
        )
        from_three.append(([half, one, two], [five, ten]))
        from_one += [([one], [two, five]), ([two], [five, ten]), ([five], [ten])]
    yield Trial("OLMo ladder", "0.5×, 1×, 2× → 5×, 10×", from_three)
    yield Trial("OLMo ladder", "one run → 2× to 5×", from_one)


def paper_trials(folder: Path) -> Iterator[Trial]:
    family = "Schaipp et al."
    chain = read_curves(sorted(folder.glob("horizon_transfer/*.json")))
    runs = read_curves(sorted(folder.glob("*.json")))

    def named(among: list[LossCurve], *parts: str) -> list[LossCurve]:
        return [curve for curve in among if all(part in curve.name for part in parts)]

    (base,) = named(chain, "iter50000")
    late_starts = [[_part(base, base.steps >= first)] for first in (0, 1000, 2000, 4000)]
    for steps in (100, 200):
        fits = [(start, named(chain, f"iter{steps}000")) for start in late_starts]
        yield Trial(family, f"124M, 50k → {steps}k", fits)

    at = {lr: named(runs, "nlayers12", f"_lr{lr}_") for lr in (0.0001, 0.0005, 0.001, 0.002)}
    neighbours = [(at[0.001], at[0.0005] + at[0.002]), (at[0.0005], at[0.001]), (at[0.002], at[0.001])]
    yield Trial(family, "124M, one LR → half, twice", neighbours)
    yield Trial(family, "124M, one LR → a fifth", [(at[0.0005], named(at[0.0001], "iter50000"))])
    cooled = {lr: named(at[lr], "ann124", "iter50000") for lr in at}
    short = [(named(at[lr], "linear_0.2_iter15000"), cooled[lr]) for lr in (0.0005, 0.001, 0.002)]
    yield Trial(family, "124M, 15k → 50k, any cooldown", short)
    yield Trial(
        family, "124M, constant LR → cooled down", [(named(at[lr], "stable"), cooled[lr]) for lr in at]
    )
    yield Trial(
        family, "210M, 22k → 44k", [([run], named(runs, "iter44444")) for run in named(runs, "iter22222")]
    )


def gemstones_trials(folder: Path) -> Iterator[Trial]:
    """The data hold no learning rates: the peak, the warmup and the shape of the cooldown are assumed."""
    models = defaultdict(lambda: defaultdict(list))
    with (folder / "losses.csv").open() as file:
        for row in csv.DictReader(file):
            peak = 5 / (int(row["width"]) * np.sqrt(int(row["depth"])))
            models[peak][row["run"]].append((int(row["step"]), float(row["val_loss"])))

    far, cooled = defaultdict(list), []
    for peak, runs in models.items():
        steps, losses = np.transpose(runs["constant"])
        constant = LossCurve(peak * np.minimum(1, np.arange(1, steps[-1] + 1) / 80), steps, losses)
        fitted = [_part(constant, constant.steps <= 7155)]
        for times in (2, 4, 10):
            far[times].append((fitted, [_part(constant, constant.steps <= times * 7155)]))
        ends = [
            LossCurve(_cooled(constant.lrs[:step], round(step / 11)), [step], [loss])
            for step, loss in runs["cooled"]
            if step > 7155
        ]
        cooled.append((fitted, ends))
    for times, fits in far.items():
        yield Trial("Gemstones", f"constant LR → {times}×", fits)
    yield Trial("Gemstones", "constant LR → cooled down, to 3.7×", cooled)


FOLDERS = {
    "multi-power-law": multi_power_law_trials,
    "olmo-ladder": olmo_trials,
    "paper": paper_trials,
    "gemstones": gemstones_trials,
}


def read_trials(logs: Path) -> list[Trial]:
    return [trial for name, read in FOLDERS.items() for trial in read(logs / name)]

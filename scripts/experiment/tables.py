"""Score the experiment as protocol.py says, and print the tables of README.md.

python scripts/experiment/tables.py [FOLDER]   # with predictions.json and results.json; by default, ours
"""

import argparse
import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path
from statistics import fmean

from protocol import METHODS, SETTINGS, TOO_CLOSE, Setting


@dataclass(frozen=True)
class Ending:
    """One trained extension, beside what was predicted of it."""

    setting: str
    method: str
    multiplier: float
    cooldown: float
    predicted_regret: float
    loss: float  # on the complete validation split
    gap: float
    regret: float
    error: float  # of the forecast, on the validation sample
    half_interval: float
    covered: bool


def read_endings(folder: Path, settings: dict[str, Setting]) -> list[Ending]:
    predictions, results = (
        json.loads((folder / f"{n}.json").read_text()) for n in ("predictions", "results")
    )
    endings = []
    for name, setting in settings.items():
        best = min(result["full_val_loss"] for result in results[name].values())
        gain = predictions[name]["first"]["full_val_loss"] - best
        slope = gain / math.log(setting.to_steps / setting.steps)
        for method, plan in predictions[name]["plans"].items():
            loss, sampled = results[name][method]["full_val_loss"], results[name][method]["val_loss"]
            low, high = plan["interval"]
            planned = plan["rho"], plan["cooldown_steps"] / setting.to_steps, plan["regret"]
            scores = loss, loss - best, 100 * (loss - best) / slope
            forecast = plan["loss"] - sampled, (high - low) / 2, low <= sampled <= high
            endings.append(Ending(name, method, *planned, *scores, *forecast))
    return endings


def orders_held(endings: Sequence[Ending]) -> list[bool]:
    """For each pair of one setting that was not too close to tell: did the favourite end lower?"""
    return [
        one.loss < other.loss
        for one, other in permutations(endings, 2)
        if one.setting == other.setting and other.predicted_regret - one.predicted_regret >= TOO_CLOSE
    ]


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def summary_row(method: str, endings: Sequence[Ending]) -> list[str]:
    own = [ending for ending in endings if ending.method == method]
    return [
        f"`{method}`",
        f"{sum(e.gap == 0 for e in own)} of {len(own)}",
        f"{fmean(e.gap for e in own):.4f}",
        f"{fmean(e.regret for e in own):.1f}%",
        f"{max(e.regret for e in own):.1f}%",
        f"{fmean(abs(e.error) for e in own):.3f}",
        f"{sum(e.covered for e in own)} of {len(own)}",
    ]


def ending_row(e: Ending) -> list[str]:
    return [
        e.setting if e.method == METHODS[0] else "",
        f"`{e.method}`",
        f"{e.multiplier:.2f}",
        f"{e.cooldown:.2f}",
        f"{e.loss:.4f}" if e.gap else f"**{e.loss:.4f}**",
        f"{e.gap:.4f}",
        f"{e.regret:.1f}%",
        f"{e.predicted_regret:.1f}%",
        f"{e.error:+.3f}{'' if e.covered else ' (outside)'}",
    ]


def tables(endings: Sequence[Ending]) -> list[str]:
    held = orders_held(endings)
    summary = "Method|Lowest loss|Mean gap|Mean regret|Worst regret|Mean forecast error|In the 90% interval"
    details = "Setting|Method|Multiplier|Cooldown|Loss|Gap|Regret|Predicted regret|Forecast error"
    return [
        table(summary.split("|"), (summary_row(method, endings) for method in METHODS)),
        f"The predicted order held for {sum(held)} of the {len(held)} pairs that were not too close to tell.",
        f"The forecasts' mean signed error was {fmean(e.error for e in endings):+.3f} nats, and their "
        f"intervals' mean half-width {fmean(e.half_interval for e in endings):.3f}.",
        table(details.split("|"), map(ending_row, endings)),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path(__file__).parent)
    print(*tables(read_endings(parser.parse_args().folder, SETTINGS)), sep="\n\n")

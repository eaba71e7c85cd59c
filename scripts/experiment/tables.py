"""Print the experiment's tables, in Markdown. Every ± is the standard deviation over the seeds.

python scripts/experiment/tables.py --out out/experiment
"""

import argparse
import json
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from forecasts import recorded
from protocol import MARGIN, METHODS, MULTIPLES, Experiment, lrplan, record

from lrplan.records import Run

Row = Sequence[str]


def last(folder: Path, column: str = "full_val_loss") -> float:
    """NaN for a run that diverged."""
    if not (folder / "run.json").exists() or Run.open(folder).status().state != "finished":
        return np.nan
    return Run.open(folder).metrics()[-1][column]


def spread(values: np.ndarray, sign: str = "") -> str:
    if np.isnan(values).any():
        return "unfinished or diverged"
    return f"{values.mean():{sign}.4f} ± {values.std(ddof=1):.4f}"


def verdict(differences: np.ndarray, margin: float = 0.0) -> str:
    if np.isnan(differences).any():
        return "not measured"
    below = differences < margin
    return "held" if below.all() else f"open: {below.sum()} of {below.size}" if below.any() else "failed"


def table(title: str, header: Row, rows: Iterable[Row]) -> str:
    lines = (f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
    return "\n".join([f"### {title}", "", *lines])


class Results:
    """Each loss is an array with one value for each seed."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.protocol = experiment, experiment.protocol
        self.rates = json.loads((experiment.out / "rates.json").read_text())

    def swept(self, schedule: str, lr: float, multiple: int = 1) -> np.ndarray:
        if schedule == "averaged":
            return np.array([self._averaged(lr, seed) for seed in self.protocol.seeds])
        return np.array([last(self.experiment.swept(schedule, lr, s, multiple)) for s in self.protocol.seeds])

    def best_lr(self, schedule: str, multiple: int = 1) -> float:
        means = [self.swept(schedule, lr, multiple).mean() for lr in self.protocol.lrs]
        return self.protocol.lrs[np.nan_to_num(means, nan=np.inf).argmin()]

    def best(self, schedule: str, multiple: int = 1) -> np.ndarray:
        return self.swept(schedule, self.best_lr(schedule, multiple), multiple)

    def tuned(self, schedule: str) -> np.ndarray:
        return np.array([last(self.experiment.tuned(schedule, seed)) for seed in self.protocol.seeds])

    def extended(self, method: str, multiple: int) -> np.ndarray:
        return np.array([last(self.experiment.extension(method, multiple, s)) for s in self.protocol.seeds])

    @cached_property
    def fits(self) -> dict[str, Any]:
        grids = [("linear", 1), ("cosine", 1), *(("wsd", multiple) for multiple in (1, *MULTIPLES))]
        folders = [folder for grid in grids for folder in self.experiment.grid(*grid)]
        return lrplan("fit-lr", *(folder for folder in folders if np.isfinite(last(folder))))

    def _averaged(self, lr: float, seed: int) -> float:
        run = self.experiment.swept("constant", lr, seed)
        if np.isnan(last(run)):
            return np.nan
        file = self.experiment.out / "averaged" / f"{run.name}.json"
        if not file.exists():
            record(file, lrplan("eval", run, average=self.protocol.averaged))
        return json.loads(file.read_text())["loss"]


def claims(results: Results) -> Iterator[Row]:
    def below(one: str, other: str, differences: np.ndarray) -> Row:
        return f"{one} ends below {other}", spread(differences, "+"), verdict(differences)

    def matches(one: str, other: str, differences: np.ndarray) -> Row:
        claim = f"{one} ends at most {MARGIN} above {other}"
        return claim, spread(differences, "+"), verdict(differences, MARGIN)

    for multiple in MULTIPLES:
        loss = {method: results.extended(method, multiple) for method in METHODS}
        pairs = [*((method, "same") for method in METHODS[1:]), ("optimal", "rho"), ("optimal", "cooldown")]
        for one, other in [*pairs, ("cooldown", "rho")]:
            yield below(f"At {multiple}T, `{one}`", f"`{other}`", loss[one] - loss[other])
        scratch = results.best("wsd", multiple)
        yield matches(f"At {multiple}T, `rho`", "the best wsd from scratch", loss["rho"] - scratch)
    moved, wsd = results.tuned("linear"), results.best("wsd")
    yield below("Linear decay at the transferred rate", "tuned wsd", moved - results.tuned("wsd"))
    yield matches("Linear decay at the transferred rate", "its best", moved - results.best("linear"))
    yield matches("The best wsd", "the best cosine", wsd - results.best("cosine"))
    yield below("The best wsd", "the best constant rate", wsd - results.best("constant"))
    yield matches("The best average of checkpoints", "the best wsd", results.best("averaged") - wsd)


def sweep_rows(results: Results) -> Iterator[Row]:
    once = product(("wsd", "linear", "cosine", "constant", "averaged"), [1])
    for schedule, multiple in [*once, *product(["wsd"], MULTIPLES)]:
        best, cells = results.best_lr(schedule, multiple), []
        for lr in results.protocol.lrs:
            cell = spread(results.swept(schedule, lr, multiple))
            cells.append(f"**{cell}**" if lr == best else cell)
        yield schedule, f"{multiple * results.protocol.steps:,}", *cells


def rate_rows(results: Results) -> Iterator[Row]:
    def row(name: str, found: float | None, fit: dict[str, Any], bound: float | None) -> Row:
        low, high = fit["low"], fit["high"]
        shown = ["?" if value is None else f"{value:.3g}" for value in (found, low, high, bound)]
        outcome = "open" if None in (low, high, bound) else "held" if low <= bound <= high else "failed"
        against = ("reference", "") if fit.get("is_reference") else (shown[3], outcome)
        edge = ", at the grid's edge" if fit.get("edge") else ""
        return name, shown[0] + edge, f"{shown[1]} to {shown[2]}", *against

    for fit in results.fits["fits"]:
        schedule = fit["runs"][0]["name"].partition("-")[0]
        name = {"wsd0.2": "wsd", "wsd1.0": "linear"}.get(schedule, schedule)
        yield row(
            f"The best rate of {name}, {fit['steps']:,} steps", fit["best_lr"], fit, fit["predicted_lr"]
        )
    for horizon in results.fits["horizons"]:
        yield row("The exponent of its fall with the steps", horizon["exponent"], horizon, 0.5)


def extension_rows(results: Results) -> Iterator[Row]:
    run = results.experiment.tuned("wsd", results.protocol.seeds[0])
    for multiple in MULTIPLES:
        same, scratch = results.extended("same", multiple), results.best("wsd", multiple)
        plans = {
            p["method"]: p for p in lrplan("plan", run, to_steps=multiple * results.protocol.steps)["plans"]
        }
        for method in METHODS:
            loss, plan = results.extended(method, multiple), plans[method]
            planned = f"{plan['rho']:.3f}", f"{plan['cooldown_steps']:,}", f"{plan['bound_ratio']:.3f}"
            gaps = "" if method == "same" else spread(loss - same, "+"), spread(loss - scratch, "+")
            yield f"{multiple}T", f"`{method}`", *planned, spread(loss), *gaps


def forecast_rows(results: Results, rows: list[dict[str, Any]]) -> Iterator[Row]:
    """A forecast is of the loss on the fixed sample, which is what the logs hold."""
    for group in dict.fromkeys((row["fitted_on"], row["multiple"]) for row in rows):
        own = [row for row in rows if (row["fitted_on"], row["multiple"]) == group]
        runs = [results.experiment.extension(row["method"], row["multiple"], row["seed"]) for row in own]
        happened = np.array([last(run, "val_loss") for run in runs]).reshape(-1, len(METHODS))  # seed, method
        loss, low, high = (
            np.reshape([r[key] for r in own], happened.shape) for key in ("loss", "low", "high")
        )
        yield (
            group[0],
            f"{group[1]}T",
            f"{loss.mean():.4f}",
            f"{happened.mean():.4f}",
            spread((loss - happened).mean(axis=1), "+"),
            f"{(high - low).mean() / 2:.4f}",
            f"{((low <= happened) & (happened <= high)).sum()} of {happened.size}",
            f"{(loss.argmin(axis=1) == happened.argmin(axis=1)).sum()} of {len(happened)}",
        )


def tables(experiment: Experiment) -> Iterator[str]:
    results = Results(experiment)
    yield table("The claims", ("Claim", "Difference in loss", "Verdict"), claims(results))
    yield table("Rates", ("", "Fitted", "90% interval", "By the bound", "Verdict"), rate_rows(results))
    header = ("To", "Method", "Level", "Cooldown", "Bound ratio", "Loss", "Less `same`", "Less from scratch")
    yield table("Extensions", header, extension_rows(results))
    rates = [f"{lr:g}" for lr in experiment.protocol.lrs]
    yield table("Final losses by rate", ("Schedule", "Steps", *rates), sweep_rows(results))
    tuned = [(name, f"{lr:g}", spread(results.tuned(name))) for name, lr in results.rates.items()]
    yield table("The tuned run, and its rate transferred", ("Schedule", "Rate", "Loss"), tuned)
    files = recorded(experiment)
    for file in dict.fromkeys(files[:1] + files[-1:]):
        content = json.loads(file.read_text())
        when = "made before" if content["before_extensions"] else "made again after"
        columns = ("Forecast", "Happened", "Error", "Half interval", "In the interval", "Best method named")
        rows = forecast_rows(results, content["rows"])
        yield table(f"Forecasts {when} the extensions were begun", ("Fitted on", "To", *columns), rows)
    seconds = sum(map(float, (experiment.out / "cpu-seconds.txt").read_text().split()))
    yield f"Training took {seconds / 60:.0f} CPU-minutes."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/experiment"))
    experiment = Experiment.open(parser.parse_args().out)
    if not recorded(experiment):
        raise SystemExit(f"The runs of T steps in {experiment.out} are unfinished. Run train_all.py.")
    print(*tables(experiment), sep="\n\n")

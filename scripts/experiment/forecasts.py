"""Forecast the extensions from the logs of the runs of T steps alone, and add that to the record.

python scripts/experiment/forecasts.py --out out/experiment

train_all.py does this once, before it trains an extension. A later record replaces none.
"""

import argparse
from datetime import UTC, datetime
from itertools import product
from pathlib import Path

from protocol import METHODS, MULTIPLES, Experiment, record

from lrplan.analysis import fit_forecast, read_curves
from lrplan.scheduler import extend


def recorded(experiment: Experiment) -> list[Path]:
    return sorted(experiment.out.glob("forecasts/*.json"))


def record_forecasts(experiment: Experiment) -> Path:
    protocol, rows = experiment.protocol, []
    for seed in protocol.seeds:
        (tuned,) = read_curves([experiment.tuned("wsd", seed)])
        assert tuned.schedule and tuned.base_lr
        swept = read_curves([experiment.swept("wsd", lr, seed) for lr in protocol.lrs])
        evidence = {
            "the tuned run": [tuned],
            "it and linear decay": [tuned, *read_curves([experiment.tuned("linear", seed)])],
            "it and the wsd sweep": [tuned, *swept],
        }
        for fitted_on, curves in evidence.items():
            forecast = fit_forecast(curves)
            for multiple, method in product(MULTIPLES, METHODS):
                steps = multiple * protocol.steps
                lrs = tuned.base_lr * extend(tuned.schedule, steps, method).schedule.factors()
                figures = (forecast.predict(lrs, [steps]), *forecast.interval(lrs, [steps], level=0.9))
                loss, low, high = (float(figure[0]) for figure in figures)
                case = {"fitted_on": fitted_on, "seed": seed, "multiple": multiple, "method": method}
                rows.append(case | {"loss": loss, "low": low, "high": high})
    file = experiment.out / "forecasts" / f"{len(recorded(experiment)) + 1:03d}.json"
    made = datetime.now(UTC).isoformat(timespec="seconds")
    record(
        file, {"made": made, "before_extensions": not (experiment.out / "extended").exists(), "rows": rows}
    )
    return file


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/experiment"))
    print(f"Wrote {record_forecasts(Experiment.open(parser.parse_args().out))}")

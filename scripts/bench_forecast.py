"""Time one fit of three curves, with its intervals, against complete curves of the bound at 50,000 steps.

python scripts/bench_forecast.py
"""

import time
from collections.abc import Callable

import numpy as np

from lrplan.analysis import LossCurve, fit_forecast
from lrplan.scheduler import Schedule, bound, constant, cosine, wsd

LR = 3e-4


def made_up_curve(schedule: Schedule, seed: int) -> LossCurve:
    """A loss every 128 steps, in the shape of the bound, with noise."""
    steps = np.arange(128, schedule.steps + 1, 128)
    t1, t2 = bound(schedule).curve_terms()
    noise = np.random.default_rng(seed).normal(0, 0.001, len(steps))
    return LossCurve(
        LR * schedule.factors(), steps, 3 + 50 * t1[steps - 1] ** 0.5 + 0.02 * t2[steps - 1] + noise
    )


def best_time(work: Callable[[], object]) -> float:
    times = []
    for _ in range(7):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    schedules = [
        cosine(24_000, warmup=2000, final=0.1),
        constant(24_000, warmup=2000),
        wsd(16_000, 2000, 0.5),
    ]
    curves = [made_up_curve(schedule, seed) for seed, schedule in enumerate(schedules)]

    def fit_with_intervals() -> None:
        forecast = fit_forecast(curves)
        for curve in curves:
            forecast.interval(curve.lrs, curve.steps)

    forecast, long = fit_forecast(curves), LR * wsd(5_000_000, 2000, 0.2).factors()
    yardstick = best_time(lambda: bound(wsd(50_000, 300, 0.2)).curve(0.01))
    for name, seconds in {
        "one curve of the bound at 50,000 steps": yardstick,
        "a fit of three curves, with an interval at each of their losses": best_time(fit_with_intervals),
        "the interval at the end of 5,000,000 steps": best_time(lambda: forecast.interval(long, len(long))),
    }.items():
        print(f"{seconds:7.3f} s  {seconds / yardstick:5.1f} curves of the bound  {name}")


if __name__ == "__main__":
    main()

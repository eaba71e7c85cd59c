"""Time the scheduler against what it replaces, and measure how it grows. Takes under a minute.

    OMP_NUM_THREADS=1 python scripts/bench_scheduler.py

Times are CPU times, compared within this one run. Exits with 1 if a target is missed.
"""

import platform
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np

from lrplan.scheduler import METHODS, Schedule, bound, cosine, extend, wsd

STEPS, WARMUP = 50_000, 300


def printed_curve(factors: np.ndarray, lr: float) -> np.ndarray:
    """The formula of Schaipp et al. for D = G = 1, evaluated for each step in turn."""
    curve, squares = np.empty(factors.size), factors**2
    for t in range(1, factors.size + 1):
        rest = np.cumsum(factors[:t][::-1])[::-1]
        noise = np.cumsum(squares[:t][::-1])[::-1]
        t2 = noise[0] / rest[0] + np.sum(factors[: t - 1] / (rest[1:] * rest[:-1]) * noise[:-1])
        curve[t - 1] = (1 / (lr * rest[0]) + lr * t2) / 2
    return curve


def cpu_seconds(call: Callable[[], object]) -> float:
    began = time.process_time()
    call()
    return time.process_time() - began


def time_ratio(first: Callable[[], object], second: Callable[[], object]) -> tuple[float, float]:
    """The best time of the first, and the second's over it. They take turns, so a busy spell hits both."""
    times = [[cpu_seconds(call) for call in (first, second)] for _ in range(15)]
    best = np.min(times, axis=0)
    return best[0], best[1] / best[0]


def peak_bytes(call: Callable[[], object]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def report(what: str, figure: str, met: bool, target: str) -> bool:
    print(f"{what:<38}{figure:<30}{target}{'' if met else '  MISSED'}", flush=True)
    return met


def curve(s: Schedule, lr: float = 1e-3) -> np.ndarray:
    return bound(s).curve(lr)


def against_the_printed_formula(name: str, s: Schedule) -> list[bool]:
    lr = bound(s).best_lr
    began = time.process_time()
    expected = printed_curve(s.factors(), lr)
    slow = time.process_time() - began
    fast = min(cpu_seconds(partial(curve, s, lr)) for _ in range(15))
    error = np.abs(curve(s, lr) / expected - 1).max()
    speed = f"{slow / fast:.0f}x ({slow:.1f} s, {fast * 1e3:.1f} ms)"
    return [
        report(f"{name} curve: speed-up", speed, slow / fast >= 300, ">= 300"),
        report(f"{name} curve: largest relative error", f"{error:.1e}", error <= 1e-9, "<= 1e-9"),
    ]


def growth(name: str, small: Callable[[], object], large: Callable[[], object]) -> list[bool]:
    seconds, slower = time_ratio(small, large)
    size = peak_bytes(small)
    bigger = peak_bytes(large) / size
    return [
        report(
            f"{name}, 10x steps: time", f"{slower:.1f}x (from {seconds * 1e3:.1f} ms)", slower <= 15, "<= 15"
        ),
        report(
            f"{name}, 10x steps: memory", f"{bigger:.2f}x (from {size / 1e6:.1f} MB)", bigger <= 10, "<= 10"
        ),
    ]


def against_transformers() -> list[bool]:
    import torch
    from transformers.optimization import get_wsd_schedule

    optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)])
    theirs = get_wsd_schedule(
        optimizer,
        num_warmup_steps=WARMUP,
        num_decay_steps=STEPS // 5,
        num_training_steps=STEPS,
        decay_type="linear",
    ).lr_lambdas[0]
    ours = wsd(STEPS, WARMUP)
    seconds, ratio = time_ratio(
        lambda: list(map(theirs, range(STEPS))), lambda: list(map(ours, range(STEPS)))
    )
    figure = f"{ratio:.2f}x (of {seconds / STEPS * 1e9:.0f} ns)"
    return [report("schedule(step) over transformers' wsd", figure, ratio <= 2, "<= 2")]


def main() -> int:
    print(
        f"{STEPS:,} steps; Python {platform.python_version()}, numpy {np.__version__}, {platform.machine()}"
    )
    small, large = wsd(STEPS, WARMUP), wsd(10 * STEPS, WARMUP)
    met = against_the_printed_formula("wsd", small)
    met += against_the_printed_formula("cosine", cosine(STEPS, WARMUP))
    met += growth("curve", partial(curve, small), partial(curve, large))
    for method in METHODS:
        met += growth(method, *(partial(extend, s, 2 * s.steps, method) for s in (small, large)))
    # At twice the length the cooldown takes every step, which needs no search.
    met += growth(
        "cooldown to 1.2x", *(partial(extend, s, s.steps * 6 // 5, "cooldown") for s in (small, large))
    )
    met += against_transformers()
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())

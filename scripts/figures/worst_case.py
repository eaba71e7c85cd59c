"""The exact worst case of gradient descent on convex 1-Lipschitz functions, by performance estimation."""

import hashlib
import sys
from pathlib import Path

import numpy as np

from lrplan.scheduler import Schedule, bound


def worst_case(lrs: np.ndarray) -> float:
    """The largest f(x_T) - f* that any such function reaches from distance 1, for T = len(lrs).

    As in the bound, x_T is the point at which step T takes its gradient, so the last LR has no effect.
    """
    from PEPit import PEP
    from PEPit.functions import ConvexLipschitzFunction

    problem = PEP()
    function = problem.declare_function(ConvexLipschitzFunction, M=1)
    solution = function.stationary_point()
    point = problem.set_initial_point()
    problem.set_initial_condition((point - solution) ** 2 <= 1)
    for lr in lrs[:-1]:
        point = point - float(lr) * function.gradient(point)
    problem.set_performance_metric(function(point) - function(solution))
    return float(problem.solve(verbose=0))


def worst_case_curve(schedule: Schedule, every: int, cache: Path) -> tuple[np.ndarray, np.ndarray]:
    """Some steps, and the worst case at each under the bound's best LR. Each solve is kept in `cache`."""
    lrs = bound(schedule).best_lr * schedule.factors()
    steps = np.arange(every, schedule.steps + 1, every)
    cache.mkdir(parents=True, exist_ok=True)
    return steps, np.array([_cached(lrs[:step], cache) for step in steps])


def _cached(lrs: np.ndarray, cache: Path) -> float:
    file = cache / f"{hashlib.sha256(lrs.round(10).tobytes()).hexdigest()[:16]}.txt"
    if not file.exists():
        print(f"  solving the worst case of {len(lrs)} steps", file=sys.stderr)
        partial = file.with_suffix(".partial")
        partial.write_text(repr(worst_case(lrs)))
        partial.replace(file)
    return float(file.read_text())

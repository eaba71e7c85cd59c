"""The numbers behind the figures. D = G = 1 and the cooldown is 20%, unless an argument says otherwise."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from lrplan.scheduler import METHODS, Schedule, bound, constant, cosine, extend, inv_sqrt, linear, wsd

CYCLES = (1, 1.5, 2, 4, 5)
EXPONENTS = (0, -0.5, -1)


def tuned_curve(schedule: Schedule, **options: object) -> np.ndarray:
    """The bound at every step, under the LR that is best for the last."""
    b = bound(schedule, **options)
    return b.curve(b.best_lr)


def best_lrs(schedules: list[Schedule], iterate: str = "last") -> np.ndarray:
    return np.array([bound(schedule, iterate=iterate).best_lr for schedule in schedules])


def terms(schedule: Schedule, lr: float) -> tuple[np.ndarray, np.ndarray]:
    """T1/γ and γ·T2 at every step."""
    t1, t2 = bound(schedule).curve_terms()
    return t1 / lr, lr * t2


def final_bounds(schedules: list[Schedule], lr: float | None = None, iterate: str = "last") -> np.ndarray:
    """The bound at the end of each schedule: at `lr`, or else at its own best LR."""
    bounds = [bound(schedule, iterate=iterate) for schedule in schedules]
    return np.array([b.at(lr or b.best_lr) for b in bounds])


def shrinking_gradients(exponent: float, steps: int = 400) -> np.ndarray:
    """The tuned curve of wsd where the gradient norm of step t is t^exponent."""
    return tuned_curve(wsd(steps), grad_norms=np.arange(1.0, steps + 1) ** exponent)


class Descent(NamedTuple):
    path: np.ndarray  # (steps + 1, 2)
    losses: np.ndarray


class MaxResidual:
    """min ‖Ax - b‖∞ with A uniform in [-1, 1]^(20×2): convex, and its gradient never vanishes."""

    def __init__(self, seed: int = 0) -> None:
        generator = np.random.default_rng(seed)
        self.matrix = generator.uniform(-1, 1, (20, 2))
        self.solution = generator.uniform(-1, 1, 2)

    def loss(self, points: np.ndarray) -> np.ndarray:
        return np.abs((points - self.solution) @ self.matrix.T).max(axis=-1)

    def descend(self, schedule: Schedule, lr: float) -> Descent:
        path = [np.zeros(2)]
        for step_lr in lr * schedule.factors():
            residuals = self.matrix @ (path[-1] - self.solution)
            worst = np.abs(residuals).argmax()
            path.append(path[-1] - step_lr * np.sign(residuals[worst]) * self.matrix[worst])
        return Descent(np.array(path), self.loss(np.array(path)))

    def descents(self, steps: int = 400) -> dict[str, Descent]:
        return {
            "constant": self.descend(constant(steps), 0.02),
            "cosine": self.descend(cosine(steps), 0.04),
            "wsd": self.descend(wsd(steps), 0.02),
        }


def six_schedules(steps: int = 400) -> dict[str, Schedule]:
    return {
        "wsd": wsd(steps),
        "cosine": cosine(steps),
        "constant": constant(steps),
        "linear": linear(steps),
        "1/sqrt": inv_sqrt(steps),
        "1-sqrt": wsd(steps, cooldown=1, shape="1-sqrt"),
    }


def cosine_cycles(steps: int = 400) -> dict[float, tuple[Schedule, np.ndarray]]:
    """Each cycle length's schedule and curve, all at the best LR of length 1."""
    schedules = {cycle: cosine(steps, final=0.1, cycle=cycle) for cycle in CYCLES}
    lr = bound(schedules[1]).best_lr
    return {cycle: (schedule, bound(schedule).curve(lr)) for cycle, schedule in schedules.items()}


class Extension(NamedTuple):
    schedule: Schedule
    lr_ratio: float  # the best LR of the longer run, over the LR that it keeps
    bound_ratio: float  # its bound at that LR, over that of a tuned linear run from scratch


def extensions(steps: int, to_steps: int) -> dict[str, Extension]:
    """A tuned wsd run extended by each method, and a tuned 1/sqrt run whose cooldown is only put off."""
    pairs = {method: (wsd(steps), extend(wsd(steps), to_steps, method).schedule) for method in METHODS}
    pairs["1/sqrt"] = inv_sqrt(steps, cooldown=0.2), inv_sqrt(to_steps, cooldown=0.2)
    scratch, found = bound(linear(to_steps)).best_value, {}
    for name, (tuned, longer) in pairs.items():
        lr, b = bound(tuned).best_lr, bound(longer)
        found[name] = Extension(longer, b.best_lr / lr, b.at(lr) / scratch)
    return found


def log_lr_ratios(steps: int, fractions: np.ndarray, shape: str = "linear") -> np.ndarray:
    """ln γ*(1)/γ*(c) for each cooldown fraction c."""
    lrs = best_lrs([wsd(steps, cooldown=fraction, shape=shape) for fraction in [*fractions, 1]])
    return np.log(lrs[-1] / lrs[:-1])


def free_optimisation(steps: int = 200) -> list[np.ndarray]:
    """The LRs after each round of a general minimiser of the bound, from the best constant LR."""
    rounds = [np.full(steps, bound(constant(steps)).best_lr)]
    minimize(
        lambda logs: np.log(bound(Schedule.from_factors(np.exp(logs))).at(1.0)),
        np.log(rounds[0]),
        method="L-BFGS-B",
        callback=lambda logs: rounds.append(np.exp(logs)),
    )
    return rounds

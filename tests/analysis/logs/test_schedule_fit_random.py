"""Random schedules, logged as trainers log them. The formulas here share nothing with the package's."""

from dataclasses import dataclass

import numpy as np
import pytest

from lrplan.analysis import LogError, read_curve
from lrplan.analysis.logs.schedule_fit.planned import planned_schedule
from lrplan.scheduler import Schedule, extend

SHAPES = {
    "linear": lambda u, floor: 1 - (1 - floor) * u,
    "cosine": lambda u, floor: floor + (1 - floor) * (1 + np.cos(np.pi * u)) / 2,
    "1-sqrt": lambda u, floor: 1 - (1 - floor) * np.sqrt(u),
    "exponential": lambda u, floor: floor**u,
}
WARMUPS = {
    "s/W": lambda s, w: s / w,
    "(s+1)/W": lambda s, w: (s + 1) / w,
    "from 1%": lambda s, w: 0.01 + 0.99 * s / w,
}


@dataclass
class Case:
    steps: int
    warmup: int
    rise: str
    peak: float
    shape: str
    begin: int
    end: int
    floor: float
    until: int
    every: int
    offset: int
    form: str
    stated: bool

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)

        def one(*choices):
            return choices[rng.integers(len(choices))]

        steps = one(2000, 5000, 12_000, 19_560, int(rng.integers(2000, 30_000)))
        every = one(1, 10, 10, 20, 25, 32) if steps < 6000 else one(10, 50, 100, 128)
        warmup = max(one(100, 300, 700, int(rng.integers(100, 500))), 3 * every + 16)
        shape = one(*SHAPES, "linear", "cosine", "constant", "inv_sqrt")
        begin = one(warmup, steps - round(one(0.1, 0.2, 0.35) * steps)) if shape in SHAPES else warmup
        end = one(steps, steps, steps, (begin + 3 * steps) // 4)
        floor = one(0.1, 0.01, 0.03, 0.15) if shape == "exponential" else one(0, 0, 0.1, 0.1, 0.03, 0.15)
        until = one(steps, steps, int(rng.integers(warmup + 10 * every, steps)))
        peak = one(1e-3, 3e-4, 6e-4, 1.8e-3, 2.5e-4, 10 ** rng.uniform(-4, -2))
        form = one(".17g", "float32", ".6e", ".4e", ".2e", ".2e", ".8f", ".6f", ".5f", ".4f")
        stated = until < steps or one(True, False)
        rise, offset = one(*WARMUPS), one(0, 1)
        return cls(steps, warmup, rise, peak, shape, begin, end, floor, until, every, offset, form, stated)

    def factors(self):
        s = np.arange(self.steps + 1)
        if self.shape in SHAPES:
            body = SHAPES[self.shape](((s - self.begin) / (self.end - self.begin)).clip(0, 1), self.floor)
        else:
            body = np.sqrt(self.warmup / s.clip(1)) if self.shape == "inv_sqrt" else np.ones(len(s))
        return np.where(s < self.warmup, WARMUPS[self.rise](s, self.warmup), body)

    def printed(self, lr):
        return repr(float(np.float32(lr))) if self.form == "float32" else format(lr, self.form)

    def half_digit(self, lrs):
        if self.form.endswith("f"):
            return 0.5 * 10.0 ** -int(self.form[1:-1])
        if self.form.endswith("e"):
            return 0.5 * 10 ** (np.floor(np.log10(lrs.clip(1e-30)) + 1e-9) - int(self.form[1:-1]))
        return 0

    def read(self, path):
        rows = np.arange(self.every, self.until + 1, self.every)
        texts = [self.printed(lr) for lr in self.peak * self.factors()[rows - self.offset]]
        of = f"/{self.steps}" if self.stated else ""
        path.write_text(
            "".join(f"step {n}{of} | loss 3.0 | lr {lr}\n" for n, lr in zip(rows, texts, strict=True))
        )
        return read_curve(path), rows, np.array(texts, dtype=float)


def check(case, path):
    try:
        curve, rows, logged = case.read(path)
    except LogError as error:
        assert "too coarse" in str(error) and "--schedule" in str(error)
        assert case.half_digit(np.array(case.peak)) > 0.025 * case.peak
        return "refused"
    offset = int("of update n." in " ".join(curve.notes))
    inside = rows - offset < len(curve.lrs)
    assert len(curve.lrs) >= rows[-1]
    allowed = 1.002 * case.half_digit(logged) + 3e-7 * case.peak
    assert (abs(curve.lrs[(rows - offset)[inside]] - logged[inside]) <= (allowed + 0 * logged)[inside]).all()

    true = case.factors()[: case.steps]
    blur = float(case.half_digit(np.array(case.peak * 0.999))) / case.peak
    late = slice(case.warmup, len(curve.lrs))
    assert abs(curve.lrs[late] / case.peak - true[late]).mean() <= blur + 1e-3

    # A log cannot show how a schedule ends if it stops long before that.
    cooled = (1 - true[rows[-1] - 1]) / (1 - true[-1]) if case.shape in SHAPES else 0
    if cooled < 0.9 and not (case.until == case.steps or (cooled > 0.3 and case.end == case.steps)):
        return "agrees"
    found, _ = planned_schedule(curve)
    expected = Schedule.from_factors(true)
    assert abs(found.steps - case.steps) <= (0 if case.stated else case.every)
    plan = extend(found, 2 * case.steps, tuned=Schedule.from_factors(found.factors()))
    truth = extend(expected, 2 * case.steps)
    start = case.begin if case.begin > case.warmup else case.steps
    assert abs(plan.start - start) <= (
        2 + (0.002 + 2 * blur) * case.steps if start < case.steps else case.every
    )
    assert plan.rho == pytest.approx(truth.rho, rel=0.03 + 5 * blur)
    return "planned"


@pytest.mark.parametrize("seed", range(60))
def test_a_rebuilt_schedule_agrees_with_every_row_and_plans_as_the_true_one_or_is_refused(tmp_path, seed):
    check(Case.draw(seed), tmp_path / "train.log")


@pytest.mark.parametrize("seed", range(12))
def test_an_extension_is_rebuilt_with_the_branch_step_and_plateau_of_its_last_stage(tmp_path, seed):
    rng = np.random.default_rng(seed)
    every, offset, form = rng.choice([5, 20, 50]), rng.integers(2), rng.choice([".17g", ".2e", ".6f"])
    ramp, level, shape = rng.choice([1, 300]), rng.uniform(0.3, 0.8), rng.choice(list(SHAPES)[:3])
    s = np.arange(10_001)
    true = 1e-3 * np.interp(s, [0, 300, 4000 - 1, 4000 - 1 + ramp], [0, 1, 1, level])
    true *= SHAPES[shape](((s - 8000) / 2000).clip(0), 0)
    rows = np.arange(every, 10_001, every)
    lines = [f"{n},{true[n - offset]:{form}},3\n" for n in rows]
    (tmp_path / "log.csv").write_text("step,lr,loss\n" + "".join(lines))
    curve = read_curve(tmp_path / "log.csv")
    assert np.quantile(abs(curve.lrs - true[:-1]), 0.99) < 3e-6
    plan = extend(planned_schedule(curve)[0], 20_000, method="same")
    assert (plan.start, plan.rho) == (pytest.approx(8000, abs=20), pytest.approx(level, abs=2e-3))

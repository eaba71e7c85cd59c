import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrplan.scheduler import (
    Schedule,
    ScheduleError,
    bound,
    constant,
    cosine,
    inv_sqrt,
    linear,
    transfer_lr,
    wsd,
)
from lrplan.scheduler.theory import constant_bound, linear_bound, wsd_theorem


def printed(eta, norms, distance=1.0):
    """T1 and T2 as Schaipp et al. print them."""
    eta, norms = eta[eta > 0], norms[eta > 0]
    rest = np.cumsum(eta[::-1])[::-1]
    noise = np.cumsum((eta**2 * norms**2)[::-1])[::-1]
    t2 = noise[0] / (2 * rest[0]) + np.sum(eta[:-1] / (rest[1:] * rest[:-1]) * noise[:-1]) / 2
    return distance**2 / (2 * rest[0]), t2


@st.composite
def runs(draw):
    """Factors that jump over many orders of magnitude, with zeros among them, and gradient norms."""
    stretches = st.tuples(st.just(0.0) | st.floats(-9, 1).map(lambda x: 10**x), st.integers(1, 90))
    levels, lengths = zip(*draw(st.lists(stretches, min_size=1, max_size=8)), strict=True)
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    eta = np.append(1.0, np.repeat(levels, lengths))
    eta *= np.exp(draw(st.sampled_from([0, 0.3, 3])) * rng.normal(size=eta.size))
    return eta, np.exp(rng.normal(size=eta.size))


@pytest.mark.parametrize(
    ("s", "best_lr", "best_value"),
    [
        (constant(4000), 0.318285, 3.141837),
        (wsd(4000), 0.513446, 2.163727),
        (wsd(4000, shape="1-sqrt"), 0.541963, 2.128700),
        (linear(4000), 0.998830, 2.001841),
        (wsd(4000, cooldown=1, shape="1-sqrt"), 1.487883, 2.015527),
        (cosine(4000), 0.970202, 2.060910),
        (inv_sqrt(4000), 11.616158, 2.753932),
    ],
)
def test_the_best_rate_and_its_bound_have_their_reference_values(s, best_lr, best_value):
    b = bound(s)
    assert (round(b.best_lr * 4000**0.5, 6), round(b.best_value * 4000**0.5, 6)) == (best_lr, best_value)
    assert b.at(b.best_lr) == pytest.approx(b.best_value, rel=1e-14)


@given(runs(), st.floats(0.1, 10))
def test_the_bound_and_its_whole_curve_agree_with_the_printed_formula(run, distance):
    eta, norms = run
    b = bound(Schedule.from_factors(eta), distance, norms)
    t1, t2 = np.transpose([printed(eta[:t], norms[:t], distance) for t in range(1, eta.size + 1)])
    np.testing.assert_allclose([b.t1, b.t2], [t1[-1], t2[-1]], rtol=1e-9)
    np.testing.assert_allclose(b.curve_terms(), [t1, t2], rtol=1e-9)
    np.testing.assert_allclose(b.curve(0.3), t1 / 0.3 + 0.3 * t2, rtol=1e-9)


@pytest.mark.parametrize(
    "s",
    [
        wsd(50_000, 300),
        cosine(50_001, 300),
        wsd(50_000, 0, 1, "exponential", 1e-12),
        Schedule.from_factors(np.repeat([1, 1e-8, 0, 1, 1e-3, 0], 9001)),
    ],
)
def test_long_runs_agree_with_the_printed_formula(s):
    eta, ones, b = s.factors(), np.ones(s.steps), bound(s)
    steps = np.array([*range(1, s.steps, 997), *range(s.steps - 20, s.steps + 1)])
    expected = np.transpose([printed(eta[:t], ones[:t]) for t in steps])
    np.testing.assert_allclose(np.array(b.curve_terms())[:, steps - 1], expected, rtol=1e-9)
    np.testing.assert_allclose([b.t1, b.t2], expected[:, -1], rtol=1e-11)


def test_the_curve_is_infinite_until_a_step_moves():
    assert bound(Schedule.from_factors([0, 0, 1, 0])).curve(1).tolist() == [math.inf, math.inf, 1, 1]


@given(runs())
def test_the_best_iterate_has_its_own_formula_and_is_never_above_the_last(run):
    eta, norms = run
    s = Schedule.from_factors(eta)
    best = bound(s, 2.0, norms, iterate="best")
    expected = (4 + 0.3**2 * np.cumsum(eta**2 * norms**2)) / (2 * 0.3 * np.cumsum(eta))
    np.testing.assert_allclose(best.curve(0.3), expected, rtol=1e-12)
    assert best.at(0.3) == pytest.approx(expected[-1], rel=1e-12)
    assert best.at(0.3) <= bound(s, 2.0, norms).at(0.3) * (1 + 1e-12)


@pytest.mark.parametrize("steps", [1, 2, 17, 4000, 100_000])
def test_the_closed_forms_are_exact(steps):
    assert constant_bound(steps) == pytest.approx(bound(constant(steps)).best_value, rel=1e-12)
    assert linear_bound(steps) == pytest.approx(bound(linear(steps)).best_value, rel=1e-12)


def test_the_papers_estimate_for_linear_decay_is_above_the_exact_value():
    harmonic = sum(1 / k for k in range(1, 4000))
    assert 2 < linear_bound(4000) * 4000**0.5 < 2 + (harmonic - 2 / 3) / 4001


def test_the_wsd_theorem_is_loose_by_the_known_amount():
    assert round(wsd_theorem(10**5, 20_000) * 10**2.5, 3) == 2.666
    assert round(bound(wsd(10**5)).best_value * 10**2.5, 3) == 2.160


@given(st.integers(20, 5000), st.floats(0.1, 0.9))
def test_the_wsd_theorem_is_above_the_exact_value(steps, fraction):
    assert wsd_theorem(steps, round(fraction * steps)) > bound(wsd(steps, 0, fraction)).best_value


@pytest.mark.parametrize("s", [wsd(300), cosine(300), constant(300)])
@pytest.mark.parametrize("scale", [0.3, 1, 10])
def test_the_bound_holds_for_entropic_mirror_descent_on_a_simplex(s, scale):
    # Entropy is 1-strongly convex in the 1-norm: D²/2 becomes KL(x*, x_1), and G the gradient's ∞-norm.
    rng = np.random.default_rng(0)
    matrix, solution = rng.choice([-1.0, 1.0], (40, 20)), rng.dirichlet(np.full(20, 0.3))
    x = np.full(20, 1 / 20)
    b = bound(s, distance=math.sqrt(2 * np.sum(solution * np.log(solution / x))), grad_norms=1.0)
    lr, losses = scale * b.best_lr, []
    for factor in s.factors():
        residual = matrix @ (x - solution)
        worst = np.abs(residual).argmax()
        losses.append(abs(residual[worst]))
        x = x * np.exp(-lr * factor * np.sign(residual[worst]) * matrix[worst])
        x /= x.sum()
    share = np.array(losses) / b.curve(lr)
    assert 0.1 < share.max() <= 1  # it holds, and is not idle


def test_the_transfer_to_linear_decay_has_its_reference_values():
    assert round(math.log(transfer_lr(1, wsd(4000), linear(4000))), 5) == 0.66544
    assert round(transfer_lr(1, source=wsd(50_000, 300), target=linear(50_000, 300)), 5) == 1.93755


@pytest.mark.parametrize("exponent", [0.5, 0.25, 0])
def test_the_horizon_exponent_is_the_power_by_which_the_rate_falls(exponent):
    assert transfer_lr(1, linear(10**4), linear(16 * 10**4), exponent) == pytest.approx(
        16**-exponent, rel=1e-3
    )


SCHEDULES = st.builds(
    lambda family, steps: family(steps, 5),
    st.sampled_from([wsd, cosine, linear, constant, inv_sqrt]),
    st.integers(10, 5000),
)


@given(SCHEDULES, SCHEDULES, st.floats(0, 0.5))
def test_a_transfer_there_and_back_or_to_itself_gives_the_input(a, b, exponent):
    assert transfer_lr(transfer_lr(3e-4, a, b, exponent), b, a, exponent) == pytest.approx(3e-4, rel=1e-12)
    assert transfer_lr(3e-4, a, a, exponent) == 3e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bound(wsd(10), grad_norms=np.ones(9)), "length 9.*10"),
        (lambda: bound(wsd(10), grad_norms=[1.0]), "length 1.*10"),
        (lambda: bound(wsd(2), grad_norms=[1, math.nan]), "NaN at step 1"),
        (lambda: bound(wsd(2), grad_norms=[0, 0]), "grad_norms are zero"),
        (lambda: bound(wsd(2), grad_norms=-1), "grad_norms is -1"),
        (lambda: bound(wsd(2), distance=0), "distance is 0"),
        (lambda: bound(wsd(2), iterate="mean"), "'mean'"),
        (lambda: bound(Schedule.from_factors([1e200, 1e200])), "no finite value"),
        (lambda: bound(lambda step: 1.0), "from_factors"),
        (lambda: bound(wsd(2)).at(0), "lr is 0"),
        (lambda: bound(wsd(2)).curve(math.inf), "lr is inf"),
        (lambda: transfer_lr(math.nan, wsd(9), wsd(9)), "lr is nan"),
        (lambda: transfer_lr(1e-3, wsd(9), wsd(9), 25), "horizon_exponent is 25"),
        (lambda: wsd_theorem(10, 11), "more than steps"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, message):
    with pytest.raises(ScheduleError, match=message):
        call()

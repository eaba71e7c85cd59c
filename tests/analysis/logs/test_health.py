import numpy as np
import pytest
from scipy.signal import lfilter

from lrplan.analysis import LossCurve, read_curve, read_curves
from lrplan.analysis.forecast.clean import clean
from lrplan.analysis.logs.health import health_of
from lrplan.scheduler import wsd

TURNS_UP = [2.4, 2.0, 1.87, 1.8, 1.78, 1.77, 1.775, 1.785, 1.79, 1.795]


def run(losses, lrs=None, **fields):
    return LossCurve(lrs or [1e-3] * len(losses), range(1, len(losses) + 1), losses, **fields)


def test_one_lucky_batch_does_not_make_a_run_diverged_but_a_lasting_rise_does():
    assert health_of(run([3.0] * 50 + [2.0] + [3.0] * 50)).kind == "healthy"
    assert health_of(run([3.0] * 90 + [4.0] * 10)).kind == "diverged"


@pytest.mark.parametrize(
    ("losses", "kind", "step"),
    [
        ([5, 4, 9, 3.5, 3.2], "healthy", None),
        ([5, 4, 3, 3.9], "spiked", 3),
        ([5, 3, 3, 3.3, 3.2, 3.1], "spiked", 3),
        ([5, 3, 3, 6, 7], "diverged", 3),
        ([5, 4, np.nan], "diverged", 2),
        ([5, 3, 3, 9, 9, np.nan], "diverged", 3),
        ([6, 5, 5, 40, 671, 90, 8, 5.6, 5.4, 5.3], "diverged", 3),
        ([6, 5, 5, 40, 671, 90, 8, 5.6, 5.0, 4.9], "diverged", 3),
        ([6, 5, 5, 40, 671, 5, 4.5, 4.2, 4.1, 4.0], "healthy", None),
        (TURNS_UP, "overfitting", 6),
    ],
)
def test_the_verdict_names_the_last_good_step(losses, kind, step):
    health = health_of(run(losses))
    assert (health.kind, health.step) == (kind, step)


def test_a_rise_that_follows_a_higher_learning_rate_is_healthy():
    assert health_of(run(TURNS_UP, lrs=[1e-4] * 6 + [1e-3] * 4)).kind == "healthy"


@pytest.mark.parametrize(("slope", "kind"), [(-0.1, "overfitting"), (0.1, "diverged")])
def test_the_training_loss_tells_overfitting_from_divergence(tmp_path, slope, kind):
    rows = [f"{100 * n},1e-3,{2 + slope * n},{2 + 0.1 * n}\n" for n in range(1, 11)]
    (tmp_path / "log.csv").write_text("".join(["step,lr,train_loss,val_loss\n", *rows]))
    health = health_of(read_curve(tmp_path / "log.csv", warmup=0))
    assert (health.kind, health.severe) == (kind, True)
    assert "was 2.1000 at step 100 and ends near 3.0000" in health.reason


@pytest.mark.parametrize(("column", "noise"), [("val_loss", 0.02), ("train_loss", 0.3)])
@pytest.mark.parametrize("count", [50, 1000])
def test_noise_on_a_flat_curve_is_seldom_an_alarm(column, noise, count):
    rng = np.random.default_rng(0)
    kinds = [health_of(run(rng.normal(3, noise, count), column=column)).kind for _ in range(100)]
    assert kinds.count("healthy") >= 95


STEPS = np.arange(5, 5001, 5)


def noisy_log(tmp_path, more=0.0, noise=0.02, seed=0, column="train_loss"):
    losses = 2.5 + 8 / STEPS**0.5 + more + np.random.default_rng(seed).normal(0, noise, len(STEPS))
    table = np.column_stack([STEPS, np.full(len(STEPS), 1e-3), losses])
    np.savetxt(tmp_path / "log.csv", table, "%.8g", ",", header=f"step,lr,{column}", comments="")
    return tmp_path / "log.csv"


@pytest.mark.parametrize(("start", "rise"), [(3750, 0.06), (2500, 0.2)])
def test_a_slow_rise_is_named_and_gets_no_forecast(cli, tmp_path, start, rise):
    log = noisy_log(tmp_path, rise * (STEPS - start).clip(0) / (5000 - start), noise=0.01)
    health = health_of(read_curve(log, warmup=0))
    assert health.kind == "degrading" and abs(health.step - start) < 400
    result = cli("forecast", log, "--to-steps", 9000, "--warmup", 0)
    assert (result.code, result.out) == (2, "") and f"step {health.step:,}" in " ".join(result.err.split())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("start", "rise", "adapts"), [(3000, 0.6, 0), (1820, 0.2, 0), (2515, 0.4, 0.15)])
def test_a_shift_up_is_named_and_what_follows_is_fitted(tmp_path, start, rise, adapts, seed):
    more = (start < STEPS) * (rise + adapts * np.exp(-(STEPS - start).clip(0) / 200))
    curve = read_curve(noisy_log(tmp_path, more, seed=seed), warmup=0)
    assert health_of(curve).kind == "healthy" and f"shifts after step {start:,} (loss up" in " ".join(
        curve.notes
    )
    assert clean([curve]).first_step == start + 5


@pytest.mark.parametrize("start", range(3000, 3050, 5))
def test_a_shift_down_is_named_once_wherever_it_lies_in_a_block(tmp_path, start):
    curve = read_curve(noisy_log(tmp_path, -0.3 * (start < STEPS)), warmup=0)
    assert [change.step for change in curve.changes] == [start] and health_of(curve).kind == "healthy"


@pytest.mark.parametrize(
    ("more", "kind"),
    [
        (4 + 0 * STEPS, "diverged"),
        (0.6 + 5 * np.exp(-np.abs(STEPS - 3000) / 100), "diverged"),
        (0.6 + 6 * (STEPS < 3015), "diverged"),
        (0.4 + (STEPS - 3000) / 4000, "diverged"),
        (0.8 * np.exp(-np.abs(STEPS - 3000) / 100), "healthy"),
    ],
    ids=["to the level of a guess", "half recovered", "half recovered at once", "rising on", "a spike"],
)
def test_a_blow_up_is_no_shift(tmp_path, more, kind):
    curve = read_curve(noisy_log(tmp_path, (STEPS > 3000) * more), warmup=0)
    assert (curve.changes, health_of(curve).kind) == ((), kind)


@pytest.mark.parametrize("weights", [[1 / 50] * 50, 0.02 * 0.98 ** np.arange(400)], ids=["window", "decay"])
@pytest.mark.parametrize("seed", range(3))
def test_a_smoothed_loss_has_no_spikes(weights, seed):
    steps = np.arange(1, 4001)
    noise = lfilter(weights, 1, np.random.default_rng(seed).normal(0, 0.2, 4000))
    curve = run(2.5 + 8 / (steps + 10) ** 0.5 + noise, column="loss")
    assert health_of(curve).kind == "healthy" and clean([curve]).notes == ()


@pytest.mark.parametrize(("first", "blamed"), [(0, False), (1, False), (50, True)])
def test_a_nan_before_any_update_is_not_blamed_on_the_learning_rate(cli, tmp_path, first, blamed):
    lines = (f"step {n}/1000 | loss nan | lr 1e-3\n" for n in range(first, 300))
    (tmp_path / "a.log").write_text("".join(lines))
    said = " ".join(cli("plan", tmp_path / "a.log", "--to-steps", 2000, "--warmup", 0).out.split())
    assert ("lower learning rate" in said, "check the data" in said) == (blamed, not blamed)
    assert "plans from step" not in said


def write_sweep(folder, last_factor=1.0):
    """Five runs whose best learning rate is 1e-3. The factor is on the last loss of that one."""
    schedule = wsd(1000, warmup=20)
    for lr in (2.5e-4, 5e-4, 1e-3, 2e-3, 4e-3):
        steps = np.arange(20, 1001, 20)
        lrs = lr * schedule.factors()[steps - 1]
        losses = 2 + 10 / steps**0.5 + 0.1 * lrs / lr + 0.05 * (1e-3 / lr + lr / 1e-3)
        losses[-1] *= last_factor if lr == 1e-3 else 1
        table = np.column_stack([steps, lrs, losses])
        np.savetxt(folder / f"lr{lr}.csv", table, "%.8g", ",", header="step,lr,val_loss", comments="")


def test_every_command_calls_a_high_last_loss_a_spike(cli, tmp_path):
    write_sweep(tmp_path, last_factor=1.3)
    reason = "its last loss is 3.1417, after 2.4299 at step 980"
    sweep = cli("fit-lr", tmp_path, "--json").json
    assert f"lr0.001 spiked: {reason}. It is left out." in sweep["notes"]
    assert [run["lr"] for run in sweep["fits"][0]["runs"]] == [2.5e-4, 5e-4, 2e-3, 4e-3]
    forecast = cli("forecast", tmp_path / "lr0.001.csv", "--to-steps", 2000, "--json")
    assert f"lr0.001 spiked: {reason}." in forecast.out
    assert cli("report", tmp_path / "lr0.001.csv", "--out", tmp_path / "page.html").code == 0
    assert f"<b>spiked</b>: {reason}" in (tmp_path / "page.html").read_text()


def test_the_real_runs_raise_no_false_alarm(public_logs):
    curves = read_curves(public_logs / "olmo-ladder", warmup=100)
    assert {health_of(curve).kind for curve in curves} == {"healthy"}


@pytest.mark.parametrize(
    "rows", ["20,8e-3,nan\n", "10,4e-3,\n20,8e-3,9.5\n30,8e-3,\n", "10,4e-3,\n20,8e-3,\n"]
)
def test_a_run_that_ended_before_its_second_loss_is_named_and_skipped(cli, tmp_path, rows):
    write_sweep(tmp_path)
    (tmp_path / "hot.csv").write_text("step,lr,val_loss\n" + rows)
    for logs in ([tmp_path], sorted(tmp_path.iterdir())):
        sweep = cli("fit-lr", *logs, "--json")
        assert len(sweep.json["fits"][0]["runs"]) == 5
        assert any("Skipped" in line and "'hot" in line for line in sweep.err.splitlines())
    report = cli("report", tmp_path, "--out", tmp_path / "page.html")
    assert report.code == 0 and "Skipped" in report.err and "'hot" in report.err
    assert cli("report", tmp_path / "hot.csv", "--out", tmp_path / "page.html").code == 2


def test_losses_near_the_largest_float_count_as_infinite(tmp_path):
    rows = [f"{step},1e-3,{5 - step / 10 if step < 12 else 1e308}" for step in range(1, 41)]
    (log := tmp_path / "log.csv").write_text("\n".join(["step,lr,loss", *rows]))
    curve = read_curve(log)
    assert np.isinf(curve.losses[-1])
    assert health_of(curve).kind == "diverged"

import numpy as np
import pytest

from lrplan.analysis import LossCurve, read_curve, read_curves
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
        ([5, 3, 3, 3.3, 3.2, 3.1], "spiked", 2),
        ([5, 3, 3, 6, 7], "diverged", 2),
        ([5, 4, np.nan], "diverged", 2),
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
    assert "was 2.100 at step 100 and ends near 3.000" in health.reason


@pytest.mark.parametrize(("column", "noise"), [("val_loss", 0.02), ("train_loss", 0.3)])
@pytest.mark.parametrize("count", [50, 1000])
def test_noise_on_a_flat_curve_is_seldom_an_alarm(column, noise, count):
    rng = np.random.default_rng(0)
    kinds = [health_of(run(rng.normal(3, noise, count), column=column)).kind for _ in range(100)]
    assert kinds.count("healthy") >= 95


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
    reason = "its last loss is 3.142, after 2.430 at step 980"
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

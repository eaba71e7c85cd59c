import subprocess
import sys
from unittest.mock import ANY

import numpy as np
import pytest
from made_up_logs import LR, write_log, write_run

from lrplan.analysis.wording import lr_text
from lrplan.scheduler import Schedule, constant, cosine, extend, linear, transfer_lr, wsd

SOURCE = ["transfer", "--steps", 50_000, "--warmup", 300, "--lr", 1e-3]


@pytest.mark.parametrize("change", [("--to-schedule", "linear"), ("--to-cooldown", 1)])
def test_linear_decay_wants_almost_twice_the_lr(cli, change):
    assert cli(*SOURCE, *change, "--json").json == {
        "lr": pytest.approx(1.93755e-3, abs=5e-9),
        "lr_range": ANY,
    }
    out = cli(*SOURCE, *change).out
    assert out.startswith("Best learning rate for the new schedule: 1.94e-3")
    assert "exponent" not in out


def test_the_same_schedule_keeps_its_rate(cli):
    assert cli(*SOURCE, "--to-cooldown", 0.2, "--json").json == {"lr": 1e-3, "lr_range": [1e-3, 1e-3]}


@pytest.mark.parametrize(
    ("change", "target"),
    [
        ("--to-cooldown 0.5", wsd(100, 5, 0.5, "1-sqrt", 0.1)),
        ("--to-schedule wsd --to-shape cosine", wsd(100, 5, 0.3, "cosine", 0.1)),
        ("--to-steps 400 --to-warmup 0 --to-final 0", wsd(400, 0, 0.3, "1-sqrt")),
        ("--to-schedule cosine", cosine(100, 5)),
    ],
)
def test_the_new_schedule_keeps_what_no_flag_changes(cli, change, target):
    words = (
        f"transfer --steps 100 --warmup 5 --cooldown 0.3 --shape 1-sqrt --final 0.1 --lr 1 {change} --json"
    )
    assert cli(*words.split()).json["lr"] == transfer_lr(1, wsd(100, 5, 0.3, "1-sqrt", 0.1), target)


def test_a_new_length_shows_the_lrs_for_three_exponents_and_why(cli):
    words = ["transfer", "--schedule", "linear", "--steps", 10_000, "--lr", 1e-3, "--to-steps", 160_000]
    result = cli(*words, "--horizon-exponent", 0.25, "--json").json
    assert result["lr"] == result["lr_by_exponent"]["0.25"]
    assert result["lr_by_exponent"] == pytest.approx({"0.5": 2.5e-4, "0.25": 5e-4, "0": 1e-3}, rel=1e-3)
    out = cli(*words).out
    assert all(lr_text(rate) in out for rate in result["lr_by_exponent"].values())
    assert "falls more slowly" in " ".join(out.split())
    assert max(map(len, out.splitlines())) <= 80


def test_either_side_can_be_a_saved_schedule(cli, tmp_path):
    file, saved = tmp_path / "s.json", cosine(300, 20, cycle=2)
    file.write_text(saved.to_json())
    there = cli("transfer", "--steps", 100, "--lr", 1, "--to-schedule", file, "--json")
    assert there.json["lr"] == transfer_lr(1, wsd(100), saved)
    back = cli("transfer", "--schedule", file, "--lr", 1, "--to-schedule", "linear", "--json")
    assert back.json["lr"] == transfer_lr(1, saved, linear(300, 20))
    assert "--to-schedule" in cli("transfer", "--schedule", file, "--lr", 1, "--to-steps", 9).err
    assert "Leave out --to-steps" in cli(*SOURCE, "--to-schedule", file, "--to-steps", 9).err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "--lr is missing"),
        ("--lr 1e-3 --to-cooldown 1", "--steps is missing"),
        ("--steps 100 --lr 1 --tokens-per-step 0", "--tokens-per-step is 0"),
        ("--steps 100 --lr 1 --weight-decay -1", "--weight-decay is -1"),
        ("--steps 100 --lr 1 --loss-column loss", "Give the logs"),
        ("--steps 100 --lr inf --to-cooldown 1", "--lr is inf"),
        ("--steps 100 --lr 1 --to-cooldown 20", "new schedule (the --to flags): cooldown is 20"),
        ("--steps 100 --lr 1 --schedule cosine --to-cooldown 0.2", "cosine schedule has no such setting"),
        ("--steps 100 --lr 1 --to-steps 200 --horizon-exponent 5", "horizon_exponent is 5"),
    ],
)
def test_a_mistake_exits_with_2_and_its_fix(cli, words, message):
    result = cli("transfer", *words.split())
    assert (result.code, result.out) == (2, "")
    assert message in result.err


def test_the_cycle_of_a_cosine_is_kept_or_changed(cli):
    source = [*SOURCE, "--schedule", "cosine", "--cycle", 2, "--json"]
    assert cli(*source, "--to-warmup", 300).json == {"lr": 1e-3, "lr_range": [1e-3, 1e-3]}
    expected = transfer_lr(1e-3, cosine(50_000, 300, cycle=2), cosine(50_000, 300))
    assert cli(*source, "--to-cycle", 1).json == {"lr": expected, "lr_range": ANY}


def test_the_page_leads_with_the_figure_and_the_range_and_says_when_they_disagree(cli):
    words = [*SOURCE, "--to-steps", 400_000]
    result, out = cli(*words, "--json").json, cli(*words).out
    low, high = result["lr_range"]
    assert out.splitlines()[1].endswith(f"{lr_text(low)} to {lr_text(high)}")
    assert result["lr"] < low < 1e-3 < high
    assert "prefer the range" in " ".join(out.split())
    assert "prefer" not in cli(*SOURCE, "--to-schedule", "linear").out


def test_a_small_batch_narrows_the_range(cli):
    words = [*SOURCE, "--to-steps", 200_000, "--json"]
    unknown, small = cli(*words).json, cli(*words, "--tokens-per-step", 50_000).json
    assert unknown["lr_range"][0] < small["lr_range"][0] < small["lr_range"][1] < unknown["lr_range"][1] / 1.5
    assert "lr_by_evidence" not in small


@pytest.mark.parametrize(
    ("source", "target"),
    [
        (wsd(4000, 100, 0.1, "1-sqrt"), wsd(8000, 100, 0.1, "1-sqrt")),
        (cosine(4000, 100, 0.1), cosine(8000, 100, 0.1)),
        (linear(4000, 100), linear(8000, 100)),
        (constant(4000, 100), constant(8000, 100)),
    ],
)
def test_a_log_or_a_run_gives_the_schedule_and_the_lr(cli, tmp_path, source, target):
    for given in (write_log(tmp_path / "log.csv", source), write_run(tmp_path / "run", source, [4000])):
        result = cli("transfer", given, "--to-steps", 8000, "--weight-decay", 0.1, "--json").json
        assert result["lr"] == pytest.approx(transfer_lr(LR, source, target), rel=2e-3)
        assert result["lr_range"][0] <= result["lr_by_evidence"] <= result["lr_range"][1]


def test_an_extended_run_transfers_from_the_schedule_that_was_tuned(cli, tmp_path):
    run = write_run(tmp_path / "run", extend(wsd(2000, 100), 4000).schedule, [4000])
    result = cli("transfer", run, "--to-schedule", "linear", "--json").json
    assert result["lr"] == transfer_lr(LR, wsd(2000, 100), linear(2000, 100))


def test_a_run_of_no_known_family_needs_the_new_one_named(cli, tmp_path):
    stairs = Schedule.from_factors(np.repeat([1, 0.5, 0.1], 1000))
    run = write_run(tmp_path / "run", stairs, [3000])
    assert "Name the new one with --to-schedule" in cli("transfer", run, "--to-steps", 6000).err
    result = cli("transfer", run, "--to-schedule", "wsd", "--json").json
    assert result["lr"] == transfer_lr(LR, stairs, wsd(3000))


def test_a_diverged_run_is_refused(cli, tmp_path):
    log = write_log(tmp_path / "log.csv", wsd(4000, 100))
    log.write_text(log.read_text().rsplit(",", 1)[0] + ",nan\n")
    result = cli("transfer", log, "--to-steps", 8000)
    assert (result.code, result.out) == (2, "")
    assert "Give a run with a tuned learning rate" in result.err


def test_a_sweep_over_lengths_gives_its_own_exponent(cli, tmp_path):
    noise = np.random.default_rng(0)
    for steps in (1000, 4000):
        best, schedule = 2.4e-3 * (steps / 1000) ** -0.5, wsd(steps, 20)
        for lr in (2.5e-4, 5e-4, 1e-3, 2e-3, 4e-3, 8e-3):
            floor = 2 + 0.05 * (best / lr + lr / best) + noise.normal(0, 5e-4)
            rows = [f"{n},{lr * schedule(n - 1)},{floor + 10 / n**0.5}\n" for n in range(10, steps + 1, 10)]
            (tmp_path / f"{steps}-{lr}.csv").write_text("step,lr,val_loss\n" + "".join(rows))
    words = ["transfer", *tmp_path.glob("*.csv"), "--to-steps", 16_000]
    result = cli(*words, "--json").json
    assert result["sweep_exponent"] == pytest.approx(0.5, abs=0.02)
    assert result["lr_range"] == pytest.approx([6e-4, 6e-4], rel=0.07)  # from the fit, not from the best run
    page = cli(*words)
    assert "Your sweep determines" in " ".join(page.out.split()) and "4000-0.001" in page.err
    one_length = cli("transfer", *tmp_path.glob("4000*.csv"), "--to-steps", 16_000, "--json").json
    assert one_length["sweep_exponent"] is None


def test_flags_alone_need_neither_scipy_nor_the_log_readers():
    program = (
        "import sys; from lrplan.cli import main\n"
        "assert main('transfer --steps 9 --lr 1 --to-steps 20'.split()) == 0\n"
        "assert not {'scipy', 'lrplan.analysis.logs'} & sys.modules.keys()"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

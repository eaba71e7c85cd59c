import pytest

from lrplan.scheduler import cosine, linear, transfer_lr, wsd

SOURCE = ["transfer", "--steps", 50_000, "--warmup", 300, "--lr", 1e-3]


@pytest.mark.parametrize("change", [("--to-schedule", "linear"), ("--to-cooldown", 1)])
def test_linear_decay_wants_almost_twice_the_lr(cli, change):
    assert cli(*SOURCE, *change, "--json").json == {"lr": pytest.approx(1.93755e-3, abs=5e-9)}
    out = cli(*SOURCE, *change).out
    assert out.startswith("Best learning rate for the new schedule: 1.9375e-03")
    assert "exponent" not in out


def test_the_same_schedule_keeps_its_rate(cli):
    assert cli(*SOURCE, "--to-cooldown", 0.2, "--json").json == {"lr": 1e-3}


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
    assert all(f"{rate:.4e}" in out for rate in result["lr_by_exponent"].values())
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
    assert cli(*source, "--to-warmup", 300).json == {"lr": 1e-3}
    expected = transfer_lr(1e-3, cosine(50_000, 300, cycle=2), cosine(50_000, 300))
    assert cli(*source, "--to-cycle", 1).json == {"lr": expected}

import pytest

from lrplan.cli.flags.logs import read_logs
from lrplan.cli.flags.schedule import ScheduleFlags
from lrplan.scheduler import transfer_lr, wsd

LRS = (2.5e-4, 5e-4, 1e-3, 2e-3, 4e-3)


def write_run(path, lr, best, cooldown=0.2, header="step,lr,val_loss", first=20):
    schedule = wsd(1000, warmup=100, cooldown=cooldown)
    final = 3 + 0.02 * (best / lr + lr / best)
    rows = [f"{n},{lr * schedule(n - 1)},{final + 1 - n / 1000}" for n in range(first, 1001, 20)]
    path.write_text("\n".join([header, *rows]) + "\n")
    return path


def write_sweep(folder, best, **options):
    for lr in LRS:
        write_run(folder / f"{lr}-{best}.csv", lr, best, **options)


def test_the_best_lr_of_each_cooldown_stands_beside_that_of_the_bound(cli, tmp_path):
    write_sweep(tmp_path, 8e-4)
    write_sweep(tmp_path, 1.5e-3, cooldown=1)
    short, linear = cli("fit-lr", tmp_path, "--json").json["fits"]
    assert (short["cooldown"], short["best_lr"], short["is_reference"]) == (0.2, pytest.approx(8e-4), True)
    assert (linear["cooldown"], linear["best_lr"], linear["edge"]) == (1, pytest.approx(1.5e-3), None)
    predicted = transfer_lr(8e-4, wsd(1000, warmup=100), wsd(1000, warmup=100, cooldown=1))
    assert linear["predicted_lr"] == pytest.approx(predicted)
    assert [run["lr"] for run in linear["runs"]] == list(LRS)

    page = cli("fit-lr", tmp_path)
    (line,) = (line for line in page.out.splitlines() if line.startswith("linear decay"))
    assert line.split()[2:] == [
        "5",
        "1.5e-3",
        "1.5e-3",
        "to",
        "1.5e-3",
        "3.0400",
        f"{predicted * 1e3:.3g}e-3",
    ]
    assert "10 logs: Took the loss from 'val_loss'" in page.err


def test_a_best_lr_at_the_edge_of_the_grid_comes_with_the_lr_to_try(cli, tmp_path):
    write_sweep(tmp_path, 1e-2)
    result = cli("fit-lr", tmp_path)
    assert result.code == 0
    text = " ".join(result.out.split())
    assert text.startswith("The best learning rate is 1e-2 (edge), for linear cooldown 0.2 over 1,000 steps.")
    assert "edge of the grid, whose highest value is 4e-3" in text and "Add a run at 8e-3" in text


def test_flags_name_the_columns_and_give_the_warmup(cli, tmp_path):
    write_sweep(tmp_path, 8e-4, header="t,eta,objective", first=200)
    names = ("--step-column", "t", "--lr-column", "eta", "--loss-column", "objective")
    refused = cli("fit-lr", tmp_path, *names)
    assert refused.code == 2 and "--warmup" in refused.err
    (fit,) = cli("fit-lr", tmp_path, *names, "--warmup", 100, "--json").json["fits"]
    assert fit["best_lr"] == pytest.approx(8e-4)


@pytest.mark.parametrize(
    ("header", "flags", "message"),
    [
        ("step,lr,val_loss", (), "No schedule has finished runs at the 3 learning rates"),
        ("step,lr,[red]x[/red]", (), "'[red]x[/red]'"),
        ("step,x,loss", (), "holds no learning rates"),
        ("step,x,loss", ("--steps", 1000), "also needs --lr and --warmup (0 for none)"),
    ],
)
def test_a_mistake_exits_with_2_and_its_cause(cli, tmp_path, header, flags, message):
    result = cli("fit-lr", write_run(tmp_path / "a.csv", 1e-3, 1e-3, header=header), *flags)
    assert (result.code, result.out) == (2, "")
    assert message in result.err and "Traceback" not in result.err


def test_no_log_at_all_is_a_mistake(cli):
    assert cli("fit-lr").code == 2


def test_schedule_flags_serve_the_log_without_lrs_and_leave_the_others_alone(tmp_path, capsys):
    bare = write_run(tmp_path / "a.csv", 1e-3, 1e-3, header="step,x,loss")
    other = write_run(tmp_path / "b.csv", 2e-3, 1e-3)
    first, second = read_logs([bare, other], None, ScheduleFlags(steps=1000, lr=1e-3, warmup=100))
    assert (first.schedule, first.base_lr) == (wsd(1000, warmup=100), 1e-3)
    assert (second.schedule, second.peak_lr) == (None, 2e-3)
    assert "a: The flags give the schedule" in capsys.readouterr().err


def test_a_fit_of_the_complete_splits_losses_does_not_claim_the_training_loss(cli, tmp_path):
    for lr in LRS:
        path = write_run(tmp_path / f"{lr}.csv", lr, 2e-3, header="step,lr,train_loss,val_loss,full_val_loss")
        *rows, last = path.read_text().splitlines()
        final = 3 + 0.02 * (8e-4 / lr + lr / 8e-4)
        path.write_text("".join([rows[0], "\n", *(f"{r},,\n" for r in rows[1:]), f"{last},3,{final}\n"]))
    result = cli("fit-lr", tmp_path, "--json")
    assert result.json["fits"][0]["best_lr"] == pytest.approx(8e-4)
    assert "Took the final loss on the full validation split" in result.err
    assert "train" not in result.err


def test_a_lopsided_sweep_gets_advice_near_its_best_run_and_says_which_runs_count(cli, tmp_path):
    schedule = wsd(1000, warmup=100)
    for lr, final in zip(LRS, [4.050, 3.970, 4.176, 4.485, 4.738], strict=True):
        rows = [f"{n},{lr * schedule(n - 1)},{final + 1 - n / 1000}\n" for n in range(20, 1001, 20)]
        (tmp_path / f"{lr}.csv").write_text("".join(["step,lr,val_loss\n", *rows]))
    (fit,) = cli("fit-lr", tmp_path, "--json").json["fits"]
    assert 4e-4 < fit["best_lr"] < 5e-4 and (fit["edge"], fit["fit_range"]) == (None, [2.5e-4, 1e-3])
    assert "only the runs near the minimum" in cli("fit-lr", tmp_path).out

"""Logs that look like one plain curve and are not. The training loss is 2.5 + 8 / sqrt(step + 1)."""

import gzip
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from made_up_logs import write_run

from lrplan.analysis import LogError, read_curve, read_curves
from lrplan.analysis.forecast.clean import clean
from lrplan.analysis.logs.formats import text
from lrplan.analysis.logs.grad_norms import read_grad_norms
from lrplan.analysis.logs.health import health_of
from lrplan.analysis.logs.schedule_fit.planned import planned_schedule
from lrplan.scheduler import linear, wsd

LRS = 1e-3 * wsd(2000, warmup=100).factors()
STEPS = range(10, 2001, 10)


def loss(step, more=0.0):
    return round(2.5 + 8 / (step + 1) ** 0.5 + more, 4)


def row(step, **more):
    return {"step": step, "lr": float(LRS[step - 1]), "loss": loss(step)} | more


def as_text(rows, kind):
    rows = [{key: value for key, value in row.items() if value is not None} for row in rows]
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = {
        "csv": [",".join(names), *(",".join(str(row.get(name, "")) for name in names) for row in rows)],
        "jsonl": map(json.dumps, rows),
        "log": (" | ".join(f"{key}: {value}" for key, value in row.items()) for row in rows),
    }
    return "".join(f"{line}\n" for line in lines[kind])


@pytest.fixture(params=["csv", "jsonl", "log"])
def save(tmp_path, request):
    def write(rows):
        path = tmp_path / f"run.{request.param}"
        path.write_text(as_text(rows, request.param))
        return path

    return write


def notes(curve):
    return " ".join(curve.notes)


def test_a_row_for_each_data_set_is_refused_until_one_is_chosen(save):
    sets = {"web": 0.05, "code": -1.2}
    path = save(
        {"step": n, "corpus": name, "lr": row(n)["lr"], "val_loss": loss(n, more)}
        for n in STEPS
        for name, more in sets.items()
    )
    with pytest.raises(
        LogError, match=r"2 series under 'val_loss'.*'web', 'code'.*'web - val_loss'"
    ) as error:
        read_curves(path)
    assert "'corpus'" in str(error.value) or path.suffix == ".log"
    for name, last in (("web", 2.7288), ("code", 1.4788)):
        curve = read_curve(path, loss=f"{name} - val_loss")
        assert (len(curve.steps), curve.losses[-1]) == (200, last) and "restart" not in notes(curve)


def test_runs_that_stand_one_after_another_are_told_apart_by_any_column(tmp_path):
    (tmp_path / "a.csv").write_text(
        as_text([row(n, loss=loss(n, s / 99), seed=s) for s in (1, 2) for n in STEPS], "csv")
    )
    with pytest.raises(LogError, match="one for each 'seed'"):
        read_curve(tmp_path / "a.csv")
    assert read_curve(tmp_path / "a.csv", loss="1 - loss").losses[-1] == loss(2000, 1 / 99)


def test_a_series_can_be_chosen_within_a_run(tmp_path):
    rows = [
        row(n, run=r, size=s, loss=loss(n, s + (r == "b") / 2)) for r in "ab" for s in (0, 1) for n in STEPS
    ]
    (tmp_path / "a.csv").write_text(as_text(rows, "csv"))
    with pytest.raises(LogError, match="such as 'b - 0 - loss'"):
        read_curve(tmp_path / "a.csv", loss="b - loss")
    assert read_curve(tmp_path / "a.csv", loss="b - 1 - loss").losses[-1] == loss(2000, 1.5)


def test_the_jobs_of_a_restarted_run_are_no_series(save):
    curve = read_curve(
        save([*(row(n, host="ab") for n in STEPS[:150]), *(row(n, host="cd") for n in STEPS[40:])])
    )
    assert curve.steps.tolist() == list(STEPS)


def test_two_series_with_nothing_to_tell_them_apart_are_refused_but_noise_is_not(save):
    with pytest.raises(
        LogError, match=r"several series under 'loss', such as 2\.679 and 2\.779 at step 2,000"
    ):
        read_curve(save(row(n, loss=loss(n, more)) for n in STEPS for more in (0, 0.1)))
    rng = np.random.default_rng(0)
    curve = read_curve(save(row(n, rank=r, loss=loss(n, rng.normal(0, 0.1))) for n in STEPS for r in (0, 1)))
    assert len(curve.steps) == 200 and "restart" not in notes(curve)


def test_a_later_stage_that_might_be_the_run_is_asked_about(save):
    rows = [{"step": n, "loss": loss(n, more)} for more in (0, -2.4) for n in STEPS]
    rows[200:] = [each | {"loss": round(each["loss"] / 3, 4)} for each in rows[200:]]
    path = save(rows)
    with pytest.raises(LogError, match=r"2 stages \(1: steps 10 to 2,000.*--stage"):
        read_curve(path)
    assert [read_curve(path, lrs=LRS, stage=n).losses[-1] for n in (1, 2)] == [2.6788, 0.0929]


def test_a_new_start_does_not_replace_a_finished_run_but_replaces_an_unfinished_one(tmp_path):
    lines = [f"step {n}/2000 loss {loss(n)} lr {LRS[n - 1]}\n" for n in STEPS]
    (tmp_path / "a.log").write_text("".join(lines + lines[:30]))
    with pytest.raises(LogError, match="2 stages"):
        read_curve(tmp_path / "a.log")
    (tmp_path / "a.log").write_text("".join(lines[:30] + lines))
    assert read_curve(tmp_path / "a.log").steps.tolist() == list(STEPS)


def test_rows_with_only_a_count_of_micro_batches_land_on_their_updates(save):
    rows = [each for n in STEPS for each in (row(n, iter=4 * n), {"iter": 4 * n, "val_loss": loss(n, 0.05)})]
    curve = read_curve(save(rows))
    assert (curve.column, curve.steps.tolist()) == ("val_loss", list(STEPS))


def test_a_step_that_runs_faster_than_another_counter_is_asked_about(save):
    path = save(row(n, iteration=n) | {"step": 4 * n} for n in STEPS)
    with pytest.raises(LogError, match=r"two counters: 'step' is 4 times 'iteration'.*--step-column"):
        read_curve(path)
    assert read_curve(path, step="iteration").steps[-1] == 2000
    assert read_curve(save(row(n, optimizer_step=n) | {"step": 4 * n} for n in STEPS)).steps[-1] == 2000


@pytest.mark.parametrize("before", [None, 0.0, float("inf"), 1e9])
def test_a_validation_loss_that_is_carried_forward_counts_once(save, before):
    curve = read_curve(save(row(n, val_loss=loss(n - n % 200, 0.05) if n >= 200 else before) for n in STEPS))
    assert (curve.steps.tolist(), curve.losses[-1]) == (list(range(200, 2001, 200)), 2.7288)


def test_zeros_between_evaluations_are_gaps_and_a_rounded_plateau_is_none(save):
    assert len(read_curve(save(row(n, val_loss=0.0 if n % 200 else loss(n)) for n in STEPS)).steps) == 10
    assert len(read_curve(save(row(n, val_loss=round(loss(n + 900), 2)) for n in STEPS)).steps) == 200


@pytest.mark.parametrize("failed", [{"loss": None}, {"loss": 0.0}, {"loss": float("nan"), "grad_norm": 0.3}])
@pytest.mark.parametrize("validated", [False, True])
def test_a_run_whose_loss_vanishes_has_failed(save, failed, validated):
    good = [
        row(n, grad_norm=0.3, val_loss=loss(n) if validated and n % 100 == 0 else None) for n in STEPS[:120]
    ]
    health = health_of(
        read_curve(save(good + [row(n, grad_norm=float("nan")) | failed for n in STEPS[120:]]))
    )
    assert (health.kind, health.step, health.severe) == ("diverged", 1200, True)
    assert "failed at step 1,210" in health.reason


@pytest.mark.parametrize("column", ["global batch size", "tokens"])
def test_a_forecast_and_the_pace_rest_on_the_last_batch_size(save, column):
    def done(n):
        return 64 * min(n, 1000) + 512 * max(n - 1000, 0)

    size = {n: done(n) if column == "tokens" else done(n) - done(n - 1) for n in STEPS}
    rows = [row(n, loss=loss(n, -0.09 * (n > 1000))) | {column: size[n]} for n in STEPS]
    curve = read_curve(save(rows))
    assert "1,000 (batch size from 64 to 512" in notes(curve) and "only on the losses since" in notes(curve)
    assert clean([curve]).first_step == 1010
    assert curve.tokens_per_step == (512 if column == "tokens" else None)


def test_the_hours_are_those_of_the_last_batch_size(tmp_path):
    (tmp_path / "a.log").write_text(
        "".join(
            f"iteration {n}/2000 | elapsed time per iteration (ms): {4 * size} | "
            f"learning rate: {LRS[n - 1]} | global batch size: {size} | lm loss: {loss(n)} |\n"
            for n in STEPS
            for size in [64 if n <= 1500 else 512]
        )
    )
    assert read_curve(tmp_path / "a.log").seconds_per_step == 2.048


def test_a_batch_size_that_shows_only_in_megatrons_consumed_samples_is_noticed(tmp_path):
    (tmp_path / "a.log").write_text(
        "".join(
            f" iteration {n:8d}/    2000 | consumed samples: {64 * n + 448 * max(n - 1000, 0):12d} | "
            f"learning rate: {LRS[n - 1]:.6E} | lm loss: {loss(n):.6E} |\n"
            for n in STEPS
        )
    )
    curve = read_curve(tmp_path / "a.log")
    assert "after step 1,000 (batch size from 64 to 512)" in notes(curve)
    assert (curve.fit_after, curve.tokens_per_step) == (1000, None)


def test_a_jump_that_no_loss_makes_is_named_and_a_spike_or_a_lower_lr_is_none(save):
    curve = read_curve(save(row(n, loss=loss(n, -0.6 * (n > 900))) for n in STEPS))
    assert "shifts after step 900 (loss down by 22%)" in notes(curve) and clean([curve]).first_step == 910
    spike = [row(n, loss=loss(n, 2 * (800 < n <= 900))) for n in STEPS]
    lower = [
        row(n, loss=loss(n, -0.6 * (n > 900)), lr=min(n / 1e5, 1e-3 if n <= 900 else 1e-4)) for n in STEPS
    ]
    assert [read_curve(save(rows)).fit_after for rows in (spike, lower)] == [0, 0]


def test_a_burst_in_a_short_run_is_no_change_of_data(save):
    curve = read_curve(save(row(n, loss=loss(n, -0.8 * (n > 120))) for n in range(10, 201, 10)))
    assert "shifts" not in notes(curve) and curve.fit_after == 0


def test_the_real_runs_have_no_jump_and_no_repeats(public_logs):
    paths = [public_logs / name for name in ("formats/trainer-state", "olmo-ladder", "short-124m")]
    assert {curve.changes for curve in read_curves(paths, warmup=0)} == {()}


def stairs(drop, epochs, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.01, 2001)
    return [
        row(n, loss=loss(n, noise[n] - drop * ((n - 1) // 600)), epoch=round(n / 600, 2) if epochs else None)
        for n in STEPS
    ]


@pytest.mark.parametrize("epochs", [True, False])
def test_a_training_loss_that_drops_with_each_epoch_asks_for_a_validation_loss(save, cli, epochs):
    path = save(stairs(0.2, epochs))
    assert health_of(read_curve(path)).kind == "overfitting"
    result = cli("forecast", path, "--to-steps", 4000)
    said = " ".join((result.out + result.err).split())
    assert "repeats, after step 600" in said and "Log a validation loss" in said
    assert "still falling" not in result.out
    assert not any(read_curve(save(stairs(0, epochs, seed))).changes for seed in range(3))


def test_a_small_fall_counts_only_once_the_data_repeats(save):
    assert not read_curve(save(stairs(0.1, epochs=False))).changes
    assert health_of(read_curve(save(stairs(0.1, epochs=True)))).kind == "overfitting"


def test_a_step_that_starts_again_in_hundreds_of_epochs_is_refused(save):
    with pytest.raises(LogError, match=r"starts again.*--step-column"):
        read_curve(save(row(n % 5 + 1, loss=loss(n)) for n in range(1500)))


@pytest.mark.parametrize("command", ["plan", "forecast", "report"])
def test_each_command_says_in_two_lines_what_it_understood(tmp_path, cli, command):
    (tmp_path / "run.csv").write_text(as_text(map(row, STEPS), "csv"))
    out = ("--out", tmp_path / "page.html") if command == "report" else ("--verbose",) * (command == "plan")
    first, second = cli(command, tmp_path / "run.csv", "--to-steps", 4000, *out).err.splitlines()
    assert first.startswith("run: 200 losses from step 10 to 2,000, the last 2.6788.")
    assert "warmup to 1e-3 at step 100; held at 1e-3 until step 1,600; linear decay" in second


def test_the_flag_that_a_refusal_suggests_works(tmp_path, cli):
    rows = [
        {"step": n, "what": name, "value": loss(n, more)}
        for n in STEPS
        for name, more in (("a", 0), ("b", 1))
    ]
    (tmp_path / "run.csv").write_text(as_text(rows, "csv"))
    words = ("plan", tmp_path / "run.csv", "--to-steps", 4000, "--steps", 2000, "--lr", 1e-3, "--warmup", 100)
    (suggested,) = shlex.split(cli(*words).err.partition("such as")[2].strip(". \n"))
    assert "the last 2.6788" in cli(*words, "--loss-column", suggested, "--verbose").err


@pytest.mark.parametrize("kind", ["csv", "jsonl", "log"])
def test_a_compressed_log_is_read_like_the_plain_one(tmp_path, kind):
    path = tmp_path / f"run.{kind}.gz"
    path.write_bytes(gzip.compress(as_text(map(row, STEPS), kind).encode("utf-16")))
    curve = read_curve(tmp_path)
    assert (curve.name, curve.losses.tolist()) == ("run", [loss(n) for n in STEPS])
    with pytest.raises(LogError, match=r"more than 0 MiB, the limit"):
        text.check_size(path, limit=path.stat().st_size)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(LogError, match="damaged or cut off"):
        read_curve(path)


@pytest.mark.parametrize("ending", ["},", ",}", ", },"])
def test_a_trailing_comma_loses_no_row_of_json_lines(tmp_path, ending):
    for count in (1, -1):
        (tmp_path / "a.jsonl").write_text(as_text(map(row, STEPS), "jsonl").replace("}", ending, count))
        assert read_curve(tmp_path / "a.jsonl").steps.tolist() == list(STEPS)


def test_a_line_that_is_not_json_is_named_and_rows_in_a_list_are_one_document(tmp_path):
    lines = as_text(map(row, STEPS), "jsonl")
    (tmp_path / "a.jsonl").write_text(lines.replace('{"step": 20,', '{"step" 20,'))
    assert "1 cut off or invalid line, from line 2" in notes(read_curve(tmp_path / "a.jsonl"))
    for opening, closing in (('{"rows": [\n', "]}"), ("[", "]"), ("[\n", "]")):
        (tmp_path / "a.json").write_text(opening + lines.replace("}\n", "},\n", 199) + closing)
        curve = read_curve(tmp_path / "a.json")
        assert curve.steps.tolist() == list(STEPS) and "invalid" not in notes(curve)


def test_a_branch_is_joined_to_a_parent_whose_last_evaluation_lies_before_it(tmp_path):
    for name, steps, config in (
        ("trunk", STEPS[:150], {}),
        ("branch", STEPS[150:], {"resume_from": "trunk/ckpts/1500"}),
    ):
        history = [row(n) | ({"val_loss": loss(n)} if n % 80 == 0 else {}) for n in steps]
        run = {"name": name, "config": config, "history": history}
        (tmp_path / f"{name}.json").write_text(json.dumps(run))
    branch, _ = read_curves(tmp_path)
    assert branch.steps.tolist() == list(range(80, 2001, 80))
    np.testing.assert_allclose(branch.lrs, LRS)


def test_a_column_keeps_its_name_in_the_code_page_of_windows(tmp_path):
    table = as_text(map(row, STEPS), "csv").replace("loss", "pérdida")
    (tmp_path / "a.csv").write_text(table, "cp1252")
    assert read_curve(tmp_path / "a.csv", loss="pérdida").losses.tolist() == [loss(n) for n in STEPS]


def test_a_mistyped_path_is_said_not_to_exist_before_any_request(tmp_path, cli, monkeypatch, caplog):
    said = []

    def fetch(path, options):
        said.append((path, caplog.text))
        caplog.clear()
        raise LogError("not found")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("lrplan.analysis.logs.sources.read_wandb", fetch)
    Path("mine").mkdir()
    for path in ("out/sweep/run1", "runs/a/b", "logs_2/a/b", "mine/a/b"):
        assert f"{path} does not exist" in cli("forecast", path).err
    assert not said
    cli("forecast", "team/llm/abc123")
    cli("plan", "--steps", 100, "--to-steps", 200, "--grad-norms", "team/llm/abc123")
    with pytest.raises(LogError):
        read_curve("team/llm/abc123")
    assert [path for path, told in said if f"{path} is no path" in told] == ["team/llm/abc123"] * 3


def test_a_second_run_with_other_lrs_replaces_the_first_only_once_it_has_got_further(save):
    first, second = [row(n) for n in STEPS], [row(n, loss=loss(n, 0.2), lr=3 * row(n)["lr"]) for n in STEPS]
    for reached in (40, 200):
        path = save(first + second[:reached])
        with pytest.raises(LogError, match=r"2 stages.*--stage"):
            read_curve(path)
        assert [read_curve(path, stage=n).peak_lr for n in (1, 2)] == pytest.approx([1e-3, 3e-3])
    assert read_curve(save(first[:40] + second)).losses[-1] == 2.8788
    assert read_curve(save(first + first[:40])).steps[-1] == 400


def test_a_loss_that_is_missing_from_the_last_rows_is_named(save):
    curve = read_curve(save(row(n, loss=loss(n) if n <= 1200 else None) for n in STEPS))
    assert "end at step 1,200, but the rows go on to 2,000" in notes(curve)
    assert "rows go on" not in notes(
        read_curve(save(row(n, loss=None if n % 300 else loss(n)) for n in STEPS))
    )


@pytest.mark.parametrize(("high", "kind"), [((1850, 2000), "diverged"), ((1850, 1900), "healthy")])
def test_after_the_last_evaluation_the_training_loss_shows_a_divergence(save, high, kind):
    rows = [row(n, val_loss=None if n % 300 else loss(n, 0.05)) for n in STEPS]
    curve = read_curve(
        save(each | {"loss": 9.5} if high[0] < each["step"] <= high[1] else each for each in rows)
    )
    health = health_of(curve)
    assert (curve.steps[-1], health.kind) == (1800, kind)
    assert kind == "healthy" or 1800 <= health.step <= 1850


@pytest.mark.parametrize(
    ("around", "end"),
    [
        ("", "Loading the best checkpoint\nval loss 2.9\n"),
        ("eval step 1/2 loss 2.1\neval step 2/2 loss 3.9\n", ""),
    ],
    ids=["a further evaluation at the end", "the batches of each evaluation"],
)
def test_other_lines_of_an_evaluation_are_not_its_loss(tmp_path, around, end):
    lines = (as_text([row(n)], "log") + f"{around}val loss {loss(n, 0.05)}\n" * (n % 200 == 0) for n in STEPS)
    (tmp_path / "a.log").write_text("".join(lines) + end)
    curve = read_curve(tmp_path / "a.log")
    assert curve.losses.tolist() == [loss(n, 0.05) for n in range(200, 2001, 200)]
    assert "restart" not in notes(curve)


def test_a_perplexity_that_is_named_as_the_loss_is_turned_into_one(save):
    path = save(row(n, val_ppl=round(np.exp(loss(n)), 2)) for n in STEPS)
    curve = read_curve(path, loss="val_ppl")
    assert "is a perplexity" in notes(curve)
    np.testing.assert_allclose(curve.losses, [loss(n) for n in STEPS], atol=1e-3)


@pytest.mark.parametrize(
    ("name", "value"),
    [("val_accuracy", lambda n: 1 / loss(n)), ("hellaswag", lambda n: 99 / loss(n)), ("grad_norm", loss)],
)
def test_a_column_that_is_no_loss_is_refused_as_such(save, name, value):
    with pytest.raises(LogError, match=f"'{name}' is not a loss"):
        read_curve(save(row(n) | {name: value(n)} for n in STEPS), loss=name)


def test_a_loss_of_any_name_may_diverge(save):
    path = save(row(n, objective=loss(n, 9 * (n > 1500))) for n in STEPS)
    assert health_of(read_curve(path, loss="objective")).kind == "diverged"


@pytest.mark.parametrize("side", ["kl loss", "router_z_loss", "sparsity loss", "loss"])
def test_only_the_loss_of_the_language_model_is_the_training_loss(save, side):
    rows = [{"step": n, "lr": row(n)["lr"], side: 0.1, "val loss": loss(n, 0.05)} for n in STEPS]
    assert read_curve(save(rows)).training is None
    for name in ("lm loss", "train ce_loss", *["train loss"] * (side != "loss")):
        path = save({"step": n, "lr": row(n)["lr"], side: 7.0, name: loss(n)} for n in STEPS)
        assert read_curve(path).losses[-1] == 2.6788


@pytest.mark.parametrize(("every", "last", "done"), [(1, 1999, 2000), (10, 1990, 2000), (10, 1500, 1501)])
def test_rows_that_count_from_0_have_made_one_update_more(save, cli, every, last, done):
    path = save({"step": n, "train_loss": loss(n)} for n in range(0, last + 1, every))
    flags = ("--steps", 2000, "--lr", 1e-3, "--warmup", 100, "--schedule", "cosine", "--final", 0.1)
    assert read_curve(path, lrs=LRS).updates == done
    assert ("train on to" in " ".join(cli("plan", path, "--to-steps", 4000, *flags).out.split())) == (
        done < 2000
    )


def test_a_validation_loss_that_turns_up_gets_no_forecast_of_a_gain(tmp_path, cli):
    losses = [0.8, 0.66, 0.62, 0.6, 0.592, 0.588, 0.588, 0.59, 0.592, 0.593]
    rows = [{"step": 400 * n, "lr": 5e-5, "val_loss": each} for n, each in enumerate(losses, 1)]
    (tmp_path / "a.csv").write_text(as_text(rows, "csv"))
    for command in ("forecast", "plan"):
        result = cli(command, tmp_path / "a.csv", "--to-steps", 8000, "--warmup", 0)
        said = " ".join((result.out + result.err).split())
        assert result.code == 0 and "ends near 0.5930, so it is rising" in said
        assert "still falling" not in said and "90%" not in said
    assert said.startswith("Do not extend")


def test_a_stage_is_refused_for_a_run_folder(tmp_path, cli):
    run = write_run(tmp_path / "run", wsd(2000, warmup=100), [1600, 2000])
    for command in ("plan", "forecast", "transfer"):
        result = cli(command, run, "--to-steps", 4000, "--stage", 2)
        assert (result.code, "there is no stage 2" in result.err) == (2, True)
    result = cli("plan", run, "--to-steps", 4000, "--stage", 1)
    assert "lrplan extend" in result.out


def test_gradient_norms_are_those_of_the_chosen_stage(tmp_path, cli):
    rows = [row(n, loss=loss(n, more), grad_norm=norm) for more, norm in ((0, 1), (-2, 3)) for n in STEPS]
    path = tmp_path / "a.log"
    path.write_text(as_text(rows, "log"))
    assert [set(read_grad_norms(str(path), 2000, stage=n)[0]) for n in (1, 2)] == [{1}, {3}]
    words = ("plan", "--steps", 2000, "--to-steps", 4000, "--grad-norms", path)
    assert "Choose one with --stage" in cli(*words).err
    assert cli(*words, "--stage", 2).code == 0
    path.write_text(as_text(rows[:200], "log"))
    assert set(read_grad_norms(str(path), 2000, stage=2)[0]) == {1}


@pytest.mark.parametrize(
    "header",
    [
        "  min_lr ........ 2e-4",
        "Namespace(lr=0.001, eta_min=0.0002)",
        "min_lr_ratio: 0.2",
        "| final_learning_rate_frac | 2.000000e-01 |",
    ],
)
@pytest.mark.parametrize("layout", ["step {n} lr {lr}", "step {n} lrm {factor}", "step {n}/2000 lr {lr}"])
def test_a_floor_that_a_header_states_is_the_planned_one(tmp_path, header, layout):
    """A line would fit any floor, and before its cooldown a run shows none."""
    factors = (wsd if "/" in layout else linear)(2000, warmup=100, final=0.2).factors()
    lines = (layout.format(n=n, lr=factors[n - 1] / 1e3, factor=factors[n - 1]) for n in STEPS[:100])
    (tmp_path / "a.log").write_text(header + "\n" + "".join(f"{line} loss 3.0\n" for line in lines))
    planned, _ = planned_schedule(read_curve(tmp_path / "a.log", base_lr=1e-3))
    np.testing.assert_allclose(planned.factors(), factors, atol=1e-6)


@pytest.mark.parametrize("config", [{"min_lr": "2e-4"}, {"scheduler": {"min_lr_rate": 0.2}}])
def test_a_floor_in_a_config_may_be_text_or_a_factor(tmp_path, config):
    run = {"history": [row(n) for n in STEPS[:100]], "config": config | {"max_steps": "2000"}}
    (tmp_path / "a.json").write_text(json.dumps(run))
    planned, _ = planned_schedule(read_curve(tmp_path / "a.json"))
    assert (planned.steps, planned(2000)) == (2000, pytest.approx(0.2))

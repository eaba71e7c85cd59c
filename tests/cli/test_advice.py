"""The advice as users meet it: what `plan` says, and that its command does just that."""

import json
import math
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from made_up_logs import LR, curve, write_log, write_run
from pages import commands, prose, row
from training import column, rows

from lrplan.analysis import compare
from lrplan.analysis.planning.gain import gain_of
from lrplan.analysis.planning.history import History
from lrplan.analysis.planning.worth import extra_tokens
from lrplan.analysis.report import charts
from lrplan.analysis.wording import lr_text
from lrplan.records import Run
from lrplan.records.metrics import write_rows
from lrplan.scheduler import METHODS, Schedule, constant, cosine, extend, inv_sqrt, wsd

PLANNED = wsd(5000, 100)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plans(cli, *words):
    result = cli("plan", *words, "--json")
    assert result.code == 0, result.err
    return {plan["method"]: plan for plan in result.json["plans"]}


def figures(plan):
    return plan["start"], plan["ramp"], plan["rho"], plan["cooldown_steps"]


def test_the_answer_comes_first_with_the_shortest_command(cli):
    run = write_run("run", PLANNED, [4000, 5000])
    out, auto = cli("plan", run, "--to-steps", 10_000).out, plans(cli, run, "--to-steps", 10_000)["auto"]
    answer = prose(out.split("    lrplan")[0])
    assert answer.startswith("Extend run to 10,000 steps. From the checkpoint of step 4,000,")
    assert f"of {lr_text(auto['lr'])}" in answer and f"at {auto['loss']:.4f} nats" in answer
    assert commands(out) == [shlex.split(auto["command"])[1:]]
    assert auto["command"] == "lrplan extend run --to-steps 10000 --out run-auto-10000"
    assert "--to-cooldown 0.2 gives up only 2,000" in prose(
        cli("plan", run, "--to-steps", 10_000, "--verbose").out
    )


@pytest.mark.parametrize("schedule", [PLANNED, cosine(5000, 100, final=0.1), constant(5000, 100)])
@pytest.mark.parametrize("until", [3000, 5000])
def test_plan_fits_twelve_lines_of_110_columns(cli, monkeypatch, schedule, until):
    monkeypatch.setenv("COLUMNS", "110")
    ours = write_run("run", schedule, [s for s in (3000, 4000, 5000) if s <= until], until=until)
    log = write_log("log.csv", schedule, until=until)
    saving = [log, "--save-schedule", "out/auto-10000.json"]
    for source in ([ours], [log], saving, ["--steps", 5000, "--warmup", 100, "--lr", LR]):
        result = cli("plan", *source, "--to-steps", 10_000)
        lines = (result.err + result.out).splitlines()
        assert result.code == 0 and sum(len(line) // 111 + 1 for line in lines) <= 12, "\n".join(lines)


def messy_logs():
    """Five logs with a second validation loss. The longest stops early, and its last losses are empty."""
    for number, until in enumerate([4000, 3000, 2500, 2000, 1500]):
        header, *rows = Path(write_log(f"{number}.csv", PLANNED, until=until)).read_text().splitlines()
        rows = [f"{row},{row.rpartition(',')[2]}" for row in rows]
        rows += [f"{step},{LR * PLANNED(step)},,," for step in range(4050, 4600, 50) if until == 4000]
        Path(f"{number}.csv").write_text("\n".join([f"{header},val_loss_wiki", *rows, ""]))
        yield f"{number}.csv"


@pytest.mark.parametrize(
    ("flags", "is_cut"), [([], False), (["--save-schedule", "a", "--lr-multiplier", 1.3], True)]
)
def test_many_notes_fit_twelve_lines_with_the_worst_first_and_the_rest_counted(
    cli, monkeypatch, flags, is_cut
):
    monkeypatch.setenv("COLUMNS", "110")
    words = ["plan", *messy_logs(), "--to-steps", 100_000, *flags]
    result, verbose = cli(*words), cli(*words, "--verbose", "--method", "auto").out
    lines = (result.err + result.out).splitlines()
    assert result.code == 0 and sum(len(line) // 111 + 1 for line in lines) <= 12, "\n".join(lines)
    shown = [line for line in lines if line.startswith("Note")]
    assert "If the loss became NaN" in shown[0] and all(line in verbose for line in shown)
    left = verbose.count("\nNote") - len(shown)
    assert lines[-1] == (
        f"--verbose shows {left} more notes, which may matter here." if is_cut else shown[-1]
    )


def test_routine_notes_wait_for_verbose_and_a_doubt_about_the_schedule_does_not(cli):
    whole, cut = write_log("whole.csv", PLANNED), write_log("cut.csv", PLANNED, until=2000)
    assert "complete run" not in prose(cli("plan", whole, "--to-steps", 10_000).out)
    assert "complete run" in prose(cli("plan", whole, "--to-steps", 10_000, "--verbose").out)
    assert "If the run was planned otherwise" in prose(cli("plan", cut, "--to-steps", 10_000).out)


def test_the_command_spells_out_advice_that_extend_would_not_find_again(cli):
    run, other = (
        write_run("run", PLANNED, [4000, 5000]),
        write_run("other", wsd(5000, 100, 0.4), [3000, 5000]),
    )
    live = write_run("live", PLANNED, [4000], until=4500)
    for words in ([run, other, "--run", "run"], [run, "--loss-column", "val_loss"], [live]):
        auto = plans(cli, *words, "--to-steps", 10_000)["auto"]
        given = shlex.split(auto["command"].partition(" --expect")[0].partition(" --out")[0])[2:]
        assert figures(plans(cli, *given)["manual"]) == figures(auto)


def test_methods_that_cannot_be_told_from_the_advice_are_named(cli):
    words = [write_run("run", PLANNED, [4000, 5000]), "--to-steps", 5500]
    found, out = plans(cli, *words), prose(cli("plan", *words, "--verbose").out)
    close = [repr(method) for method in METHODS if found[method]["regret"] < 3]
    assert close and f"{' or '.join(close)} would end about as low" in out


@pytest.mark.parametrize("schedule", [PLANNED, cosine(5000, 100, final=0.1), inv_sqrt(5000, 100)])
def test_the_printed_command_saves_the_advised_schedule(cli, schedule):
    Path("old.json").write_text(schedule.to_json())
    auto = plans(cli, "--schedule", "old.json", "--lr", LR, "--weight-decay", 0.1, "--to-steps", 12_345)[
        "auto"
    ]
    command = shlex.split(auto["command"])[1:]
    assert figures(cli(*command, "--json").json["plans"][-1]) == figures(auto)
    saved = Schedule.from_json(Path(command[-1]).read_text())
    assert saved(auto["start"] + auto["ramp"]) == auto["rho"]
    assert saved(12_344) == pytest.approx(auto["rho"] / auto["cooldown_steps"])


def test_after_a_decay_the_advice_and_its_command_ramp_back_up(cli):
    run = write_run("run", cosine(5000, 100, final=0.1), [5000])
    auto = plans(cli, run, "--to-steps", 10_000)["auto"]
    assert auto["ramp"] == 100 and "--ramp" not in auto["command"]
    sudden = plans(cli, run, "--to-steps", 10_000, "--ramp", 0)["auto"]
    assert sudden["ramp"] == 0 and "--ramp 0" in sudden["command"]


def test_a_weight_decay_changes_the_advice_and_cannot_contradict_the_log(cli, train):
    flags = ["--schedule", "cosine", "--steps", 5000, "--lr", LR, "--to-steps", 20_000, "--weight-decay"]
    weak, strong = (plans(cli, *flags, decay)["auto"] for decay in (0, 2))
    assert weak["rho"] > strong["rho"] and weak["cooldown_steps"] < strong["cooldown_steps"]
    train("run")
    assert "weight decay of 0.1" in cli("plan", "run", "--to-steps", 20, "--weight-decay", 0.5).err
    assert "--weight-decay is -1" in cli("plan", *flags[:-1], "--weight-decay=-1").err


@pytest.mark.parametrize(("steps", "to_steps"), [(1000, 1200), (50_000, 55_000)])
def test_equal_learning_rates_get_equal_advice_and_rho_is_no_worse_than_same(cli, steps, to_steps):
    flags = ["--steps", steps, "--warmup", 10, "--lr", LR, "--to-steps", to_steps]
    named, written = plans(cli, *flags, "--schedule", "constant"), plans(cli, *flags, "--cooldown", 0)
    assert [figures(plan) for plan in named.values()] == [figures(plan) for plan in written.values()]
    assert named["rho"]["bound_ratio"] <= named["same"]["bound_ratio"]
    assert named["rho"]["rho"] == 1 >= named["auto"]["rho"]
    assert "decayed" not in str(named)


def test_a_rise_from_a_constant_learning_rate_is_not_blamed_on_a_decay():
    (note,) = extend(constant(1000), 2000, "same", lr_multiplier=3).notes
    assert "3 times the highest" in note


def test_same_is_not_said_to_keep_a_learning_rate_that_it_raises(cli):
    out = prose(cli("plan", "--steps", 5000, "--schedule", "inv_sqrt", "--to-steps", 9000, "--verbose").out)
    assert "same: The peak learning rate" in out and "Keep the learning rate" not in out


def test_a_log_that_ends_inside_its_warmup_asks_for_the_planned_schedule(cli):
    log = write_log("log.csv", wsd(50_000, 5000), until=500)
    result = cli("plan", log, "--to-steps", 100_000)
    assert result.code == 2 and "inside its warmup" in result.err and "--steps" in result.err
    assert plans(cli, log, "--to-steps", 100_000, "--steps", 50_000, "--warmup", 5000, "--lr", LR)


@pytest.mark.parametrize(
    ("saved", "start"), [([500, 3750, 5000], 3750), ([100, 4250, 5000], 4250), ([100, 5000], 5000)]
)
def test_without_the_usual_checkpoint_the_best_other_one_is_planned_from(cli, saved, start):
    found = plans(cli, write_run("run", PLANNED, saved), "--to-steps", 10_000)
    assert {plan["start"] for plan in found.values()} == {start}
    assert all(f"--from-step {start} " in plan["command"] for plan in found.values())


def test_a_trainer_folder_is_planned_from_its_checkpoints(cli):
    logged = curve(PLANNED)
    history = [
        {"step": int(n), "learning_rate": logged.lrs[n - 1], "eval_loss": loss}
        for n, loss in zip(logged.steps, logged.losses, strict=True)
    ]
    for step in (3750, 4375, 5000):
        (folder := Path(f"out/checkpoint-{step}")).mkdir(parents=True)
        (folder / "trainer_state.json").write_text(json.dumps({"log_history": history, "max_steps": 5000}))
    assert plans(cli, "out", "--warmup", 100, "--to-steps", 10_000)["auto"]["start"] in (3750, 4375)


def test_a_diverged_run_is_not_planned_from_after_its_failure(cli):
    run = write_run("run", PLANNED, [1000, 2000, 4000, 5000])
    write_rows(
        run / "metrics.jsonl", [r | ({"val_loss": 9.0} if r["step"] > 2500 else {}) for r in rows(run)]
    )
    result = cli("plan", run, "--to-steps", 10_000, "--json").json
    assert (result["recommended"], {plan["start"] for plan in result["plans"]}) == (None, {2000})


def test_of_a_sweep_the_best_run_is_extended_with_the_others_as_evidence(cli):
    for name, cooldown in {"short": 0.1, "long": 0.4, "usual": 0.2}.items():
        write_run(f"sweep/{name}", wsd(5000, 100, cooldown), [round(5000 * (1 - cooldown)), 5000])
    best = min(Path("sweep").iterdir(), key=lambda run: rows(run)[-1]["val_loss"])
    result = cli("plan", "sweep", "--to-steps", 10_000, "--json").json
    assert result["plans"][-1]["command"].startswith(f"lrplan extend {best} ")
    assert f"--expect {result['plans'][-1]['loss']:.4f}," in result["plans"][-1]["command"]


def test_the_length_may_be_given_in_tokens_or_hours(cli):
    run = write_run("run", PLANNED, [4000, 5000])  # 102,400 tokens and 1.8 s a step
    assert plans(cli, run, "--to-tokens", "1.024B")["auto"]["steps"] == 10_000
    timed = plans(cli, run, "--hours", 3)["auto"]
    assert (timed["steps"], timed["hours"]) == (pytest.approx(10_000, abs=1), pytest.approx(3, abs=1e-3))
    assert plans(cli, "--steps", 100, "--to-tokens", "1M", "--tokens-per-step", 4000)["auto"]["steps"] == 250


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "Give the new length once"),
        ("--to-steps 200 --hours 1", "Give the new length once"),
        ("--to-tokens 1B", "--tokens-per-step"),
        ("--to-tokens lots --tokens-per-step 5", "20.5B"),
        ("--hours 1", "needs a log with times"),
        ("--to-steps 200 --lr-multiplier 0", "Give a positive"),
        ("--to-steps 200 --to-cooldown 20", "from 0 to 1"),
        ("--to-steps 200 --to-cooldown 0.5 --method optimal", "sets the cooldown itself"),
    ],
)
def test_a_mistake_exits_with_2_and_its_fix(cli, words, message):
    result = cli("plan", "--steps", 100, *words.split())
    assert (result.code, result.out) == (2, "")
    assert message in result.err


def test_a_choice_by_hand_is_forecast_beside_the_advice(cli):
    words = [write_run("run", PLANNED, [4000, 5000]), "--to-steps", 10_000]
    found = plans(cli, *words, "--lr-multiplier", 1, "--to-cooldown", 0.2)
    assert list(found) == [*METHODS, "manual", "auto"]
    assert (figures(found["manual"]), found["manual"]["loss"]) == (
        figures(found["same"]),
        found["same"]["loss"],
    )
    assert plans(cli, *words, "--lr-multiplier", 0.3)["manual"]["rho"] == 0.3
    assert plans(cli, *words, "--to-cooldown", 0.35)["manual"]["cooldown_steps"] == 3500
    assert "Your choice would waste" in cli("plan", *words, "--lr-multiplier", 0.3).out


@pytest.mark.parametrize("command", ["plan", "forecast"])
@pytest.mark.parametrize(("cooldown", "start"), [(0.6, 800), (0.1, 1800)])
def test_cooldown_describes_a_log_that_states_its_own_steps(cli, command, cooldown, start):
    lines = [f"step:{n}/2000 val_loss:{2.6 + 10 / n**0.5:.4f}\n" for n in range(50, 2001, 50)]
    Path("stated.log").write_text("".join(lines))
    flags = ["--lr", 1e-3, "--schedule", "wsd", "--warmup", 0, "--cooldown", cooldown]
    found = cli(command, "stated.log", "--to-steps", 4000, *flags, "--json").json["plans"]
    assert [(plan["method"], plan["start"]) for plan in found] == [(m, start) for m in (*METHODS, "auto")]


def test_cooldown_alone_is_refused_with_the_flag_that_sets_the_new_one(cli):
    result = cli("plan", write_log("log.csv", PLANNED), "--to-steps", 10_000, "--cooldown", 0.4)
    assert (result.code, result.out) == (2, "") and "--to-cooldown" in result.err


def test_beside_steps_cooldown_still_describes_the_run_as_it_was(cli):
    found = plans(cli, "--steps", 1000, "--cooldown", 0.1, "--to-steps", 2000, "--to-cooldown", 0.5)
    assert (found["manual"]["start"], found["manual"]["cooldown_steps"]) == (900, 1000)


@pytest.fixture
def parent(trained):
    return trained("parent", steps=60, cooldown=0.2, eval_every=4, keep_every=10)


def test_extend_by_auto_trains_what_plan_says_and_reports_on_its_forecast(cli, parent):
    auto = plans(cli, parent, "--to-steps", 100)["auto"]
    command = [*shlex.split(auto["command"])[1:-1], "b"]
    assert command == ["extend", "parent", "--to-steps", "100", "--out", "b"]
    assert "Warning: this is predicted" not in cli(*command, "--stop-at", 70).err
    shutil.move(parent, "gone")  # a resume plans nothing again
    assert "Resuming" in cli(*command, "--stop-at", 80).err
    shutil.move("gone", parent)
    done = cli(*command, "--json")
    lrs = column(Path("b"), "lr")
    assert (lrs[auto["start"]], lrs[-1]) == pytest.approx((auto["lr"], auto["lr"] / auto["cooldown_steps"]))
    assert done.json["forecast"] == pytest.approx(auto["loss"])
    assert f"sample, val_loss is {done.json['val_loss']:.4f} at step" in done.err
    assert f"around {auto['loss']:.4f})" in done.err


def test_extend_warns_only_where_a_named_method_is_clearly_worse(cli, parent):
    assert plans(cli, parent, "--to-steps", 240)["rho"]["regret"] > 3
    command = ["extend", parent, "--to-steps", 240, "--out", "b", "--dry-run", "--allow-repeat"]
    assert "Warning" not in cli(*command).out
    notes = cli(*command, "--method", "rho").out
    assert "by the method rho" in notes and "The advice is --method auto" in notes


def test_extend_takes_a_choice_by_hand_and_tokens_and_resumes_only_with_the_same(cli, parent):
    command = ["extend", parent, "--to-tokens", 80 * 96, "--out", "b", "--stop-at", 50]
    hand = ["--lr-multiplier", 0.5, "--to-cooldown", 0.25]
    assert cli(*command, *hand).code == 0
    assert Run.open("b").schedule.factors()[48:].tolist() == pytest.approx(
        [0.5] * 12 + [0.025 * n for n in range(20, 0, -1)]
    )
    assert cli(*command, *hand).code == 0
    assert "--lr-multiplier 0.5, not 0.6" in cli(*command, "--lr-multiplier", 0.6, "--to-cooldown", 0.25).err
    assert "--to-cooldown 0.25, not 0.3" in cli(*command, "--lr-multiplier", 0.5, "--to-cooldown", 0.3).err


def test_auto_branches_from_a_checkpoint_that_exists(cli, parent):
    shutil.rmtree(Run.open(parent).checkpoints.path(48))
    assert cli("extend", parent, "--to-steps", 70, "--method", "auto", "--out", "b").code == 0
    assert Run.open("b").parent.step == plans(cli, parent, "--to-steps", 70)["auto"]["start"] != 48


@pytest.mark.parametrize(("step", "fix"), [(2, "inside the warmup"), (40, "earlier checkpoint"), (20, None)])
def test_a_cooldown_with_next_to_nothing_to_cool_is_warned_of(cli, train, step, fix):
    train("a", schedule="cosine", cooldown=None, steps=40, warmup=10, keep_steps="2,20")
    out = cli("cooldown", "a", "--from-step", step, "--to-steps", 50, "--out", "b", "--dry-run").out
    assert ("Warning" in out and fix in out) if fix else "Warning" not in out


def write_losses(path, losses, column="val_loss"):
    """A log of PLANNED, with these losses at even intervals."""
    every = PLANNED.steps // len(losses)
    lines = [
        f"{n},{LR * PLANNED(n - 1)},{'' if n % every else losses[n // every - 1]}\n"
        for n in range(10, 5001, 10)
    ]
    Path(path).write_text(f"step,lr,{column}\n" + "".join(lines))
    return path


@pytest.mark.parametrize(
    "words", ["plan --to-steps 9000", "forecast", "forecast --to-steps 4500", "forecast --target-loss 0.5"]
)
def test_an_overfitting_run_gets_its_verdict_once_and_no_forecast_of_a_gain(cli, words):
    log = write_losses("log.csv", [0.8, 0.66, 0.62, 0.595, 0.59, 0.586, 0.588, 0.591, 0.592, 0.593])
    result = cli(*words.split(), log)
    assert result.code == 0
    said = prose(result.out + result.err)
    assert "Do not extend" in said and "nearest to step 3,000" in said
    assert said.count("The run is overfitting") == said.count("ends near") == 1
    assert not any(gain in said for gain in ("still falling", "interval", "Extend"))
    assert all(plan["loss"] is None for plan in plans(cli, log, "--to-steps", 9000).values())


def test_a_diverged_run_borrows_no_forecast_and_is_shown_the_way_back(cli):
    losses = curve(PLANNED).losses.tolist()
    good, bad = write_losses("good.csv", losses), write_losses("bad.csv", losses[:50] + ["nan"] * 50)
    refused = cli("forecast", good, bad, "--run", bad)
    assert (refused.code, refused.out) == (2, "") and "step 2,500 or earlier" in prose(refused.err)
    assert "--lr-multiplier 0.5 plans from step 2,500" in cli("plan", bad, "--to-steps", 9000).out
    unsaved = cli("plan", bad, "--to-steps", 9000, "--save-schedule", "a.json")
    assert (unsaved.code, Path("a.json").exists()) == (2, False)
    back = cli("plan", bad, "--to-steps", 9000, "--lr-multiplier", 0.5).out
    assert "--from-step 2500" in " ".join(*commands(back)) and prose(back).count("diverged") == 1


def test_a_loss_in_bits_gets_the_advice_of_the_same_loss_in_nats():
    nats = curve(PLANNED, tokens_per_step=1e5)
    bits = replace(nats, losses=nats.losses / math.log(2), unit="bits")
    first, second = (compare(each, 10_000) for each in (nats, bits))
    assert (first.recommended.plan, first.reason) == (second.recommended.plan, second.reason)
    assert compare(replace(bits, unit="nats"), 10_000).recommended.plan != first.recommended.plan
    gain = gain_of(second)
    assert gain.extra_tokens == pytest.approx(extra_tokens(gain.nats * math.log(2), 1e9))
    assert History.of([nats, bits], nats).others == ()


def test_bits_per_byte_are_named_and_never_taken_for_nats(cli):
    log = write_losses("log.csv", (curve(PLANNED).losses / 3).tolist(), "val_bpb")
    words = ["--to-steps", 10_000, "--tokens-per-step", 10**5]
    out = prose(cli("plan", log, *words, "--verbose").out)
    assert "bits per byte (90% interval" in out
    assert "nats" not in out and "scaling law" not in out
    in_nats = write_losses("nats.csv", curve(PLANNED).losses.tolist(), "val_loss")
    assert figures(plans(cli, log, *words)["auto"]) == figures(plans(cli, in_nats, *words)["auto"])


def test_forecast_and_the_table_of_plan_also_say_what_is_too_close_to_tell(cli):
    words = [write_run("run", PLANNED, [4000, 5000]), "--to-steps", 5500]
    assert "would end about as low" in prose(cli("forecast", *words).out)
    wasted = row(cli("plan", *words, "--verbose").out, "Compute wasted")
    assert "<3%" in wasted and "0%" not in wasted and wasted[-1] == "-"


def test_after_a_decay_extend_warns_with_the_figure_of_plan(cli, train):
    train("a", schedule="cosine", cooldown=None, steps=40, warmup=10)
    regret = plans(cli, "a", "--to-steps", 80)["rho"]["regret"]
    notes = cli("extend", "a", "--to-steps", 80, "--method", "rho", "--out", "b", "--dry-run").out
    assert f"waste about {regret:.0f}% of" in notes and "reached over" not in notes


def test_forecast_marks_a_cooldown_that_plan_calls_too_short_and_lends_it_no_loss(cli):
    """With a long warmup and no weight decay, the bound prefers a cooldown that was never tested."""
    words = [write_run("run", wsd(1000, 500, 0.1), [900], until=900), "--to-steps", 1100, "--weight-decay", 0]
    found, out = plans(cli, *words), cli("forecast", *words).out
    assert found["rho"]["cooldown_steps"] < 0.6 * found["auto"]["cooldown_steps"]
    assert (found["rho"]["loss"], row(out, "Extend: rho (too short)")[1]) == (None, "-")
    assert row(out, "Extend: same (too short)")[1] == f"{found['same']['loss']:.4f}"
    assert out.count(f"1,100  {found['auto']['loss']:.4f}") == 1


def test_the_report_draws_no_forecast_for_a_method_that_has_none():
    folder = write_run("run", wsd(1000, 500, 0.1), [900], until=900)
    comparison = compare(History.of_run(Run.open(folder)).with_facts(weight_decay=0), 1100)
    drawn = {line["name"] for line in charts._forecasts(comparison)}
    assert comparison["rho"].loss is None and "rho" not in drawn and {"auto", "same"} <= drawn


def log_that_counts_rows(name):
    header, *rows = Path(write_log(name, PLANNED)).read_text().splitlines()
    rows = [f"{number},{row.partition(',')[2]}" for number, row in enumerate(rows)]
    Path(name).write_text("\n".join([f"_step,{header.partition(',')[2]}", *rows, ""]))
    return name


def test_long_paths_do_not_crowd_out_the_sign_of_a_misread_log(cli):
    logs = [log_that_counts_rows(f"{'export-' * 30}{number}.csv") for number in range(4)]
    assert "--step-column" in cli("plan", *logs, "--to-steps", 10_000).out


@pytest.mark.parametrize("flags", [[], ["--verbose"], ["--json"]])
def test_a_refusal_comes_with_the_sign_of_a_misread_log(cli, flags):
    result = cli("plan", log_that_counts_rows("rows.csv"), "--to-steps", 10_000, "--from-step", 4000, *flags)
    assert result.code == 2 and result.err.count("goes up by one with each row") == 1

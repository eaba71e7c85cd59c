"""What `lrplan scale` and `fit-lr` make of runs that are not what they seem."""

import itertools
import json
import math
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lrplan.analysis import LogError, LossCurve, advise_scale, fit_sweep
from lrplan.analysis.logs.curve import Change
from lrplan.analysis.sweeps.scale.sources import gather_runs
from lrplan.records import Run
from lrplan.scheduler import wsd

COLUMNS = ("parameters", "tokens", "batch_tokens", "lr", "loss")
WORDS = ("--to-parameters", "1B", "--to-tokens", "20B")
FIXTURES = Path(__file__).parents[2] / "fixtures"


def runs(batches=(2**18,), lrs=(5e-4, 1e-3, 2e-3, 4e-3, 8e-3), wall=0.03, **more):
    rows = []
    for size, tokens, batch, lr in itertools.product((1e8, 4e8), (2e9, 8e9), batches, lrs):
        loss = 1.7 + 150 * size**-0.3 + 400 * tokens**-0.3
        loss += wall * (math.log(lr / 2e-3) ** 2 + math.log(batch / 2**18) ** 2)
        rows.append(dict(zip(COLUMNS, (size, tokens, batch, lr, round(loss, 4)), strict=True)) | more)
    return rows


def muon(**more):
    return [row | {"lr": 10 * row["lr"], "loss": row["loss"] - 0.05} for row in runs(**more)]


@pytest.fixture
def scale(cli, tmp_path):
    def run(rows, *words):
        lines = [rows[0], *(row.values() for row in rows)]
        (tmp_path / "t.csv").write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
        return cli("scale", tmp_path / "t.csv", *(words or WORDS), "--json")

    return run


def notes(rows, kind):
    return " ".join(note.text for note in gather_runs(rows).notes if note.kind == kind)


def test_muons_command_says_how_to_convert_its_learning_rate(scale):
    answer = scale(runs(Optimizer="AdamW") + muon(Optimizer="Muon")).json
    flags = dict(itertools.pairwise(shlex.split(answer["command"])))
    assert (flags["--optimizer"], float(flags["--lr"])) == ("muon", pytest.approx(0.02, rel=0.2))
    assert f"divide --lr by about {0.2 * math.sqrt(int(flags['--width'])):.1f}," in answer["notes"][-1]


def test_an_optimizer_that_we_lack_gets_no_command(scale):
    for rows in (muon(Optimizer="Lion"), runs(Optimizer="AdamW") + muon(Optimizer="Lion")):
        answer = scale(rows).json
        assert (answer["lr"], answer["command"]) == (pytest.approx(0.02, rel=0.2), None)
        assert "optimizer lion" in answer["notes"][-1]
    assert "--lr 0.00" in scale(runs(optim="adamw_torch")[:9] + runs(optim="AdamW")[9:]).json["command"]
    assert "line 3 has no optimizer" in scale(muon(optimizer="Muon")[:1] + muon(optimizer="")[1:]).err


@pytest.mark.parametrize("column", ["optimiser", "LR schedule", "Data set", "adam_beta2", "seq_len"])
def test_recipes_are_not_fitted_together(column):
    rows = runs(**{column: 512}) + muon(**{column: 1024})
    assert sorted(trial.lr for trial in gather_runs(rows).trials.trials) == sorted(r["lr"] for r in muon())
    assert "1024. Left out 20 runs" in notes(rows, "left_out")


def test_an_unknown_column_is_named_only_if_it_may_be_a_recipe():
    rows = runs(kernel="a", seed=0) + runs(kernel="b", seed=1)
    rows = [row | {"name": f"run {n}", "width": row["parameters"] ** 0.5} for n, row in enumerate(rows)]
    assert notes(rows, "ignored").startswith("The runs differ in 'kernel', and are")
    assert len(gather_runs(rows).trials.trials) == 40


@pytest.mark.parametrize(
    ("batches", "slip"), [([2**18], 1), ([2**17, 2**18, 2**19], 1), ([2**17, 2**18, 2**19], 0.3)]
)
def test_a_loss_that_is_too_low_is_refused_by_its_row(batches, slip):
    rows = runs(batches)
    for at in range(0, len(rows), 3):
        typed = [*rows[:at], rows[at] | {"loss": rows[at]["loss"] - slip}, *rows[at + 1 :]]
        with pytest.raises(LogError, match=f"^Row {at + 1}: the loss .* Correct it"):
            gather_runs(typed)


def test_a_steep_valley_or_a_lone_survivor_is_no_typing_error():
    survivors = [row | {"loss": 7.0} if row["lr"] > 5e-4 else row for row in runs()]
    steep = [runs(lrs=(5e-4, 2e-3, 8e-3), wall=0.5), runs([2**17, 2**18, 2**19], wall=0.5) * 2]
    for rows in (survivors, *steep):
        assert (len(gather_runs(rows).trials.trials), notes(rows, "suspect")) == (len(rows), "")


def test_a_loss_that_is_too_high_is_named():
    rows = runs()
    rows[2]["loss"] += 1
    assert "Row 3 " in notes(rows, "suspect")


def test_step_laws_runs_are_all_kept_and_a_slip_among_them_is_refused(public_logs):
    table = np.loadtxt(public_logs / "step-law" / "sweeps.csv", delimiter=",", skiprows=1)
    rows = [dict(zip(COLUMNS, row, strict=True)) for row in table]
    assert len(gather_runs(rows).trials.trials) == len(rows)
    rows[3]["loss"] -= 1
    with pytest.raises(LogError, match=r"^Row 4: "):
        gather_runs(rows)


@pytest.mark.parametrize(
    ("rows", "words", "message"),
    [
        ([r | {"batch_tokens": 128} for r in runs()], (), "line 2: a batch of 128 tokens makes 15.6M steps"),
        ([r | {"batch_tokens": 1024} for r in runs(seq_len=2048)], (), "less than one sequence"),
        ([r | {"loss": math.exp(r["loss"])} for r in runs()], (), "perplexities"),
        ([{k.replace("loss", "ppl"): v for k, v in r.items()} for r in runs()], (), "logarithm"),
        ([r | {"parameters": r["parameters"] / 1e6} for r in runs()], (), "parameters is 100. Add its unit"),
        (runs(warmup="100M"), (), "line 2: warmup is '100m'"),
        (runs(seq_len="long"), (), "line 2: seq_len is 'long'"),
        (runs(), ("--to-parameters", 3, "--to-tokens", 60), "has 3 parameters"),
        (runs(), (*WORDS[:3], 60), "has 60 tokens"),
        (runs(), (*WORDS, "--to-batch-tokens", 256), "counts sequences"),
    ],
    ids=range(10),
)
def test_a_number_in_another_unit_is_refused(scale, rows, words, message):
    result = scale(rows, *words)
    assert (result.code, message in result.err) == (2, True), result.err


def test_a_unit_that_is_only_unlikely_gets_a_note():
    assert "counts sequences" in notes([row | {"batch_tokens": 1024} for row in runs()], "unit")
    assert "perplexities" in notes([row | {"loss": math.exp(row["loss"] - 1)} for row in runs()], "unit")
    assert not notes(runs(), "unit")
    with pytest.raises(LogError, match="has 3 parameters"):
        advise_scale(runs(), to_parameters=3, to_tokens=2e10)


@pytest.mark.parametrize(
    ("columns", "warmup", "seq_len"),
    [
        ({"Warmup steps": 2000, "Sequence length": 2048}, 2000, 2048),
        ({"warmup": "1%", "context_length": "4k"}, 305, 4096),
        ({"warmup_ratio": 0.01, "block_size": 1024}, 305, 1024),
        ({"warmup_tokens": "256Mi", "seq_len": 1024}, 1024, 1024),
        ({"warmup": 0, "seq_len": 1024}, 0, 1024),
        ({}, 300, 512),
    ],
)
def test_the_command_has_the_tables_warmup_and_sequence_length_or_says_so(scale, columns, warmup, seq_len):
    answer = scale(runs(**columns)).json
    flags = dict(itertools.pairwise(shlex.split(answer["command"])))
    found = [int(flags[name]) for name in ("--warmup", "--seq-len", "--batch-size")]
    assert found == [warmup, seq_len, 2**18 // seq_len]
    assert ("--warmup" in answer["notes"][-1], "--seq-len" in answer["notes"][-1]) == (not columns,) * 2


def curve(lr, loss, **facts):
    steps, facts = np.arange(100, 1001, 100), {"parameters": 10**8, "tokens_per_step": 1e6} | facts
    return LossCurve(lr * wsd(1000).factors(), steps, loss + 1 - steps / 1000, name=f"at {lr}", **facts)


def test_a_log_with_stages_or_another_recipe_is_no_plain_run():
    plain = [curve(lr, loss) for lr, loss in ((1e-3, 3.1), (2e-3, 3.0), (4e-3, 3.1))]
    staged = curve(8e-3, 2.9, changes=(Change(200, "batch size from 8 to 16", ("batch_size",)),))
    sweep = fit_sweep([*plain, staged])
    assert [fit.runs for fit in sweep.schedules] == [tuple(each.name for each in plain)]
    assert "The recipe changed during 'at 0.008'" in sweep.notes[0]
    assert "whose recipe changed during training: 'at 0.008'" in notes([*plain, staged], "left_out")
    for key in ("mix", "optimizer"):
        others = [curve(8e-3, 3.2, setup={key: "b"}), curve(3e-3, math.nan, setup={key: "b"})]
        curves = [*(replace(each, setup={key: "a"}) for each in plain), *others]
        assert [trial.lr for trial in gather_runs(curves).trials.trials] == [1e-3, 2e-3, 4e-3]


def test_a_run_folder_with_stages_or_a_mixture_is_no_plain_run(cli, tmp_path):
    old = Run.open(FIXTURES / "run-v2" / "branch")
    mixed = replace(old.stages[-1], first_step=0)
    one = replace(mixed, mix={"store-v1": 1.0})
    late = replace(one, first_step=2)
    steps = old.schedule.steps

    def save(name, lr, loss, *stages, data=old.data, spikes=None):
        config = old.config | {"lr": lr, "skip_spikes": spikes}
        run = replace(old, path=tmp_path / name, config=config, parent=None, id=name)
        run.path.mkdir()
        replace(run, stages=stages, data=data).save()
        first = old.metrics()[0] | {"val_loss": 9.0}
        last = first | {"step": steps, "val_loss": loss, "full_val_loss": loss}
        run.metrics_path.write_text(f"{json.dumps(first)}\n{json.dumps(last)}\n")

    for lr, loss in ((1e-3, 3.1), (2e-3, 3.0), (4e-3, 3.1)):
        save(f"plain-{lr}", lr, loss, one)
    save("batch", 3e-3, 3.0, replace(one, batch_size=1), late)
    save("clip", 5e-3, 3.0, replace(one, clip=0.1), late)
    save("skipping", 7e-3, 3.2, one, spikes=5.0)
    save("mixed", 6e-3, 3.2, mixed, data=old.data | {"fingerprint": "another"})
    assert [trial.lr for trial in gather_runs(tmp_path).trials.trials] == [1e-3, 2e-3, 4e-3]
    (fit,) = cli("fit-lr", *tmp_path.iterdir(), "--json").json["fits"]
    assert [run["lr"] for run in fit["runs"]] == [1e-3, 2e-3, 4e-3]

"""Advice on runs with Muon, a published start or another shape: what it says, and what it keeps apart."""

import shutil
from pathlib import Path

import pytest
from training import init_words, train_words, write_llama

from lrplan.analysis.logs.columns import ReadOptions
from lrplan.analysis.logs.formats.json_files import describe_wandb_run
from lrplan.analysis.logs.log import Log
from lrplan.analysis.logs.setup import MUON
from lrplan.analysis.sweeps.scale.sources import gather_runs
from lrplan.cli import main
from lrplan.records.run import _JSON

UNKNOWN = "training that led to the checkpoint org/model is unknown"


def swept(store, out, optimizer):
    flags = {"optimizer": optimizer, "layers": 1, "steps": 30, "eval_every": 2, "lr": None}
    assert main(["sweep", *train_words(store, out, lrs="3e-3,1e-2,3e-2", **flags)[1:]]) == 0
    return out


@pytest.fixture(scope="module")
def sweep(store, tmp_path_factory):
    return swept(store, tmp_path_factory.mktemp("muon") / "sweep", "muon")


@pytest.fixture(scope="module")
def adamw(store, tmp_path_factory):
    return swept(store, tmp_path_factory.mktemp("adamw") / "sweep", "adamw")


def runs(folder):
    return sorted(file.parent for file in folder.glob("*/run.json"))


def restated(sweep, to, model=None, **settings):
    """A copy of the runs that states other settings. None leaves one out, as the first release does."""
    shutil.copytree(sweep, to)
    for run in runs(to):
        stored = _JSON.read(run / "run.json")
        stored["config"] = {k: v for k, v in (stored["config"] | settings).items() if v is not None}
        stored["model"] |= model or {}
        _JSON.write(run / "run.json", stored)
    return to


@pytest.mark.parametrize(
    "words",
    [
        ["plan", "RUN", "--to-steps", 60],
        ["forecast", "RUN"],
        ["transfer", "RUN", "--to-steps", 60],
        ["extend", "RUN", "--to-steps", 60, "--out", "OUT", "--dry-run"],
        ["fit-lr", "SWEEP"],
    ],
    ids=lambda words: words[0],
)
def test_advice_says_once_what_it_rests_on(cli, sweep, adamw, tmp_path, words):
    def said(folder, *more):
        places = {"RUN": runs(folder)[1], "SWEEP": folder, "OUT": tmp_path / "out"}
        result = cli(*(places.get(word, word) for word in words), *more)
        assert result.code == 0, result.err
        text = " ".join(result.json["notes"] if more else (result.out + result.err).split())
        return text.count(MUON), text.count(UNKNOWN)

    assert said(sweep) == (1, 0)
    assert said(restated(sweep, tmp_path / "both", init="org/model"), "--json") == (1, 1)
    assert said(adamw) == (0, 0)


def test_plan_says_that_the_history_before_a_published_checkpoint_is_unknown(cli, store, tmp_path):
    for name, shard in (("a", "1MB"), ("b", "20KB")):  # other files under one name
        shutil.rmtree(tmp_path / "llama", ignore_errors=True)
        write_llama(tmp_path / "llama", store, shard=shard)
        assert cli(*init_words(store, tmp_path / name, tmp_path / "llama", steps=5)).code == 0
    notes = " ".join(cli("plan", tmp_path / "a", tmp_path / "b", "--to-steps", 10, "--json").json["notes"])
    assert f"The training that led to the checkpoint {tmp_path / 'llama'} is unknown" in notes
    assert "differing in revision" in notes


def test_the_notes_need_no_log(cli, sweep, tmp_path):
    run = runs(restated(sweep, tmp_path / "both", init="org/model"))[1]
    (run / "metrics.jsonl").unlink()
    notes = " ".join(cli("plan", run, "--to-steps", 60, "--json").json["notes"])
    assert MUON in notes and UNKNOWN in notes


@pytest.mark.parametrize("words", [["extend"], ["cooldown", "--from-step", 18]])
def test_a_branch_trains_with_muon_and_its_forecast_says_so_once(cli, sweep, tmp_path, words):
    result = cli(words[0], runs(sweep)[1], *words[1:], "--to-steps", 34, "--out", tmp_path / "branch")
    assert (result.code, "Forecast of" in result.err, result.err.count(MUON)) == (0, True, 1)


OTHERS = [{"optimizer": None}, {"init": "org/model"}, {"document_mask": True}]
OTHERS += [{"model": {"kv_heads": 1}}, {"model": {"mlp_size": 64}}, {"model": {"tie_embeddings": False}}]


@pytest.mark.parametrize("other", OTHERS, ids=str)
def test_runs_of_another_setup_are_not_pooled(cli, sweep, tmp_path, other):
    copy, (key,) = restated(sweep, tmp_path / "other", **other), other.get("model", other)
    fits = cli("fit-lr", sweep, copy, "--json").json["fits"]
    assert [(len(fit["runs"]), fit["setup"].split()[0]) for fit in fits] == [(3, key)] * 2
    notes = cli("plan", sweep, copy, "--to-steps", 60, "--json").json["notes"]
    assert any(f"differing in {key}" in note for note in notes)
    gathered = gather_runs([sweep, copy])
    assert len(gathered.trials.trials) == 3
    assert any(note.kind == "left_out" and key in note.text for note in gathered.notes)


def test_scale_pools_grouped_queries_over_widths_but_not_two_shapes_of_one_width(sweep, tmp_path):
    shapes = {"small": (16, 2, 1), "large": (32, 4, 2), "variant": (32, 4, 1)}
    for name, shape in shapes.items():
        restated(sweep, tmp_path / name, dict(zip(("width", "heads", "kv_heads"), shape, strict=True)))
    gathered = gather_runs([tmp_path / "small", tmp_path / "large", runs(tmp_path / "variant")[0]])
    assert (
        sorted(Path(trial.folder).parent.name for trial in gathered.trials.trials)
        == ["large"] * 3 + ["small"] * 3
    )
    assert any(note.kind == "left_out" and "1 run whose shape" in note.text for note in gathered.notes)


def test_scale_says_what_it_rests_on(sweep, tmp_path):
    notes = gather_runs(restated(sweep, tmp_path / "both", init="org/model")).notes
    assert {"muon", "init"} <= {note.kind for note in notes}


def test_scale_says_so_for_a_table_of_muon_runs(tmp_path):
    rows = [f"1e8,2e9,{lr},5e5,{loss},Muon,xavier" for lr, loss in ((1e-3, 3.1), (2e-3, 3.0), (4e-3, 3.1))]
    (tmp_path / "runs.csv").write_text(
        "\n".join(["parameters,tokens,lr,batch_tokens,loss,optimizer,init", *rows])
    )
    assert {"muon", "init"} & {note.kind for note in gather_runs(tmp_path / "runs.csv").notes} == {"muon"}


def test_sizes_that_spell_out_their_defaults_make_no_other_setup(cli, sweep, tmp_path):
    spelled = restated(sweep, tmp_path / "spelled", {"kv_heads": 2, "head_dim": 8}, kv_heads=2, head_dim=8)
    (fit,) = cli("fit-lr", *runs(sweep)[:2], runs(spelled)[2], "--json").json["fits"]
    assert len(fit["runs"]) == 3
    assert len(gather_runs([*runs(sweep)[:2], runs(spelled)[2]]).trials.trials) == 3


def test_scale_keeps_a_sweep_at_one_kv_heads_whole_though_it_is_the_default_at_one_width(sweep, tmp_path):
    small = restated(sweep, tmp_path / "small", {"width": 16, "heads": 2, "kv_heads": 2})
    large = restated(sweep, tmp_path / "large", {"width": 32, "heads": 4, "kv_heads": 2})
    assert len(gather_runs([small, large]).trials.trials) == 6


def test_our_run_in_wandb_states_its_setup():
    log = Log("", "", ReadOptions())
    describe_wandb_run(log, "run", {"lrplan_version": "0.1.0", "init": "org/model"}, {})
    assert (log.facts.setup["optimizer"], log.facts.setup["init"]) == ("adamw", "org/model")

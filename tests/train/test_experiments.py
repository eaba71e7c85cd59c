"""Sweeps over any setting, over data, and from a checkpoint."""

import re
import shlex
import shutil
import textwrap
from pathlib import Path

import numpy as np
import pytest
import training
from training import as_words, assert_identical, checkpoint, flip_a_bit, printed_command, rows, train_words

from lrplan.data import DataOrder, TokenStore, prepare
from lrplan.records import Run
from lrplan.train.settings.declare import ConfigError
from lrplan.train.sweep.mixtures import draw_mixtures

SMALL = {"layers": 1, "steps": 5, "eval_sequences": 2}


@pytest.fixture(scope="module")
def others(store, tmp_path_factory):
    """Their folders have one name."""
    folder = tmp_path_factory.mktemp("others")
    texts = {"a": training.write_corpus(folder, textwrap), "b": training.write_corpus(folder, shlex)}
    return [
        prepare([text], folder / name / "my tokens", tokenizer=store, val_fraction=0.1).path
        for name, text in texts.items()
    ]


@pytest.fixture(scope="module")
def trunk(trained, tmp_path_factory):
    return trained(tmp_path_factory.mktemp("trunk") / "trunk", layers=1, keep_steps=4)


@pytest.fixture
def sweep(cli, store, tmp_path):
    return lambda *more, **flags: cli(
        "sweep", *train_words(store, tmp_path / "s", **SMALL | flags)[1:], *more
    )


@pytest.fixture
def cool(cli, trunk, tmp_path):
    return lambda *more, **flags: cli(
        "sweep", *as_words(**{"from_run": trunk, "out": tmp_path / "s"} | flags), *more
    )


def names(result):
    return [Path(run["run"]).name for run in result.json["runs"]]


def test_a_sweep_grows_by_an_axis_and_shares_only_what_its_runs_have_in_common(
    sweep, train, tmp_path, updates
):
    sweep(seed=None, seeds="0")
    axes = ("--vary", "optimizer=adamw,muon", "--vary", "schedule=wsd,cosine", "--json")
    result = sweep(*axes)
    assert [
        (name, run["from_step"]) for name, run in zip(names(result), result.json["runs"], strict=True)
    ] == [
        ("wsd0.4-steps5-lr0.01-seed0", 0),
        ("cosine-steps5-lr0.01-seed0-optimizer=adamw", 0),  # the trunk has no checkpoint that early
        ("wsd0.4-steps5-lr0.01-seed0-optimizer=muon", 0),
        ("cosine-steps5-lr0.01-seed0-optimizer=muon", 2),
    ]
    assert sweep(*axes).json == result.json and len(updates) == 18
    train(tmp_path / "alone", **SMALL, optimizer="muon", schedule="cosine", cooldown=None)
    assert_identical(Path(result.json["runs"][-1]["run"]), tmp_path / "alone")
    assert "--clip 1.0, not 0.5" in sweep(*axes, clip=0.5, lr=0.02).err


def test_a_config_file_varies_presets_switches_and_pairs(cli, store, tmp_path):
    axes = (
        '["preset=tiny,60m", "document_mask=true,false", "betas=0.9,0.95", "betas=0.8,0.9", "seq-len=8,16"]'
    )
    (tmp_path / "s.toml").write_text(f"vary = {axes}\nsteps = 10\nwarmup = 2\nbatch_size = 2\nseq_len = 16")
    result = cli(
        "sweep", *as_words(data=store, out=tmp_path / "s", config=tmp_path / "s.toml"), "--dry-run", "--json"
    )
    assert len(set(names(result))) == 16 and not any(run["parent"] for run in result.json["runs"])
    assert "wsd0.2-steps20-lr0.001-seed0-betas=0.8+0.9-document_mask=True-preset=60m-seq_len=8" in names(
        result
    )


def test_runs_on_other_data_measure_all_of_it_and_are_ranked_on_that(sweep, store, others, tmp_path):
    a, b = others
    axes = ("--vary", f"data={a}", "--vary", f"mix={a}=1,{b}=3")
    said = sweep(*axes, data=None).out
    runs = sweep(*axes, "--json", data=None).json["runs"]
    assert [run["mix"] for run in runs] == [
        {"a-my tokens": 1, "b-my tokens": 0},
        {"a-my tokens": 0.25, "b-my tokens": 0.75},
    ]
    for run in runs:
        assert re.fullmatch(r"[\w.+@=-]+", Path(run["run"]).name)
        last = rows(Path(run["run"]))[-1]
        assert f"{(last['full_val_loss/a-my tokens'] + last['full_val_loss/b-my tokens']) / 2:.4f}" in said
    (grown,) = sweep("--vary", f"data={b}", "--json", data=None).json["runs"]
    assert "val_loss/a-my tokens" in rows(Path(grown["run"]))[-1]
    refused = sweep("--vary", f"data={b},{store}", data=None)
    assert (refused.code, "would not compare" in refused.err) == (2, True)
    assert len(list((tmp_path / "s").iterdir())) == 3


def test_a_store_and_its_beginning_are_told_apart(sweep, store, tmp_path):
    text = training.write_corpus(tmp_path, textwrap)
    large, small = (
        prepare([text], tmp_path / name, tokenizer=store, val_fraction=0.1, max_tokens=tokens).path
        for name, tokens in {"large": None, "small": 3000}.items()
    )
    words = ("--vary", f"data={large},{small}", "--json")
    first = sweep(*words, data=None, stop_at=1)
    assert names(sweep(*words, "--dry-run", data=None)) == names(first) and len(set(names(first))) == 2


def test_one_mixture_is_held_to_its_weights(sweep, others):
    assert sweep(data=None, mix="{}=1,{}=2".format(*others), seeds="1", stop_at=1).code == 0
    assert sweep("--dry-run", data=None, mix="{}=2,{}=4".format(*others), seeds="1,2").code == 0
    assert "not the data of this sweep" in sweep(data=None, mix="{}=1,{}=1".format(*others), seeds="2").err


def test_candidates_for_a_cooldown_are_one_command_and_repeat_no_sequence(
    cool, cli, trunk, store, others, tmp_path
):
    axes = ["--seeds", "0,1", "--vary", f"data={store}", "--vary", f"mix={store}=1,{others[0]}=1"]
    assert "4 of 4 runs unfinished" in cool(*axes, stop_at=7).out
    runs = [Run.open(run["run"]) for run in cool(*axes, "--json").json["runs"]]
    assert_identical(runs[0].path, trunk)
    assert len({run.data["val_fingerprint"] for run in runs}) == 1
    orders = set()
    for run in runs:
        assert "full_val_loss/my tokens" in rows(run.path)[-1]
        order = DataOrder.of(run)
        drawn = tuple((leg.name, i) for step in range(10) for leg, i in order.sequences(step, range(6)))
        assert len(set(drawn)) == 60
        orders.add(drawn)
    assert len(orders) == 4
    words = ["cooldown", trunk, *as_words(from_step=6, to_steps=10, seed=1, out=tmp_path / "alone")]
    assert cli(*words).code == 0
    assert_identical(runs[2].path, tmp_path / "alone")
    assert "--seed 1, not 2" in cli(*words[:-4], *as_words(seed=2, out=tmp_path / "alone")).err


def test_learning_rates_from_a_checkpoint_are_one_setting_with_a_command_that_works(
    cool, cli, updates, tmp_path
):
    result = cool(from_step=4, lrs="1e-3,0.03,3", horizons="6")
    assert updates == pytest.approx([1e-3, 5e-4, 0.03, 0.015, 3, 1.5])
    assert len(cli("rank", tmp_path / "s", "--json").json["groups"]) == 1
    trained = Run.open(cli(*printed_command(result.out), "--json").json["run"])
    best = cool("--json", from_step=4, lrs="1e-3,0.03,3", horizons="6").json["recommended"]
    assert best["fitted"] and (trained.lr_at(4), trained.schedule.steps) == (pytest.approx(best["lr"]), 6)


def test_a_mixture_from_a_published_model_is_swept_by_the_command_that_train_prints(
    cli, store, others, tmp_path
):
    training.write_llama(tmp_path / "llama", store)
    flags = {"data": None, "lr": None, "mix": f"{store}=3,{others[0]}=1"}
    refused = cli(*training.init_words(store, tmp_path / "run", tmp_path / "llama", **flags))
    runs = cli(*printed_command(refused.err), "--mixtures", 2, "--dry-run", "--json").json["runs"]
    assert len({run["run"] for run in runs}) == 3 * 2 and runs[0]["mix"] == {"store": 0.75, "my tokens": 0.25}


def test_a_cooldown_has_a_usual_length_and_the_same_tokens_at_any_batch_size(cool):
    runs = cool("--dry-run", "--json", batch_sizes="3,6,12").json["runs"]
    assert [(run["from_step"], run["steps"]) for run in runs] == [(6, 14), (6, 10), (6, 8)]
    assert names(cool("--dry-run", "--json", from_step=4, seeds="0")) == ["from4-steps5-lr0.01-seed0"]
    assert "no checkpoint at step 5" in cool(from_step=5, seeds="0").err


def test_a_damaged_checkpoint_is_not_made_up_for_by_training_from_step_0(cool, trunk, tmp_path):
    flip_a_bit(checkpoint(shutil.copytree(trunk, tmp_path / "copy"), 6))
    result = cool(from_run=tmp_path / "copy", seeds="1")
    assert (result.code != 0, "damaged" in result.err, (tmp_path / "s").exists()) == (True, True, False)


def test_drawn_mixtures_grow_and_end_with_the_command_that_fits_them(cool, store, others, tmp_path, updates):
    mix = f"{store}=0.9,{others[0]}=0.1"
    cool(mix=mix, mixtures=2, horizons="8")
    result = cool(mix=mix, mixtures=3, horizons="8")
    assert printed_command(result.out) == ["fit-mix", str(tmp_path / "s")] and len(updates) == 3 * 2
    last_rows = [rows(run)[-1] for run in (tmp_path / "s").iterdir()]
    assert sorted(row.get("tokens/my tokens", 0) for row in last_rows) == [0, 16, 12 * 16]
    assert all({"val_loss/store", "val_loss/my tokens"} < row.keys() for row in last_rows)


def test_no_drawn_mixture_needs_more_than_a_small_store_has(sweep, store, others):
    result = sweep("--dry-run", "--json", data=None, mix=f"{store}=19,{others[1]}=1", mixtures=6, steps=200)
    most = max(run["mix"]["my tokens"] for run in result.json["runs"])
    assert 0 < TokenStore.open(others[1]).train_tokens / (200 * 6 * 16) - most < 0.02 and most < 1


def shares(given, count, unseen=None):
    mixes = draw_mixtures(given, count, dict.fromkeys(given, 1e9) | (unseen or {}), 10_000)
    return np.array([[mix[name] / sum(mix.values()) for name in given] for mix in mixes])


def test_the_shares_of_two_stores_are_spread_evenly_over_what_the_stores_can_supply():
    assert sorted(shares({"a": 9, "b": 1}, 6)[:, 0]) == [0, 0.25, 0.5, 0.75, 0.9, 1]
    assert sorted(shares({"a": 19, "b": 1}, 6, {"b": 4001})[:, 1]) == [0, 0.05, 0.1, 0.2, 0.3, 0.4]
    with pytest.raises(ConfigError, match="only 101 distinct"):
        shares({"a": 1, "b": 1}, 102)


@pytest.mark.parametrize("weights", [(1, 1, 1), (70, 10, 10, 10), (30, 20, 20, 10, 10, 5, 4, 1)])
def test_mixtures_begin_with_the_given_one_and_reach_small_and_large_shares_of_every_store(weights):
    given = {f"store{at}": weight for at, weight in enumerate(weights)}
    drawn = shares(given, 32)
    assert drawn[0] == pytest.approx(np.array(weights) / sum(weights))
    assert (drawn[:12] == shares(given, 12)).all() and len(np.unique(drawn, axis=0)) == 32
    assert drawn.min(axis=0).max() < 0.1 / len(given) and drawn.max(axis=0).min() > 2 / len(given)
    assert shares(given, 32, {"store1": 3500})[:, 1].max() <= 0.35


@pytest.mark.parametrize("from_run", [False, True])
def test_the_advised_mixture_trains_and_repeats_no_token(cli, sweep, cool, store, tmp_path, from_run):
    (text := tmp_path / "sums.txt").write_text("".join(f"{n} + {n} = {2 * n}\n" for n in range(500)))
    sums = prepare([text], tmp_path / "my tokens", tokenizer=store, val_fraction=0.1)
    flags = {"mix": f"{store}=1,{sums.path}=1", "mixtures": 6, "log_every": 10}
    swept = (
        cool(horizons=24, from_step=4, lr=0.02, **flags) if from_run else sweep(data=None, steps=20, **flags)
    )
    words = printed_command(swept.out.splitlines()[-1])
    more = ["--target", "my tokens=1", "--to-tokens", 3 * sums.train_tokens]
    found = cli(*words, *more, "--plot", tmp_path / "mix.png", "--json").json
    assert 0.3 < found["mix"]["my tokens"] < 0.36 and (tmp_path / "mix.png").exists()
    assert cli(*shlex.split(found["command"])[1:], "--dry-run").code == 0

    twice = cli(*words, *more, "--max-passes", 2, "--json").json
    assert twice["mix"]["my tokens"] > 0.6 and cli(*shlex.split(twice["command"])[1:], "--dry-run").code == 0

    found = cli(*words, "--json").json
    trained = cli(*shlex.split(found["command"])[1:], "--json").json
    for name, (low, high) in found["interval"].items():
        assert low <= trained[f"full_val_loss/{name}"] <= high
    assert cli("report", tmp_path / "s", "--out", tmp_path / "r.html").code == 0
    assert 'id="mixtures"' in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("start", ["init", "cooldown", "branch"])
def test_the_runs_to_add_train_as_the_others_did_and_join_the_next_fit(cli, store, trunk, tmp_path, start):
    (text := tmp_path / "sums.txt").write_text("".join(f"{n} + {n} = {2 * n}\n" for n in range(500)))
    sums, out = prepare([text], tmp_path / "sums", tokenizer=store, val_fraction=0.1).path, tmp_path / "s"
    words = [start, trunk, "--from-step", 4, "--batch-size", 8, *["--to-steps", 9] * (start == "cooldown")]
    if start == "init":  # at the learning rate that is the default without --init
        training.write_llama(llama := tmp_path / "llama", store, num_hidden_layers=1)
        words = ["train", "--init", llama, "--lr", 1e-3, "--steps", 5, "--warmup", 1, "--eval-sequences", 2]
        words += ["--batch-size", 8, "--seq-len", 16]
    for n in (1, 3, 5, 7):  # the second takes the name of a run to add
        assert (
            cli(*words, "--mix", f"{store}={10 - n},{sums}={n}", "--out", out / f"added-{n // 2}").code == 0
        )
    found = cli("fit-mix", out, "--target", "sums=1,store=0.005", "--json").json
    assert found["mix"]["sums"] > 0.98 and found["command"].split()[1] == words[0]
    assert start == "init" or found["mix"]["store"] > 0  # a share that would get none of so few sequences
    for command in found["runs_to_add"]:
        assert cli(*shlex.split(command)[1:]).code == 0
    sums.rename(tmp_path / "elsewhere")  # the advice needs no store
    again = cli("fit-mix", out).out
    assert again.startswith("The best mixture:") and "rests on 6 runs" in again


def test_a_sweeps_run_has_every_setting_that_train_gives_it(sweep, train, tmp_path):
    sweep(seeds="0", log_every=None)
    train(tmp_path / "alone", **SMALL, log_every=None)
    (swept,) = (tmp_path / "s").glob("wsd*")
    assert Run.open(swept).config == Run.open(tmp_path / "alone").config
    assert Run.open(swept).config["eval_every"] == 50  # the preset's

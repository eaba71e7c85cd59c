"""Mixtures, branches that change the recipe, and spikes, through the command line."""

import json
import shlex
import shutil
import textwrap

import pytest
import torch
from training import (
    FACTORS,
    assert_identical,
    column,
    history,
    printed_command,
    rows,
    tensors,
    train_words,
    write_corpus,
)

from lrplan import records, scheduler
from lrplan.cli import main
from lrplan.data import Batches, DataOrder, TokenStore, prepare
from lrplan.records import Run
from lrplan.scheduler import extend, wsd
from lrplan.scheduler.extension import scale_from
from lrplan.train.engine.learner import Learner
from lrplan.train.engine.spike_guard import SpikeGuard
from lrplan.train.settings.config import Mix
from lrplan.train.settings.declare import ConfigError


@pytest.fixture(scope="module")
def other(store, tmp_path_factory):
    folder = tmp_path_factory.mktemp("other")
    return prepare([write_corpus(folder, textwrap)], folder / "other", tokenizer=store, val_fraction=0.1).path


@pytest.fixture(scope="module")
def mix(store, other):
    return f"{store}=2,{other}=1"


@pytest.fixture(scope="module")
def trunk(store, tmp_path_factory):
    out = tmp_path_factory.mktemp("trunk") / "trunk"
    assert main(train_words(store, out, keep_steps=4)) == 0
    return out


@pytest.fixture(scope="module")
def mixed(mix, tmp_path_factory):
    out = tmp_path_factory.mktemp("mixed") / "mixed"
    assert main(train_words(None, out, mix=mix, keep_steps=4, eval_every=2)) == 0
    return out


@pytest.fixture
def branch(cli, tmp_path):
    def run(parent, *words, out="branch", step=4):
        return cli("branch", parent, "--from-step", step, "--out", tmp_path / out, *words)

    return run


@pytest.fixture
def batches(monkeypatch):
    """The rows of every update that is made."""
    seen, update = [], Learner.update

    def updating(self, batch, lr):
        seen.append([row for micro in batch for row in micro.tokens[: micro.sequences].tolist()])
        return update(self, batch, lr)

    monkeypatch.setattr(Learner, "update", updating)
    return seen


def version(run):
    return json.loads((run / "run.json").read_text())["format_version"]


def planned(run, steps):
    order = DataOrder.from_dict(Run.open(run).data)
    read = Batches(order, TokenStore.open(order.path))
    return [read.train(step, range(order.batch_size))[:, :-1].tolist() for step in steps]


def test_a_mixture_logs_each_stores_loss_and_tokens(cli, mixed, store, other):
    last = rows(mixed)[-1]
    assert (last["tokens/store"], last["tokens/other"], last["tokens"]) == (640, 320, 960)
    for key in ("val_loss", "full_val_loss"):
        assert last[key] == pytest.approx((2 * last[f"{key}/store"] + last[f"{key}/other"]) / 3)
    alone = {path.name: cli("eval", mixed, "--data", path, "--json").json["loss"] for path in (store, other)}
    assert alone == pytest.approx({name: last[f"full_val_loss/{name}"] for name in alone})
    together = cli("eval", mixed, "--json").json
    assert (together["loss"], together["stores"]) == (
        pytest.approx(last["full_val_loss"]),
        pytest.approx(alone),
    )


def test_the_analysis_reads_a_mixtures_val_loss(mixed):
    from lrplan.analysis import read_curve

    assert read_curve(mixed).losses.tolist() == [row["val_loss"] for row in rows(mixed)[1::2]]


def test_a_mixture_from_a_config_file_resumes_after_its_stores_moved(cli, mixed, store, other, tmp_path):
    out, config = tmp_path / "run", tmp_path / "run.toml"
    first, second = (shutil.copytree(path, tmp_path / f"old {path.name}") for path in (store, other))
    config.write_text(f'[mix]\n"{second}" = 0.25\n"{first}" = 0.5\n')
    said = cli(*train_words(None, out, config=config, stop_at=3)).err
    assert "from 2 stores:\n  old other   33.3%" in said
    first, second = first.rename(tmp_path / "x,y"), second.rename(tmp_path / "a=b")
    refused = cli(*train_words(None, out, mix=f"{first}=1,{second}=1"))
    assert refused.code == 2
    assert "other weights" in refused.err
    assert cli(*train_words(None, out, mix=f"{first}=2,{second}=1")).code == 0
    assert_identical(out, mixed)


def test_repeats_of_one_store_need_a_flag(cli, mix, other, tmp_path):
    words = [*train_words(None, tmp_path / "run", mix=mix, steps=600), "--dry-run", "--json"]
    assert f"passes over {other}" in cli(*words).err
    uses = {use["name"]: use["passes"] for use in cli(*words, "--allow-repeat").json["stores"]}
    assert uses["other"] == 1200 / ((TokenStore.open(other).train_tokens - 1) // 16)
    assert uses["store"] < 1 < uses["other"]


@pytest.mark.parametrize(
    "text", ["a", "a=1,b", "a=-1,b=2", "a=0", "a=1,a=2", "a=0,7,b=0,3", "a=1e999999999", 5]
)
def test_a_bad_mixture_is_refused(text):
    with pytest.raises(ConfigError, match="--mix is"):
        Mix(mix=text)


def test_the_data_is_given_once(cli, store, mix, tmp_path):
    assert "Give one of them" in cli(*train_words(store, tmp_path / "run", mix=mix)).err
    assert "Give --data" in cli(*train_words(None, tmp_path / "run")).err


@pytest.mark.parametrize("parent", ["trunk", "mixed"])
def test_a_branch_with_no_change_equals_its_parent(parent, branch, request, tmp_path):
    parent = request.getfixturevalue(parent)
    assert branch(parent, "--batch-size", 6, "--lr", 1e-2).code == 0
    assert_identical(tmp_path / "branch", parent)
    assert version(parent) == version(tmp_path / "branch") == 2
    assert len(Run.open(tmp_path / "branch").stages) == 1


def test_a_branch_scales_the_rest_of_the_schedule_and_so_does_its_own_branch(branch, trunk, tmp_path):
    assert "learning rate from 0.01 to 0.005" in branch(trunk, "--lr", 5e-3).err
    assert "from 0.005 to 0.02" in branch(tmp_path / "branch", "--lr", 2e-2, out="again", step=6).err
    lrs = [1e-2] * 4 + [5e-3] * 2 + [2e-2] * 4
    expected = [lr * factor for lr, factor in zip(lrs, FACTORS, strict=True)]
    assert column(tmp_path / "again", "lr") == pytest.approx(expected)
    assert Run.open(tmp_path / "again").lrs().tolist() == column(tmp_path / "again", "lr")
    assert "--lr 0.005, not 0.004" in branch(trunk, "--lr", 4e-3).err


@pytest.mark.parametrize("start", [0, 3, 10, 50, 90])
@pytest.mark.parametrize("family", ["wsd", "cosine", "linear", "constant", "inv_sqrt"])
def test_scaling_changes_no_factor_before_the_step_and_all_after_it(family, start):
    schedule = getattr(scheduler, family)(100, warmup=10)
    old, new = schedule.factors(), scale_from(schedule, start, 0.3).factors()
    assert new[:start].tolist() == old[:start].tolist()
    assert new[start:] == pytest.approx(0.3 * old[start:], rel=1e-12)


def test_a_branch_decays_and_clips_as_it_was_told(branch, trunk, tmp_path):
    branch(trunk, "--stop-at", 5, out="same")
    branch(trunk, "--stop-at", 5, "--weight-decay", 1.1, out="decayed")
    branch(trunk, "--stop-at", 5, "--clip", 1e-9, out="clipped")
    before, same, decayed, clipped = (
        tensors(trunk, 4),
        *(tensors(tmp_path / n) for n in ("same", "decayed", "clipped")),
    )
    name = next(name for name in before if "qkv" in name and name.startswith("model."))
    torch.testing.assert_close(same[name] - decayed[name], 1e-2 * before[name], atol=1e-7, rtol=1e-3)
    moment = name.replace("model.", "optimizer.") + ".exp_avg"
    torch.testing.assert_close(clipped[moment], 0.9 * before[moment], atol=1e-9, rtol=1e-5)
    assert Run.open(tmp_path / "decayed").changes == {"weight_decay": (0.1, 1.1)}


def test_three_stages_count_their_tokens_and_resume_exactly(cli, branch, mixed, store, other, tmp_path):
    second = ["--batch-size", 4, "--mix", f"{store}=1,{other}=3"]
    assert branch(mixed, *second, out="unbroken").code == 0
    assert "768 tokens" in branch(mixed, *second, "--stop-at", 5).err
    assert "--batch-size 4, not 8" in branch(mixed, "--batch-size", 8).err
    assert branch(mixed).code == 0
    assert_identical(tmp_path / "branch", tmp_path / "unbroken")
    third = ["--from-step", 6, "--to-steps", 9, "--seq-len", 8, "--data", other, "--out", tmp_path / "third"]
    assert cli("cooldown", tmp_path / "branch", *third).code == 0
    last = rows(tmp_path / "third")[-1]
    assert column(tmp_path / "third", "tokens") == [96, 192, 288, 384, 448, 512, 544, 576, 608]
    assert (last["tokens/store"], last["tokens/other"]) == (256 + 32, 128 + 96 + 96)
    assert last["val_loss"] == pytest.approx((2 * last["val_loss/store"] + last["val_loss/other"]) / 3)
    stages = Run.open(tmp_path / "third").stages
    assert [(s.first_step, s.batch_size, s.seq_len) for s in stages] == [(0, 6, 16), (4, 4, 16), (6, 4, 8)]
    assert "changed its recipe at step 4" in branch(tmp_path / "branch", out="early", step=0).err
    assert cli("export", tmp_path / "third", "--out", tmp_path / "model").code == 0
    assert "sequence length from 16 to 8" in (tmp_path / "model" / "README.md").read_text()


def test_a_branch_takes_weights_with_a_fraction(branch, trunk, store, other, tmp_path):
    assert branch(trunk, "--mix", f"{store}=0.25,{other}=75%", "--stop-at", 5).code == 0
    assert Run.open(tmp_path / "branch").stages[-1].mix == {"store": 0.25, "other": 0.75}


def test_a_new_store_gets_its_own_loss_and_val_loss_keeps_its_meaning(branch, trunk, mix, tmp_path):
    assert branch(trunk, "--mix", mix).code == 0
    last = rows(tmp_path / "branch")[-1]
    assert last["val_loss"] == last["val_loss/store"] != last["val_loss/other"]


def test_an_extension_at_a_new_batch_size_ends_at_the_tokens_asked_for(cli, trunk, tmp_path):
    words = ["extend", trunk, "--to-tokens", 576 + 7 * 192, "--batch-size", 12, "--out", tmp_path / "longer"]
    assert "1,920 tokens" in cli(*words, "--stop-at", 8).err
    assert cli(*words, "--json").json["tokens"] == 1920


def test_batches_are_left_out_once_across_resumes_and_branches(branch, mixed, batches, tmp_path):
    assert branch(mixed, "--skip-batches", 3, "--stop-at", 5).code == 0
    assert branch(mixed, "--skip-batches", 3, "--stop-at", 7).code == branch(mixed).code == 0
    assert batches == planned(mixed, range(7, 13))
    assert "--skip-batches 3, not 2" in branch(mixed, "--skip-batches", 2).err
    assert branch(mixed, "--skip-batches", 3, "--stop-at", 5, out="first").code == 0
    batches.clear()
    assert branch(tmp_path / "first", out="same").code == 0
    assert branch(tmp_path / "first", "--skip-batches", 2, out="more").code == 0
    assert batches == planned(mixed, [*range(7, 13), *range(9, 15)])
    assert Run.open(tmp_path / "more").changes == {"skipped_batches": (0, 5)}


def poison(monkeypatch, rows_, factor):
    """Multiply the gradient of one batch, at whatever step it comes."""
    update = Learner.update

    def updating(self, batch, lr):
        bad = batch[0].tokens.tolist() == rows_
        hooks = [p.register_hook(lambda grad: grad * factor) for p in self.parameters.values() if bad]
        result = update(self, batch, lr)
        for hook in hooks:
            hook.remove()
        return result

    monkeypatch.setattr(Learner, "update", updating)


@pytest.mark.parametrize(("every", "start"), [(4, 4), (100, 0)])
def test_a_bad_gradient_prints_a_command_that_gets_past_it(
    cli, train, trunk, every, start, tmp_path, monkeypatch
):
    poison(monkeypatch, planned(trunk, [5])[0], float("nan"))
    failed = train(tmp_path / "a run", checkpoint_every=every)
    assert failed.code == 1
    words = printed_command(failed.err)
    assert words[2:6] == ["--from-step", str(start), "--skip-batches", str(6 - start)]
    assert cli(*words, "--json").json["state"] == "finished"


def test_plan_does_not_wait_for_a_run_that_failed(cli, train, tmp_path):
    train(tmp_path, steps=30, eval_every=2, stop_at=12)
    assert "Let it train on" in " ".join(cli("plan", tmp_path, "--to-steps", 60).out.split())
    Run.open(tmp_path).set_status("failed", 13)
    said = " ".join(cli("plan", tmp_path, "--to-steps", 60).out.split())
    assert "It failed after step 13" in said and "Let it train on" not in said


def test_plan_prints_the_way_back_past_a_blow_up(cli, train, tmp_path):
    run = tmp_path / "run"
    assert train(run, steps=30, cooldown=0.1, eval_every=2, checkpoint_every=5, keep_last=9).code == 0
    losses = {step: 6.0 if step > 22 else 3 + abs(step - 12) / 1000 for step in range(1, 31)}
    spiked = [row | {key: losses[row["step"]] for key in row if "loss" in key} for row in rows(run)]
    (run / "metrics.jsonl").write_text("".join(json.dumps(row) + "\n" for row in spiked))
    command = cli("plan", run, "--to-steps", 60, "--json").json["rollback"]
    assert "--from-step 20 --lr 0.005 " in command
    assert command in cli("plan", run, "--to-steps", 60).out
    assert cli(*shlex.split(command)[1:], "--stop-at", 21).code == 0
    for step in (5, 10, 15, 20):
        shutil.rmtree(Run.open(run).checkpoints.path(step))
    assert "--from-step 0 " in cli("plan", run, "--to-steps", 60, "--json").json["rollback"]


def test_the_text_of_a_step_is_what_that_update_trained_on(cli, branch, mixed, store, batches, tmp_path):
    from tokenizers import Tokenizer

    branch(mixed, "--seq-len", 8, "--stop-at", 5)
    found = cli("batch", tmp_path / "branch", "--step", 5, "--json").json["sequences"]
    tokenizer = Tokenizer.from_file(str(store / "tokenizer" / "tokenizer.json"))
    assert sorted(each["store"] for each in found) == ["other"] * 2 + ["store"] * 4
    for each, row in zip(found, batches[0], strict=True):
        assert each["text"].startswith(tokenizer.decode(row, skip_special_tokens=False))
    assert f"=== Row 0: {found[0]['store']}" in cli("batch", tmp_path / "branch", "--step", 5).out
    assert "from 1 to 10" in cli("batch", mixed, "--step", 0).err


def test_skipping_with_no_spike_changes_nothing_but_the_format(train, tmp_path):
    assert (
        train(tmp_path / "plain", steps=25).code == train(tmp_path / "on", steps=25, skip_spikes=20).code == 0
    )
    assert_identical(tmp_path / "on", tmp_path / "plain")
    assert set(column(tmp_path / "on", "skipped_updates")) == {0}
    assert (version(tmp_path / "plain"), version(tmp_path / "on")) == (2, 2)


def test_a_spike_is_skipped_without_a_step_of_adam_and_resumes_exactly(train, trunk, tmp_path, monkeypatch):
    poison(monkeypatch, planned(trunk, [20])[0], 1000.0)
    counts, update = [], Learner.update

    def counting(self, batch, lr):
        result = update(self, batch, lr)
        counts.append({int(count) for count in self.optimizers[0].updates.values()})
        return result

    monkeypatch.setattr(Learner, "update", counting)
    run, flags = tmp_path / "run", {"steps": 25, "skip_spikes": 20, "keep_steps": "20,21"}
    assert "Skipped the update of step 21" in train(run, **flags).err
    assert counts[18:] == [{n} for n in (19, 20, 20, 21, 22, 23, 24)]
    torch.testing.assert_close(tensors(run, 21), tensors(run, 20), atol=0, rtol=0)
    assert column(run, "skipped_updates") == [0] * 20 + [1] * 5
    for stop in (19, 22, None):
        assert train(tmp_path / "stopped", stop_at=stop, **flags).code == 0
    assert_identical(tmp_path / "stopped", run)
    assert rows(tmp_path / "stopped")[-1]["last_skipped_step"] == 21
    assert history(run)[20][3] > 100


def test_a_rise_that_lasts_is_skipped_for_half_a_window():
    guard = SpikeGuard(5, torch.device("cpu"))
    skipped = [n for n in range(100) if guard.skips(torch.tensor(1.0 if n < 40 else 10.0))]
    assert skipped == list(range(40, 56))


def test_a_branch_turns_the_skipping_of_spikes_off_and_resumes_by_the_same_command(train, branch, tmp_path):
    train(tmp_path / "guarded", skip_spikes=5, keep_steps=4)
    assert branch(tmp_path / "guarded", "--skip-spikes", 0, "--stop-at", 5).code == 0
    assert Run.open(tmp_path / "branch").changes == {"skip_spikes": (5, None)}
    assert "--skip-spikes 0, not 3" in branch(tmp_path / "guarded", "--skip-spikes", 3).err
    assert branch(tmp_path / "guarded", "--skip-spikes", 0).code == 0


@pytest.mark.parametrize(
    "place", [(), ("config",), ("model",), ("parent",), ("stages", 0), ("data", "stages", 0)]
)
def test_format_2_refuses_an_unknown_key_by_name(place, branch, mixed, tmp_path):
    branch(mixed, "--stop-at", 5)
    file = tmp_path / "branch" / "run.json"
    part = content = records.run._JSON.read(file)
    for key in place:
        part = part[key]
    part["warp"] = 9
    records.run._JSON.write(file, content)
    for result in (branch(mixed), branch(tmp_path / "branch", out="child")):
        assert result.code == 2
        assert "'warp'" in result.err


def test_the_report_shows_each_stores_loss(cli, mixed, tmp_path):
    assert cli("report", mixed, "--out", tmp_path / "page.html").code == 0
    last, page = rows(mixed)[-1], (tmp_path / "page.html").read_text()
    assert f"other {last['val_loss/other']:.4f}, store {last['val_loss/store']:.4f}" in page


@pytest.mark.parametrize(
    ("flag", "key", "stored"),
    [("--skip-spikes", "skip_spikes", None), ("--clip", "clip", 0), ("--keep-every", "keep_every", None)],
)
def test_0_turns_a_setting_off_in_every_kind_of_branch(cli, train, tmp_path, flag, key, stored):
    parent, file = tmp_path / "parent", tmp_path / "off.toml"
    train(parent, skip_spikes=5, keep_every=2)
    file.write_text(f"{key} = 0")
    for command, off in (("extend", [flag, 0]), ("cooldown", ["--config", file])):
        words = [command, parent, "--from-step", 4, "--to-steps", 12, *off, "--out", tmp_path / command]
        assert cli(*words, "--stop-at", 5).code == cli(*words, "--stop-at", 6).code == 0
        assert Run.open(tmp_path / command).config[key] == stored


@pytest.mark.parametrize(("change", "skipped"), [("mix", 0), ("batch_size", 0), ("seq_len", 0), ("clip", 3)])
def test_spikes_are_judged_afresh_after_a_change_of_the_batches(
    train, branch, other, tmp_path, monkeypatch, change, skipped
):
    train(tmp_path / "trunk", steps=23, cooldown=0, skip_spikes=5, keep_steps=20)
    skips = SpikeGuard.skips
    monkeypatch.setattr(SpikeGuard, "skips", lambda self, norm: skips(self, 100 * norm))
    flags = [f"--{change.replace('_', '-')}", f"{other}=1" if change == "mix" else 8]
    assert branch(tmp_path / "trunk", *flags, "--stop-at", 21, step=20).code == 0
    assert branch(tmp_path / "trunk", *flags, step=20).code == 0
    assert rows(tmp_path / "branch")[-1]["skipped_updates"] == skipped


@pytest.mark.parametrize(
    ("schedule", "step", "share"),
    [
        (extend(wsd(10, 2), 30).schedule, 15, 1),
        (extend(wsd(10, 2), 30, ramp=4).schedule, 15, 1),
        (extend(wsd(10, 2), 30).schedule, 4, 1),
        (extend(wsd(10, 2), 30).schedule, 27, 0.5),
    ],
)
def test_a_branch_of_a_saved_schedule_trains_at_the_learning_rate_that_it_prints(
    train, branch, tmp_path, schedule, step, share
):
    (file := tmp_path / "schedule.json").write_text(schedule.to_json())
    train(tmp_path / "trunk", schedule=file, steps=None, warmup=None, cooldown=None, stop_at=step)
    said = branch(tmp_path / "trunk", "--lr", 2e-3, "--stop-at", step + 1, step=step).err
    assert column(tmp_path / "branch", "lr")[step] == pytest.approx(2e-3 * share)
    assert f"learning rate from {1e-2 * schedule(step) / share:g} to 0.002" in said
    assert ("goes on from 1e-3" in said) == (share < 1)
    assert branch(tmp_path / "trunk", "--lr", 2e-3, "--dry-run", step=step).code == 0


@pytest.mark.parametrize("line", ["weight_decay = 0", "weight-decay = 0", "lr = 1e-3", "compile = false"])
def test_a_setting_below_the_mix_table_is_refused(cli, store, other, tmp_path, line):
    (file := tmp_path / "run.toml").write_text(f'[mix]\n"{store}" = 1\n"{other}" = 0\n')
    words = [*train_words(None, tmp_path / "run", config=file), "--dry-run"]
    assert cli(*words).code == 0
    file.write_text(file.read_text() + line)
    assert "move it above [mix]" in cli(*words).err

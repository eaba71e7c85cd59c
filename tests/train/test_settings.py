import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import fields
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from training import snapshot, status

from lrplan.cli.flags.train import RecipeFlags, RunFlags
from lrplan.train.settings.config import RECIPE_KEYS, RUN_KEYS, TrainConfig
from lrplan.train.settings.declare import ConfigError


def stored(run):
    return json.loads((run / "run.json").read_text())["config"]


def test_every_setting_has_a_flag():
    assert tuple(flag.name for flag in fields(RecipeFlags)) == ("preset", *RECIPE_KEYS)
    assert tuple(flag.name for flag in fields(RunFlags)) == RUN_KEYS


def test_the_default_is_the_papers_recipe():
    config = TrainConfig.resolve({"preset": "210m"})
    assert (config.layers, config.width, config.heads, config.seq_len) == (24, 768, 12, 512)
    assert (config.betas, config.weight_decay, config.clip) == ((0.9, 0.95), 0.1, 1)
    assert (config.batch_size, config.micro_batch_size) == (200, "auto")
    lrs = [config.lr * config.build_schedule()(step) for step in (50, 40_050)]
    assert lrs == pytest.approx([0.000175, 0.000995], rel=1e-12)  # as in the authors' logs


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_override_the_file_and_the_file_the_preset(train, tmp_path, encoding):
    file = tmp_path / "run.toml"
    file.write_text(
        'preset = "tiny"\nlr = 1\nseed = 5\nbetas = [0.5, 0.6]\n', encoding=encoding, newline="\r\n"
    )
    assert train(tmp_path / "a", config=file, preset=None, lr=0.004, stop_at=1).code == 0
    config = stored(tmp_path / "a")
    assert (config["lr"], config["seed"], config["betas"], config["eval_every"]) == (0.004, 5, [0.5, 0.6], 50)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ({"lr": 0}, "positive, finite"),
        ({"lr": -1e-3}, "positive, finite"),
        ({"lr": "nan"}, "positive, finite"),
        ({"lr": "inf"}, "positive, finite"),
        ({"lr": "fast"}, "--lr"),
        ({"stpes": 5}, "--steps"),
        ({"preset": "125m"}, "124m"),
        ({"data": "nowhere"}, "lrplan prepare"),
        ({"config": "nowhere.toml"}, "nowhere.toml"),
        ({"batch_size": 10**6}, "too small for one batch"),
        ({"steps": 5000}, "--allow-repeat"),
        ({"warmup": 8}, "overlap"),
        ({"heads": 3}, "multiple of 6"),
        ({"betas": "0.9"}, "0.9,0.95"),
        ({"max_time": "soon"}, "90m"),
        ({"keep_last": 0}, "1 or more"),
        ({"schedule": "cosine"}, "cooldown"),
        ({"processes": 2}, "torchrun"),
    ],
)
def test_a_wrong_flag_is_refused_with_the_fix_before_anything_is_written(train, tmp_path, flags, said):
    result = train(tmp_path / "a", **flags)
    assert result.code == 2
    assert said in result.err
    assert not (tmp_path / "a").exists()


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("weight-decay = 0.1", "'weight_decay'"),
        ("[train]\nseed = 1", "top level"),
        ("seed = true", "an integer"),
        ('clip = "1"', "finite number"),
        ("seed: 1", "not valid TOML"),
        ("#" * 2**21, "1 MiB"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_config_file_is_refused_with_the_fix(train, tmp_path, text, said):
    (tmp_path / "run.toml").write_text(text)
    result = train(tmp_path / "a", config=tmp_path / "run.toml")
    assert (result.code, said in result.err, (tmp_path / "a").exists()) == (2, True, False)


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("019.,:-msdp", max_size=5), st.lists
)


@given(key=st.sampled_from(RECIPE_KEYS + RUN_KEYS), value=VALUES)
def test_any_value_is_refused_or_survives_being_stored(key, value):
    try:
        config = TrainConfig(**{key: value})
    except ConfigError as error:
        assert key.replace("_", "-") in str(error)
    else:
        text = json.dumps(config.to_stored(), allow_nan=False)
        assert TrainConfig.from_stored(json.loads(text)).to_stored() == config.to_stored()


@pytest.mark.parametrize(
    ("text", "seconds"), [("90", 90), ("90m", 5400), ("1.5h", 5400), ("1-02:03:04", 93_784)]
)
def test_max_time_is_read_as_people_write_it(text, seconds):
    assert TrainConfig(max_time=text).max_time == seconds


def test_a_resume_with_more_steps_is_refused_with_the_extend_command(train, tmp_path):
    train(tmp_path, steps=100, stop_at=3)
    before = snapshot(tmp_path)
    result = train(tmp_path, steps=200)
    assert result.code == 2
    assert "--steps 100, not 200" in result.err
    assert f"lrplan plan {tmp_path} --to-steps 200" in result.err
    assert snapshot(tmp_path) == before
    train(tmp_path, steps=100, stop_at=60)
    assert f"lrplan extend {tmp_path} --to-steps 200" in train(tmp_path, steps=200).err


@pytest.mark.parametrize(
    "flags", [{"lr": 0.02}, {"seed": 1}, {"batch_size": 4}, {"shape": "cosine"}, {"width": 32}]
)
def test_a_folder_that_holds_another_run_is_refused(train, tmp_path, flags):
    train(tmp_path)
    before = snapshot(tmp_path)
    result = train(tmp_path, **flags)
    assert (result.code, "holds another run" in result.err) == (2, True)
    assert snapshot(tmp_path) == before


def test_a_folder_with_other_things_in_it_is_refused(train, tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    for out in (tmp_path, tmp_path / "thesis.tex", tmp_path / "thesis.tex" / "run"):
        assert "new or empty folder" in train(out).err
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_finished_run_is_left_as_it_is(train, tmp_path):
    train(tmp_path)
    before = snapshot(tmp_path)
    result = train(tmp_path)
    assert (result.code, "is finished" in result.err) == (0, True)
    assert snapshot(tmp_path) == before


def test_a_run_and_its_store_can_be_moved(train, cli, store, tmp_path):
    train(tmp_path / "a", data=shutil.copytree(store, tmp_path / "first"), stop_at=3)
    moved = (tmp_path / "first").rename(tmp_path / "second")
    assert train((tmp_path / "a").rename(tmp_path / "b"), data=moved).code == 0
    assert status(tmp_path / "b") == ("finished", 10)
    assert cli("extend", tmp_path / "b", "--to-steps", 12, "--out", tmp_path / "c").code == 0


def test_a_dry_run_writes_nothing_and_its_sizes_come_true(train, tmp_path):
    flags = {"checkpoint_every": 2, "keep_last": 2}
    needs = train(tmp_path / "a", "--dry-run", "--json", **flags).json
    assert not (tmp_path / "a").exists()
    assert needs["tokens"] == 10 * 6 * 16
    train(tmp_path / "a", **flags)
    sizes = [file.stat().st_size for file in (tmp_path / "a").rglob("*.safetensors")]
    assert sizes[0] == pytest.approx(needs["checkpoint_bytes"], rel=0.03)
    assert sum(sizes) <= needs["disk_bytes"] <= 2 * sum(sizes)


def test_a_dry_run_refuses_what_the_disk_or_the_processes_cannot_take(train, tmp_path, monkeypatch):
    assert "among 4 processes" in train(tmp_path, "--dry-run", processes=4).err
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=10_000))
    refused = train(tmp_path, "--dry-run")
    assert refused.code == 2 and "free" in refused.err


def test_help_shows_the_declared_defaults_and_imports_no_numpy():
    code = "import sys, lrplan.cli as cli; cli.main(['train', '--help']); sys.exit('numpy' in sys.modules)"
    env = os.environ | {"COLUMNS": "200"}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stderr
    for flag, default in {"--steps": "50000", "--betas": "0.9,0.95", "--cooldown": "0.2 for wsd"}.items():
        assert re.search(rf"{flag} .*\[default: {default}\]", done.stdout)

"""What a release stored opens, resumes, extends and exports for ever, with that release's own results.

No expected value may change. tests/fixtures/README.md says where each comes from.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import released
from released import FIXTURES, PREPARE, RUNS, STORES
from training import column, status

from lrplan.data import DataOrder, TokenStore
from lrplan.models import ModelConfig
from lrplan.records import Run
from lrplan.records.stages import SETTINGS
from lrplan.scheduler import Schedule, extend, wsd
from lrplan.train.settings.config import STORED_KEYS, TrainConfig
from lrplan.train.settings.declare import keys_of

RECORDED = {
    name: facts
    for file in FIXTURES.glob("recorded-*.json")
    for name, facts in json.loads(file.read_text()).items()
}
SCHEDULES = FIXTURES / "schedule-v1"
FACTORS = {name: rest for name, *rest in map(str.split, (SCHEDULES / "factors.txt").read_text().splitlines())}


@pytest.fixture
def lrplan(cli, tmp_path, monkeypatch):
    """Run a command line in the test's folder. It must succeed."""
    monkeypatch.chdir(tmp_path)

    def run(command, *words):
        result = cli(*command.split(), *words)
        assert result.code == 0, result.err
        return result

    return run


def read(file):
    return json.loads(Path(file).read_text())


def assert_log(run, expected):
    found = released.log_columns(run)
    for key, values in expected.items():
        rounding = 1e-4 if "loss" in key or key == "grad_norm" else 1e-7
        np.testing.assert_allclose(
            np.array(found[key], float), np.array(values, float), rounding, err_msg=key
        )


def assert_trained_as_recorded(lrplan, run, recorded):
    assert status(run) == ("finished", recorded["log"]["step"][-1])
    assert_log(run, recorded["log"])
    assert recorded["batches"]
    for step, texts in recorded["batches"].items():
        sequences = lrplan(f"batch {run.name} --step {step} --json").json["sequences"]
        assert [sequence["text"] for sequence in sequences] == texts, step


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_and_exports_the_model_that_it_did(lrplan, tmp_path, name):
    run, recorded = released.lay_out(name, tmp_path).name, RECORDED[name]
    (listed,) = lrplan(f"status {run} --json").json["runs"]
    assert (listed["state"], listed["step"]) == ("interrupted", RUNS[name].stopped_at)
    assert lrplan(f"eval {run} --json").json["loss"] == pytest.approx(recorded["eval"], rel=1e-4)
    lrplan(f"export {run} --out model")
    logits = pytest.approx(recorded["export"]["logits"], abs=1e-5)
    assert released.exported("model") == recorded["export"] | {"logits": logits}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumes_by_the_command_that_began_it_and_then_extends(lrplan, tmp_path, name):
    run, stored = released.lay_out(name, tmp_path), RUNS[name]
    before = read(run / "run.json")
    assert f"from step {stored.stopped_at}" in lrplan(stored.command).err
    assert_trained_as_recorded(lrplan, run, RECORDED[name]["resumed"])
    after = read(run / "run.json")
    assert (after["id"], after["schedule"]) == (before["id"], before["schedule"])
    assert (before["parent"] or {}).items() <= (after["parent"] or {}).items()

    lrplan(f"extend {run.name} --to-steps {stored.extend_to} --out by-default --dry-run")
    lrplan(released.extension(name))
    assert_trained_as_recorded(lrplan, tmp_path / "longer", RECORDED[name]["extended"])


@pytest.mark.parametrize("name", RUNS)
def test_a_setting_that_a_run_lacks_is_as_it_was_trained_whatever_the_default(name):
    stored, run = read(FIXTURES / name / "run.json"), Run.open(FIXTURES / name)
    assert run.config.keys() >= set(STORED_KEYS) and run.model.keys() == set(keys_of(ModelConfig))
    assert run.config["optimizer"] == stored["config"].get("optimizer", "adamw")
    assert (run.config["deterministic"], TrainConfig.deterministic) == (False, True)


def finished_log(name):
    """The log that the code which wrote a run got from it."""
    log = read((FIXTURES / name).with_name("finished.json"))
    if "keys" not in log:
        log = {"keys": ["step", "lr", "train_loss", "grad_norm"], "rows": log[Path(name).name]}
    return dict(zip(log["keys"], map(list, zip(*log["rows"], strict=True)), strict=True))


MOVED_STORE = ["--data", FIXTURES / "store-v1"]
MOVED_MIXTURE = ["--mix", f"{FIXTURES}/store-v1=1,{FIXTURES}/store-v2=1"]


@pytest.mark.parametrize(
    ("name", "command", "stores"),
    [
        ("run-v1/trunk", f"train {released.PLAIN} --out trunk", MOVED_STORE),
        ("run-v1/branch", RUNS["run-v1/branch"].command, MOVED_STORE),
        ("run-v2/branch", "branch trunk --from-step 4 --out branch", MOVED_MIXTURE),
        ("run-v2-init/run", RUNS["run-v2-init/run"].command.replace("--data store-v1", ""), MOVED_STORE),
    ],
    ids=["run", "extension", "branch without its changes", "without the published model"],
)
def test_a_run_resumes_after_it_and_its_stores_have_moved(lrplan, tmp_path, name, command, stores):
    shutil.copytree((FIXTURES / name).parent, tmp_path, dirs_exist_ok=True)
    assert f"from step {RUNS[name].stopped_at}" in lrplan(command, *stores).err
    assert_log(tmp_path / Path(name).name, finished_log(name))


def test_a_run_of_version_1_branches_into_a_mixture(lrplan, tmp_path):
    shutil.copytree(FIXTURES / "run-v1", tmp_path, dirs_exist_ok=True)
    lrplan("branch trunk --from-step 6 --out same", *MOVED_STORE)
    assert_log(tmp_path / "same", finished_log("run-v1/trunk"))
    lrplan("branch trunk --from-step 6 --out mixed", *MOVED_MIXTURE)
    assert column(tmp_path / "mixed", "tokens")[-1] == 320
    assert [read(f"{name}/run.json")["format_version"] for name in ("same", "mixed")] == [2, 2]


def test_a_sweep_resumes_and_grows_after_it_has_moved(lrplan, tmp_path):
    shutil.copytree(FIXTURES / "store-v1", "store-v1")
    sweep = shutil.copytree(FIXTURES / "sweep-059d428", tmp_path / "sweep")
    ids = {file: read(file)["id"] for file in sweep.glob("*/run.json")}
    assert "has 6 of its 16 updates left" in lrplan(f"{released.SWEEP} {released.GRID}").err
    runs = lrplan(f"{released.SWEEP} {released.GROWN} --json").json["runs"]
    losses = {Path(run["run"]).name: run["loss"] for run in runs}
    assert losses == pytest.approx(read(sweep / "finished.json"), rel=1e-4)
    assert len(ids) == 2 and ids == {file: read(file)["id"] for file in ids}


def tokens(store, split):
    return b"".join(file.read_bytes() for file in sorted(Path(store).glob(f"{split}-*.bin")))


def documents(store, split="train"):
    """The fixtures' tokens are the bytes of the text, with 256 after each document."""
    return [
        text.encode("latin-1").decode() for text in tokens(store, split).decode("utf-16-le").split("Ā")[:-1]
    ]


def grow(lrplan, name, record="manifest.json"):
    store = shutil.copytree(FIXTURES / name, Path(name))
    (store / "manifest.json").rename(store / record)
    released.write_sources(name, Path())
    lrplan(f"{PREPARE} {name}")
    return store


def test_a_store_of_version_1_opens_and_holds_its_documents():
    store = TokenStore.open(FIXTURES / "store-v1")
    assert (store.train_tokens, store.val_tokens, store.vocab_size) == (1508, 237, 257)
    for split, first in {"train": "16.0 38.0 27.0 43.0", "val": "25.0 7.0 62.0 46.0"}.items():
        expected = [token for text in first.split() for token in (*text.encode(), 256)]
        assert store.read(split, 0, len(expected)).tolist() == expected
    assert store.tokenizer_files().keys() == {"tokenizer.json", "tokenizer_config.json"}


@pytest.mark.parametrize("record", ["manifest.json", "progress.json"], ids=["finished", "unfinished"])
@pytest.mark.parametrize("name", STORES)
def test_a_store_grows_to_the_bytes_that_its_release_gave(lrplan, name, record):
    store = grow(lrplan, name, record)
    assert released.token_files(store) == RECORDED[name]["files"]
    assert TokenStore.open(store).fingerprint == RECORDED[name]["fingerprint"]


@pytest.mark.parametrize("name", ["store-v1", "store-v2", "store-v2-grown"])
def test_a_store_grows_into_what_a_new_prepare_writes(lrplan, name):
    store = grow(lrplan, name)
    lrplan(f"{PREPARE} new")
    assert [tokens(store, split) for split in ("train", "val")] == [
        tokens("new", "train"),
        tokens("new", "val"),
    ]
    grown, new = read(store / "manifest.json"), read("new/manifest.json")
    if name != "store-v1":  # version 1 records less
        assert grown["reading"] == new["reading"]
    if name == "store-v2-grown":  # the others have smaller shards and blocks
        assert released.token_files(store) == released.token_files(Path("new"))


@pytest.mark.parametrize(
    ("name", "rules", "first_words"),
    [
        ("store-v1-rules", 1, {"data", "validation", "eval", "a/b.txt", "a-b.txt", "notes.md"}),
        ("store-v2", 2, {"data", "zip", "a/b.txt", "a-b.txt"}),
    ],
)
@pytest.mark.parametrize("record", ["manifest.json", "progress.json"], ids=["finished", "unfinished"])
def test_a_store_grows_by_the_rules_that_it_began_with(lrplan, name, rules, first_words, record):
    store = grow(lrplan, name, record)
    assert {text.split()[0] for text in documents(store)} == first_words
    after = read(store / "manifest.json")
    assert (after["version"], after["reading"]["recipe"]["rules"]) == (2, rules)


@pytest.mark.parametrize("name", sorted(path.name for path in SCHEDULES.glob("*.json")))
def test_a_schedule_gives_the_factors_that_it_did(name):
    schedule = Schedule.from_json((SCHEDULES / name).read_text())
    expected = [float(factor) for factor in FACTORS[name]]
    assert [schedule(step) for step in range(schedule.steps + 1)] == pytest.approx(expected, rel=1e-15, abs=0)
    assert Schedule.from_json(schedule.to_json()) == schedule


@pytest.mark.parametrize("name", ["schedule-v1/wsd.json", "schedule-v1/extension.json"])
def test_a_schedule_extends_as_it_did(name):
    longer = extend(Schedule.from_json((FIXTURES / name).read_text()), 40).schedule
    assert longer.factors().tolist() == pytest.approx(RECORDED[name]["extended"], rel=1e-7)


def test_an_extended_schedule_remembers_what_was_tuned():
    schedule = Schedule.from_json((SCHEDULES / "extension.json").read_text())
    assert schedule.tuned == wsd(10, 2, 0.4, "1-sqrt", 0.1)
    assert (extend(schedule, 40).cooldown_steps, extend(schedule, 40).shape) == (16, "1-sqrt")


@pytest.mark.parametrize("name", RUNS)
def test_the_views_that_analysis_reads_agree_with_what_training_reads(name):
    run = Run.open(FIXTURES / name)
    config, order = TrainConfig.from_stored(run.config), DataOrder.from_dict(run.data)
    for key, value in run.settings._asdict().items():
        assert (tuple(value) if isinstance(value, list) else value) == getattr(config, key)
    assert [getattr(run.stages[-1], key) for key in SETTINGS] == [getattr(config, key) for key in SETTINGS]
    seeds, held_out, *fingerprints = run.data_summary
    assert fingerprints == [order.tokenizer, order.fingerprint, order.val_fingerprint]
    assert set(seeds) == {stage.seed for stage in order.stages}
    splits = [(split.name, split.fingerprint, split.weight) for split in order.held_out]
    assert held_out == (splits if run.data["order"] == "mixture-v1" else [])

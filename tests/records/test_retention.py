"""Which checkpoints stay: --stop-at, --keep-spread and pins."""

import json
import shutil
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from training import checkpoint, once_before_update, saved_steps, snapshot

from lrplan.analysis import LossCurve
from lrplan.analysis.logs.health import Health, health_of
from lrplan.records import Run
from lrplan.records.checkpoints import Checkpoints
from lrplan.records.retention import Retention

OFTEN = {"checkpoint_every": 1, "keep_last": 1}


def test_a_cooldown_can_start_where_the_run_was_once_stopped(train, cli, tmp_path):
    train(tmp_path / "run", stop_at=4, **OFTEN)
    train(tmp_path / "run", **OFTEN)
    assert saved_steps(tmp_path / "run") == [4, 6, 10]
    words = ["--from-step", 4, "--to-steps", 6, "--out", tmp_path / "cooled"]
    assert cli("cooldown", tmp_path / "run", *words).code == 0


class Listed:
    """Checkpoints without files."""

    def __init__(self, pinned):
        self.saved, self.must_stay = [], pinned.__contains__

    def steps(self):
        return self.saved

    def newest(self):
        return max(self.saved, default=0)


@given(
    st.integers(0, 40),
    st.integers(1, 120),
    st.integers(1, 4),
    st.integers(0, 9),
    st.sets(st.integers(1, 120), max_size=3),
    st.sampled_from([None, 25]),
)
def test_the_spread_leaves_no_wide_gap_and_a_dry_run_foresees_it(first, length, last, spread, chosen, every):
    end = first + length
    retention, folder = Retention(first, frozenset({end, *chosen}), every, last, spread), Listed(set())
    most, foreseen = retention.most(folder, end, 1), None
    for step in range(first + 1, end + 1):
        folder.saved.append(step)
        assert len(folder.saved) <= most
        folder.saved = sorted(set(folder.saved) - set(retention.surplus(folder)))
        older = [n for n in range(first + 1, step + 1)[:-last] if not retention.is_kept(n)]
        assert len(set(older) & set(folder.saved)) == min(spread, len(older))
        assert set(range(first + 1, step + 1)) - set(older) <= set(folder.saved)
        widest = max(b - a for a, b in pairwise([first, *folder.saved]))
        assert widest <= max(1, 2 * (step - first) / (spread + 1))
        if step == first + length // 2:
            foreseen = set(folder.saved), retention.surplus(folder, range(step + 1, end + 1))
    assert foreseen is None or sorted(foreseen[0] - set(folder.saved)) == foreseen[1]


@pytest.mark.parametrize("spread", [0, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_lowest_checkpoint_outlives_a_slow_rise_of_the_training_loss(seed, spread):
    steps = np.arange(1, 4001)
    losses = 3 + np.maximum(0.001 * (1000 - steps), 0.0001 * (steps - 1000))
    losses += np.random.default_rng(seed).normal(0, 0.005, steps.size)
    retention, folder = Retention(0, frozenset({500, 4000}), None, 1, spread), Listed(set())
    for step in range(100, 4001, 100):
        folder.saved.append(step)
        assert len(folder.saved) <= retention.most(Listed(set()), 4000, 100)
        health = health_of(LossCurve([1e-3] * step, steps[:step], losses[:step], column="train_loss"))
        folder.saved = sorted(set(folder.saved) - set(retention.surplus(folder, healthy=health.step)))
    assert health.kind == "degrading" and 1000 in folder.saved


def test_the_kept_checkpoint_stays_when_the_verdict_moves_to_just_before_it():
    retention, folder = Retention(0, frozenset({50}), None, 1, 0), Listed(set())
    folder.saved = [50, 100, 190, 200]
    assert retention.surplus(folder, healthy=99) == [190]


def test_keep_spread_holds_at_a_resume_and_the_dry_run_counts_it_with_the_pins(
    train, cli, tmp_path, monkeypatch
):
    monkeypatch.setattr("lrplan.train.jobs.verdict.health_of", lambda _: Health("healthy"))  # it is noisy
    train = partial(train, keep_spread=None)

    def most(**flags):
        needs = train(tmp_path, "--dry-run", "--json", steps=30, **flags).json
        return needs["disk_bytes"] / needs["checkpoint_bytes"]

    assert most(keep_spread=0, **OFTEN) == 5  # 18, 30, the one before it, two at the last healthy step
    assert most(keep_spread=3, stop_at=12, **OFTEN) == 9
    train(tmp_path, steps=30, keep_spread=3, stop_at=12, **OFTEN)
    *spread, stopped = saved_steps(tmp_path)
    assert (len(spread), stopped, most()) == (3, 12, 9)
    cli("pin", tmp_path, "--step", spread[0])
    assert most() == 10 and "in 10 checkpoints" in train(tmp_path, "--dry-run", steps=30).out
    assert (
        f": {spread[1]}, {spread[2]}."
        in train(tmp_path, "--dry-run", steps=30, keep_spread=0).out.split("\n")[1]
    )
    deletes = train(tmp_path, "--dry-run", "--json", steps=30).json["deletes"]
    train(tmp_path, steps=30)
    assert len(saved_steps(tmp_path)) == 7 and {spread[0], 12, 18, 30} < set(saved_steps(tmp_path))
    assert deletes == sorted(set(spread) - set(saved_steps(tmp_path)))


def test_a_checkpoint_is_pinned_while_its_run_trains_and_pruned_once_unpinned(
    train, cli, tmp_path, monkeypatch
):
    results = []
    once_before_update(monkeypatch, 4, lambda: results.append(cli("pin", tmp_path, "--step", 2, "--json")))
    train(tmp_path, checkpoint_every=1, keep_last=2, stop_at=7)
    assert results[0].json == {"run": str(tmp_path), "step": 2, "pinned": True, "kept": [2]}
    assert saved_steps(tmp_path) == [2, 6, 7]
    Run.open(tmp_path).checkpoints.verify(2)
    assert "Never pruned: 6, 7." in cli("pin", tmp_path, "--step", 2, "--unpin").out
    assert cli("pin", tmp_path, "--unpin", "--json").json["step"] == 7
    train(tmp_path)
    assert saved_steps(tmp_path) == [6, 9, 10]


def test_a_pin_that_cannot_hold_is_refused_and_changes_nothing(train, cli, tmp_path):
    train(tmp_path, stop_at=7, keep_steps=3)
    (checkpoint(tmp_path, 3) / "checkpoint.json").write_text("{")
    before = snapshot(tmp_path)
    for words, cause in {
        ("--step", 5): "one of these: 3, 6, 7.",
        ("--step", 9): "--keep-steps 9",
        ("--step", 6, "--unpin"): "not kept by a pin",
        ("--step", 3): "is damaged",
    }.items():
        result = cli("pin", tmp_path, *words)
        assert result.code == 2 and cause in result.err
    assert snapshot(tmp_path) == before
    shutil.rmtree(tmp_path / "checkpoints")
    assert "no checkpoint yet" in cli("pin", tmp_path).err


@pytest.fixture
def two(tmp_path):
    checkpoints = Checkpoints(tmp_path)
    for step in (1, 2):
        files = {"a.safetensors": checkpoints.write(step, "a.safetensors", [b"weights"])}
        checkpoints.publish(step, files, least_bytes=0, elapsed_s=0, kept=False)
    return checkpoints


def interrupt(monkeypatch, method, action):
    """Do `action` just before the next call of a method of Path."""
    real, waiting = getattr(Path, method), [action]
    monkeypatch.setattr(Path, method, lambda *args: (waiting and waiting.pop()(), real(*args))[1])


def test_a_pin_that_comes_after_pruning_has_chosen_still_holds(two, monkeypatch):
    interrupt(monkeypatch, "rename", lambda: two.set_kept(1, True))
    two.prune([1])
    assert two.steps() == [1, 2] and json.loads((two.path(1) / "checkpoint.json").read_text())["kept"]
    two.verify(1)


@pytest.mark.parametrize("moment", ["read_bytes", "write_bytes", "replace"])
def test_a_pin_that_pruning_overtakes_says_so(two, monkeypatch, moment):
    interrupt(monkeypatch, moment, lambda: two.prune([1]))
    assert not two.set_kept(1, True)
    assert [path.name for path in two.folder.iterdir()] == ["step-000002"]

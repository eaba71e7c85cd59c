"""The experiment in miniature, from text to tables."""

import importlib
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import training


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "experiment")
    return importlib.import_module


def in_this_process(tasks):
    for task in tasks:
        task()


def test_a_claim_holds_only_if_it_does_for_every_seed(script):
    verdict = script("tables").verdict
    assert verdict(np.array([-0.3, -0.1, -0.2])) == "held"
    assert verdict(np.array([-0.3, 0.001, -0.2])) == "open: 2 of 3"
    assert verdict(np.array([0.005, 0.001, 0.002])) == "failed"
    assert verdict(np.array([0.005, 0.001, 0.002]), margin=0.01) == "held"
    assert verdict(np.array([-0.3, np.nan, -0.2])) == "not measured"


def test_a_miniature_trains_forecasts_first_and_pairs_its_losses_by_seed(script, tmp_path):
    protocol, tables = script("protocol"), script("tables")
    small = protocol.Protocol(
        source=str(training.write_corpus(tmp_path)),
        vocabulary=350,
        val_fraction=0.01,
        layers=1,
        width=8,
        heads=1,
        batch_size=4,
        seq_len=16,
        steps=20,
        warmup=2,
        lrs=(0.01, 0.04, 0.16),
        seeds=(0, 1),
        eval_sequences=4,
        averaged=2,
    )
    experiment = protocol.Experiment.begin(tmp_path / "out", small)
    script("train_all").train_all(experiment, in_this_process)
    first = json.loads((experiment.out / "forecasts" / "001.json").read_text())
    again = json.loads(script("forecasts").record_forecasts(experiment).read_text())
    assert first["before_extensions"] and not again["before_extensions"]
    assert first["rows"] == again["rows"]

    text = "\n".join(tables.tables(experiment))
    assert "not measured" not in text and "nan" not in text
    runs = [[experiment.out / "extended" / f"{m}-4x-seed{seed}" for m in ("rho", "same")] for seed in (0, 1)]
    a, b = (
        training.rows(rho)[-1]["full_val_loss"] - training.rows(same)[-1]["full_val_loss"]
        for rho, same in runs
    )
    assert f"At 4T, `rho` ends below `same` | {(a + b) / 2:+.4f} ± {abs(a - b) / 2**0.5:.4f} |" in text
    averaged = json.loads((experiment.out / "averaged" / "wsd0.0-steps20-lr0.01-seed0.json").read_text())
    assert averaged["steps"] == [18, 20]

    logs = {path: path.read_bytes() for path in experiment.out.rglob("metrics.jsonl")}
    script("train_all").train_all(experiment, in_this_process)
    assert logs == {path: path.read_bytes() for path in experiment.out.rglob("metrics.jsonl")}
    with pytest.raises(SystemExit, match="another protocol"):
        protocol.Experiment.begin(experiment.out, replace(small, warmup=3))

"""The experiment in miniature, and its scores."""

import importlib
import json
from pathlib import Path

import pytest
import training

from lrplan.records import Run

ROOT = Path(__file__).parents[2]
TABLES = ROOT / "scripts" / "experiment" / "README.md"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "experiment")
    return importlib.import_module


def test_the_scores_match_a_case_worked_out_by_hand(script, tmp_path):
    tables = script("tables")
    setting = script("protocol").Setting("code", 1, 8, 1, 4, 16, 0.01, 0.1, steps=100, to_steps=200, seed=0)
    predicted = {"auto": 0.0, "same": 2.9, "rho": 9.0, "cooldown": 3.0}
    ended = {"auto": 2.52, "same": 2.5, "rho": 2.6, "cooldown": 2.51}
    plan = {"rho": 1.0, "cooldown_steps": 50, "loss": 2.45, "interval": [2.38, 2.48]}
    plans = {method: plan | {"regret": regret} for method, regret in predicted.items()}
    results = {method: {"full_val_loss": loss, "val_loss": loss - 0.1} for method, loss in ended.items()}
    first = {"full_val_loss": 3.0}
    (tmp_path / "predictions.json").write_text(json.dumps({"a": {"first": first, "plans": plans}}))
    (tmp_path / "results.json").write_text(json.dumps({"a": results}))

    endings = tables.read_endings(tmp_path, {"a": setting})
    # Doubling gained 0.5 nats, so a gap of 0.1 is worth a fifth of ln 2.
    assert [e.regret for e in endings] == pytest.approx([2.7726, 0, 13.8629, 1.3863], abs=1e-4)
    assert [e.error for e in endings] == pytest.approx([0.03, 0.05, -0.05, 0.04])
    assert [e.covered for e in endings] == [True, True, False, True]
    # rho was rightly put behind the other three, and cooldown wrongly behind auto.
    assert sorted(tables.orders_held(endings)) == [False, True, True, True]


def test_the_manual_shows_the_scores_of_the_recorded_results(script):
    tables = script("tables")
    endings = tables.read_endings(ROOT / "scripts" / "experiment", script("protocol").SETTINGS)
    page = (ROOT / "docs" / "results.md").read_text() + TABLES.read_text()
    assert [part for part in tables.tables(endings) if part not in page] == []


@pytest.mark.slow
def test_a_miniature_predicts_first_and_trains_what_it_predicted(script, tmp_path, monkeypatch):
    run, tables = script("run"), script("tables")
    monkeypatch.chdir(tmp_path)
    run.lrplan("prepare", training.write_corpus(tmp_path), tokenizer="bpe:350", val_fraction=0.01, out="code")
    settings = {"a": script("protocol").Setting("code", 1, 8, 1, 4, 16, 0.02, 0.1, 40, 80, seed=0)}
    with pytest.raises(SystemExit, match="`predict` first"):
        run.carry_out("extend", settings)
    run.carry_out("predict", settings)
    assert len(list(tmp_path.rglob("metrics.jsonl"))) == 1
    with pytest.raises(SystemExit, match="never replaced"):
        run.carry_out("predict", settings)
    run.carry_out("extend", settings)

    plans = json.loads((tmp_path / "predictions.json").read_text())["a"]["plans"]
    endings = tables.read_endings(tmp_path, settings)
    assert [ending.method for ending in endings] == ["auto", "same", "rho", "cooldown"]
    for ending in endings:
        plan = plans[ending.method]
        assert str(tmp_path) not in plan["command"]
        folder = tmp_path / plan["command"].split("--out ")[1].split()[0]
        assert Run.open(folder).lr_at(plan["start"]) == pytest.approx(0.02 * ending.multiplier)
        assert training.rows(folder)[-1]["full_val_loss"] == ending.loss
    assert "nan" not in "\n".join(tables.tables(endings))

    logs = {path: path.read_bytes() for path in tmp_path.rglob("metrics.jsonl")}
    run.carry_out("extend", settings)
    assert len(logs) == 5 and logs == {path: path.read_bytes() for path in tmp_path.rglob("metrics.jsonl")}

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from lrplan.train.settings.config import TrainConfig

SCRIPTS = Path(__file__).parents[2] / "scripts"
CONFIGS = sorted(path for path in (SCRIPTS / "configs").rglob("*.toml") if "extend" not in path.name)


@pytest.mark.slow
def test_a_run_killed_at_random_moments_ends_as_an_unbroken_one(store):
    command = [sys.executable, SCRIPTS / "kill_and_resume.py", "--kills", "2", "--data", store]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout.count("identical to")) == (0, 2), done.stderr


@pytest.mark.parametrize(
    "path", [path for path in CONFIGS if "sweep" not in path.name], ids=lambda path: path.stem
)
def test_a_config_of_the_paper_is_what_its_name_says(path):
    config = TrainConfig.resolve(tomllib.loads(path.read_text()))
    said = {str(config.build_schedule().steps), config.schedule, tomllib.loads(path.read_text())["preset"]}
    assert set(path.stem.split("-")) <= said


@pytest.mark.parametrize(("name", "rho"), [("extend-100k", 0.52736), ("extend-200k", 0.37188)])
def test_the_papers_extensions_go_on_at_the_papers_rho(train, cli, tmp_path, name, rho):
    train(tmp_path / "a", steps=50_000, warmup=300, cooldown=0.2, stop_at=1, allow_repeat=True)
    saved = (tmp_path / "a/checkpoints/step-000001").rename(tmp_path / "a/checkpoints/step-040000")
    manifest = json.loads((saved / "checkpoint.json").read_text())
    (saved / "checkpoint.json").write_text(json.dumps(manifest | {"step": 40_000}))
    config = SCRIPTS / "configs" / f"{name}.toml"
    said = cli("extend", tmp_path / "a", "--config", config, "--out", tmp_path / "b", "--dry-run").out
    assert f"({rho:.3g} times the base" in said

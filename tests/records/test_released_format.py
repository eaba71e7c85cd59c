"""tests/fixtures/run-v1 was written by the first release. Never regenerate it: add a folder per version."""

import json
import shutil
from pathlib import Path

import numpy as np
from training import column

from lrplan.records import Run

FIXTURES = Path(__file__).parents[1] / "fixtures"
RECIPE = (
    "--preset tiny --layers 1 --width 4 --heads 1 --seq-len 8 --batch-size 4 --steps 10 --warmup 2 "
    "--cooldown 0.4 --lr 0.02 --log-every 1"
)


def test_a_run_and_a_branch_of_version_1_resume_to_the_losses_that_they_had(cli, tmp_path):
    runs, data = shutil.copytree(FIXTURES / "run-v1", tmp_path / "runs"), ["--data", FIXTURES / "store-v1"]
    assert "from step 6" in cli("train", *RECIPE.split(), *data, "--out", runs / "trunk").err
    extension = ["extend", runs / "trunk", "--to-steps", 20, "--ramp", 2, *data, "--out", runs / "branch"]
    assert "from step 9" in cli(*extension).err
    for name, expected in json.loads((runs / "finished.json").read_text()).items():
        np.testing.assert_allclose(
            column(runs / name, "step", "lr", "train_loss", "grad_norm"), expected, rtol=1e-4
        )


def test_a_run_of_version_1_branches_into_a_mixture(cli, tmp_path):
    runs = shutil.copytree(FIXTURES / "run-v1", tmp_path / "runs")
    words = ["branch", runs / "trunk", "--from-step", 6]
    assert cli(*words, "--data", FIXTURES / "store-v1", "--out", runs / "same").code == 0
    expected = json.loads((runs / "finished.json").read_text())["trunk"]
    np.testing.assert_allclose(
        column(runs / "same", "step", "lr", "train_loss", "grad_norm"), expected, rtol=1e-4
    )
    assert cli(*words, "--mix", mix(1, 1), "--out", runs / "mixed").code == 0
    assert column(runs / "mixed", "tokens")[-1] == 320
    assert [Run.open(runs / name).format_version for name in ("same", "mixed")] == [1, 2]


def mix(*weights):
    return ",".join(f"{FIXTURES}/store-v{n}={weight}" for n, weight in enumerate(weights, 1))


def test_a_branch_of_version_2_resumes_to_the_losses_that_it_had(cli, tmp_path):
    """It has two stages, with another mixture, length, batch size and learning rate, and a skipped batch."""
    runs = shutil.copytree(FIXTURES / "run-v2", tmp_path / "runs")
    words = ["branch", runs / "trunk", "--from-step", 4, "--mix", mix(1, 1), "--out", runs / "branch"]
    assert "from step 7" in cli(*words).err
    expected = json.loads((runs / "finished.json").read_text())
    np.testing.assert_allclose(column(runs / "branch", *expected["keys"]), expected["rows"], rtol=1e-4)


def test_a_muon_run_from_a_published_model_resumes_without_that_model(cli, tmp_path):
    """Version 2, with every option of the shape, Llama 3's rotary scaling and a document mask."""
    runs = shutil.copytree(FIXTURES / "run-v2-init", tmp_path / "runs")
    recipe = RECIPE.partition("--heads 1")[2] + " --init /models/llama --optimizer muon --document-mask"
    assert (
        "from step 6"
        in cli("train", *recipe.split(), "--data", FIXTURES / "store-v1", "--out", runs / "run").err
    )
    expected = json.loads((runs / "finished.json").read_text())
    np.testing.assert_allclose(column(runs / "run", *expected["keys"]), expected["rows"], rtol=1e-4)

"""tests/fixtures/run-v1 was written by the first release. Never regenerate it: add a folder per version."""

import json
import shutil
from pathlib import Path

import numpy as np
from training import column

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

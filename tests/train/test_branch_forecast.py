"""What a branch that changes the recipe is held to, and so what wandb gets."""

import json
import shlex

import pytest
from training import train_words

from lrplan.cli import main
from lrplan.train.jobs.branching import branch_job, extend_job
from lrplan.train.jobs.forecast import with_forecast
from lrplan.train.tracking.wandb_mirror import plan_rows


@pytest.fixture(scope="module")
def trunk(store, tmp_path_factory):
    out = tmp_path_factory.mktemp("held") / "trunk"
    settings = {"layers": 1, "lr": 2e-3, "steps": 40, "cooldown": 0.2, "eval_every": 2, "keep_steps": 12}
    assert main(train_words(store, out, **settings)) == 0
    return out


def begun(parent, out, **flags):
    return with_forecast(branch_job(parent, out, None, {"from_step": 12} | flags))


@pytest.mark.parametrize("change", [{"batch_size": 7}, {"seq_len": 8}, {"weight_decay": 0.5}], ids=str)
def test_a_change_that_is_not_modelled_gets_no_forecast(change, trunk, tmp_path):
    job = begun(trunk, tmp_path / "b", **change)
    assert "cannot show what the change after step 12" in job.notes[-1]
    assert job.expectation is None and not any("forecast" in row for row in plan_rows(job))
    assert begun(trunk, tmp_path / "anew", from_step=0, **change).expectation is None
    longer = extend_job(trunk, tmp_path / "e", None, {"to_steps": 60, "method": "auto"} | change)
    assert "chosen for the recipe before the change" in longer.notes[-1]


def test_a_new_learning_rate_moves_the_forecast(trunk, tmp_path):
    same, slow = begun(trunk, tmp_path / "same"), begun(trunk, tmp_path / "slow", lr=2e-5)
    assert slow.expectation.by_step[40][0] > same.expectation.by_step[40][0] + 0.02
    assert "new learning rate" in slow.notes[-1] and "new learning rate" not in same.notes[-1]


def test_a_printed_command_is_judged_against_the_forecast_that_came_with_it(cli, trunk, tmp_path):
    assert cli("extend", trunk, "--to-steps", 50, "--eval-every", 2, "--out", tmp_path / "longer").code == 0
    answer = cli("plan", tmp_path / "longer", trunk, "--to-steps", 60, "--json")
    best = json.loads(answer.out)["plans"][-1]
    trained = cli(*shlex.split(best["command"])[1:], "--stop-at", best["start"] + 1)
    low, high = best["interval"]
    assert f"{best['loss']:.4f} (90% interval {low:.4f} to {high:.4f})" in trained.err + trained.out


def test_a_branch_that_undoes_its_parents_change_is_not_held_to_that_parent(cli, trunk, tmp_path):
    larger = tmp_path / "larger"
    assert cli("branch", trunk, "--from-step", 12, "--batch-size", 8, "--out", larger).code == 0
    assert "fitted only to the losses since the change" in begun(larger, tmp_path / "same").notes[-1]
    assert begun(larger, tmp_path / "back", batch_size=6).expectation is None


@pytest.mark.parametrize("method", ["auto", "rho"])
def test_an_extension_by_any_method_is_held_to_the_forecast_of_plan(cli, trunk, tmp_path, method):
    (plan,) = cli("plan", trunk, "--to-steps", 60, "--method", method, "--json").json["plans"]
    job = with_forecast(extend_job(trunk, tmp_path / "b", None, {"to_steps": 60, "method": method}))
    assert job.expectation.by_step[60] == pytest.approx((plan["loss"], *plan["interval"]))

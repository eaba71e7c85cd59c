"""The forecast, the advice and the report on runs that changed their recipe."""

import json
from dataclasses import replace

import numpy as np
import pytest
from made_up_logs import LR, true_losses, write_run
from pages import prose

from lrplan.analysis import compare, fit_forecast, read_curve, read_curves
from lrplan.analysis.logs.health import health_of
from lrplan.analysis.report.charts import run_lines
from lrplan.analysis.report.labels import labelled_tree
from lrplan.records import Parent, Run, Stage
from lrplan.records.metrics import write_rows
from lrplan.scheduler import wsd
from lrplan.scheduler.extension import scale_from

SCHEDULE = wsd(8000, warmup=100, cooldown=0.2)
FIRST = Stage(first_step=0, batch_size=200, seq_len=512, weight_decay=0.1, mix={"code": 0.3, "prose": 0.7})
MORE_CODE = {"mix": {"code": 0.8, "prose": 0.2}}


def staged(path, at=None, shift=(0, 0), drift=0.0, until=None, schedule=SCHEDULE, parent=None, **change):
    """After step `at`, the losses on code and prose move by `shift`, and prose's by `drift` each step."""
    stages = (FIRST, *([replace(FIRST, first_step=at, **change)] if at else []))
    run = Run.open(write_run(path, schedule, [min(6400, until or 6400)], until))
    config = run.config | {key: getattr(stages[-1], key) for key in ("batch_size", "seq_len", "weight_decay")}
    config |= {"seed": 0, "warmup": schedule.warmup}
    data = {
        "held_out": [{"name": name, "fingerprint": name, "weight": 1} for name in FIRST.mix],
        "fingerprint": json.dumps(stages[-1].mix)[8:16],
    }
    origin = parent and Parent(path=str(parent), id=Run.open(parent).id, step=at, method="branch")
    replace(run, stages=stages, config=config, data=data, parent=origin).save()
    rows, share = run.metrics(), stages[-1].mix["code"]
    for row in rows:
        since, loss = max(row["step"] - (at or schedule.steps), 0), row["val_loss"]
        code, text = loss - 1 + shift[0] * bool(since), loss + shift[1] * bool(since) + drift * since
        now = share if since else 0.3
        row |= {"val_loss/code": code, "val_loss/prose": text, "val_loss": 0.3 * code + 0.7 * text}
        row["train_loss"] = now * code + (1 - now) * text
    write_rows(run.metrics_path, rows)
    return path


def truth(schedule):
    return true_losses(LR * schedule.factors())[-1]


@pytest.mark.parametrize(
    "change", [MORE_CODE, {"batch_size": 220}, {"seq_len": 1024}, {"weight_decay": 0.12}], ids=str
)
def test_neither_the_forecast_nor_the_advice_takes_a_change_for_progress(change, tmp_path):
    """The shift is too small for a jump in the loss to give it away."""
    flat, shifted = (
        compare(read_curve(staged(tmp_path / str(by), 4000, (by, by), **change)), 16000) for by in (0, -0.1)
    )
    assert shifted.history.evidence.drop == pytest.approx(flat.history.evidence.drop, abs=1e-6)
    assert shifted.history.evidence.drop.trust > 0.2
    best = shifted.recommended
    assert best.loss.value == pytest.approx(flat.recommended.loss.value - 0.1, abs=0.005)
    assert shifted.as_planned.loss.value == pytest.approx(truth(SCHEDULE) - 0.3 - 0.1, abs=0.005)
    assert sum("after step 4,000 (" in note.text for note in shifted.notes) == 2


def test_a_cooldown_on_other_data_gives_no_forecast_and_no_measured_drop(cli, tmp_path):
    run = staged(tmp_path / "run", 6400, (-0.3, -0.1), **MORE_CODE)
    plan = cli("plan", run, "--to-steps", 16000, "--json").json
    assert plan["forecast"] is None and "cannot tell their effects apart" in plan["why_no_forecast"]
    assert "No cooldown was clearly measured" in plan["reason"]
    assert "to code 80%, prose 20%" in plan["notes"][0]


def test_a_change_with_few_losses_after_it_gives_no_forecast(cli, tmp_path):
    result = cli("forecast", staged(tmp_path / "run", 4000, until=4200, batch_size=400))
    assert result.code == 2 and "batch size from 200 to 400" in prose(result.err)


def test_forgetting_the_old_data_is_not_overfitting_and_one_store_can_be_forecast(cli, tmp_path):
    run = staged(tmp_path / "run", 3000, (-0.2, 0.1), drift=8e-5, until=6400, **MORE_CODE)
    assert health_of(replace(read_curve(run), changes=())).kind == "overfitting"
    plan = cli("plan", run, "--to-steps", 16000, "--json").json
    assert plan["recommended"] == "auto" and plan["rollback"] is None
    assert "does not keep falling" in plan["why_no_forecast"]
    assert "--loss-column val_loss/code" in plan["notes"][-1]
    code = cli("plan", run, "--to-steps", 16000, "--loss-column", "val_loss/code", "--json").json
    unchanged = fit_forecast(read_curve(staged(tmp_path / "plain", until=6400), loss="val_loss/code"))
    expected = unchanged.predict(LR * SCHEDULE.factors(), 8000) - 0.2
    assert code["forecast"]["as_planned"]["loss"] == pytest.approx(expected, abs=0.02)


def test_a_run_that_goes_wrong_on_its_new_data_is_still_noticed(tmp_path):
    run = staged(tmp_path / "run", 3000, drift=2e-3, until=6400, **MORE_CODE)
    assert health_of(read_curve(run)).kind == "diverged"
    for name, shift, change, kind in [
        ("batch", 2, {"batch_size": 2}, "diverged"),
        ("data", 2, MORE_CODE, "diverged"),
        ("shorter", 2, {"seq_len": 8}, "healthy"),
        ("broken", 30, {"seq_len": 8}, "diverged"),
    ]:
        sudden = staged(tmp_path / name, 3000, (shift, shift), until=6400, **change)
        assert health_of(read_curve(sudden)).kind == kind, name


def test_runs_that_end_on_one_recipe_but_came_to_it_otherwise_are_not_fitted_together(tmp_path):
    early, late = (staged(tmp_path / str(at), at, (-0.1, -0.1), batch_size=400) for at in (2000, 4000))
    plain, one, other = read_curves([staged(tmp_path / "plain"), early, late])
    assert compare([one, other], 16000, forecast=False).history.others == ()
    both, alone = fit_forecast([one, plain]), fit_forecast(plain)
    assert both.predict(plain.lrs, 8000) == alone.predict(plain.lrs, 8000)
    assert "2000 is set aside" in both.notes[0]


def test_a_new_learning_rate_is_modelled_with_the_losses_before_it(tmp_path):
    schedule = scale_from(SCHEDULE, 4000, 0.5)
    curve = read_curve(staged(tmp_path / "run", 4000, until=4200, schedule=schedule, lr_change=[LR, LR / 2]))
    lowered, held = (fit_forecast(curve).predict(LR * each.factors(), 4500) for each in (schedule, SCHEDULE))
    assert lowered == pytest.approx(true_losses(curve.lrs)[4499] - 0.3, abs=0.015) and lowered < held - 0.03


def test_the_advice_does_not_undo_a_lowered_learning_rate(tmp_path):
    schedule = scale_from(SCHEDULE, 4000, 0.25)
    lowered, unstated = (
        compare(
            read_curve(staged(tmp_path / name, 4000, schedule=schedule, lr_change=lrs)), 16000, forecast=False
        )
        for name, lrs in (("lowered", [LR, LR / 4]), ("unstated", None))
    )
    assert lowered.recommended.plan.rho <= 0.25 < unstated.recommended.plan.rho
    assert "stays at 2.5e-4 or below" in lowered.reason
    same = compare(lowered.history, 16000, lr_multiplier=1.0)["manual"]
    assert (same.regret, same.loss) == (None, None)
    assert "may diverge: a branch lowered" in lowered.objection(same)


def test_a_wandb_branch_is_not_joined_to_its_parent_as_if_nothing_had_changed(tmp_path):
    lrs = LR * SCHEDULE.factors()
    losses = true_losses(lrs)
    for name, steps, size in (("a", range(50, 6001, 50), 8), ("b", range(4050, 6001, 50), 9)):
        history = [{"step": n, "lr": lrs[n - 1], "val_loss": losses[n - 1]} for n in steps]
        config = {"lrplan_version": "0.2", "batch_size": size, "seq_len": 64, "dataset": "web"}
        (tmp_path / f"{name}.json").write_text(json.dumps({"config": config, "history": history}))
    _, branch = read_curves(tmp_path, warmup=100)
    assert branch.steps[0] == 50 and branch.fit_after >= 4000
    assert [str(change) for change in branch.changes] == ["after step 4,000 (batch size from 8 to 9)"]


def test_the_report_says_what_each_branch_changed_and_draws_each_store(cli, tmp_path):
    trunk = staged(tmp_path / "trunk")
    code = staged(tmp_path / "code", 4000, (-0.2, 0.1), parent=trunk, batch_size=400, **MORE_CODE)
    tree = labelled_tree(read_curves([trunk, code]))
    changed = "batch size from 200 to 400; data from code 30%, prose 70% to code 80%, prose 20%"
    assert [entry.changed for entry in tree] == ["", changed]
    assert labelled_tree([read_curve(code)])[0].changed == f"{changed} after step 4,000"
    lines = run_lines(tree, tree[0])
    ends = [[line[store]["y"][-1] for store in ("store0", "store1")] for line in lines]
    np.testing.assert_allclose(ends, truth(SCHEDULE) + np.array([[-1, 0], [-1.2, 0.1]]), atol=1e-4)
    assert cli("report", trunk, code, "--out", tmp_path / "r.html").code == 0
    page = (tmp_path / "r.html").read_text()
    assert f"Changed: {changed}" in page and "Loss on prose" in page

"""The figures that cover every update, against those worked out from a run that logs every step."""

import json

import numpy as np
import pytest
import torch
from training import as_words, checkpoint, column, drive, rows, statistics, tensors, train_words

from lrplan.analysis import LossCurve, fit_forecast, read_curve
from lrplan.records import Run
from lrplan.records.metrics import write_rows
from lrplan.train.machine.distributed import World
from lrplan.train.tracking.statistics import weight_rms

CLIP = 0.65
SPARSE = {"clip": CLIP, "log_every": 4, "eval_every": 7}  # rows at 4, 7, 8 and 10


def worked_out(dense, steps):
    """From a run with a row and a checkpoint at every step."""
    losses, norms = np.transpose(column(dense, "train_loss", "grad_norm"))
    expected = []
    for before, step in zip([0, *steps], steps, strict=False):
        weights = torch.cat([t.flatten() for n, t in tensors(dense, step).items() if n.startswith("model.")])
        since = slice(before, step)
        figures = losses[since].mean(), norms[since].max(), np.mean(norms[since] > CLIP)
        expected.append([step, *figures, weights.double().square().mean().sqrt().item()])
    return expected


@pytest.fixture
def expected(trained, tmp_path):
    trained(tmp_path / "dense", clip=CLIP, keep_every=1)
    figures = worked_out(tmp_path / "dense", [4, 7, 8, 10])
    assert any(0 < row[3] < 1 for row in figures)
    return figures


def test_a_row_covers_every_update_wherever_the_run_was_stopped(train, tmp_path, expected):
    train(tmp_path / "unbroken", **SPARSE)
    np.testing.assert_allclose(statistics(tmp_path / "unbroken"), expected, rtol=1e-7)
    for step in range(1, 11):
        train(tmp_path / "broken", stop_at=step, **SPARSE)
    assert statistics(tmp_path / "broken") == statistics(tmp_path / "unbroken")


@pytest.mark.slow
def test_so_it_does_on_two_processes_and_when_their_number_changes(train, store, tmp_path, expected):
    def words(name, **flags):
        return train_words(store, tmp_path / name, **SPARSE, **flags)

    train(tmp_path / "moved", stop_at=1, **SPARSE)
    commands = [words("moved", parallel="fsdp", stop_at=2), words("moved", parallel="ddp", stop_at=5)]
    for layout in ("ddp", "fsdp"):
        commands += [words(layout, parallel=layout)]
        commands += [words(f"{layout}-broken", parallel=layout, stop_at=step) for step in (2, 9, None)]
    drive(2, tmp_path, commands)
    train(tmp_path / "moved", **SPARSE)
    for name in ("ddp", "fsdp", "moved"):
        np.testing.assert_allclose(statistics(tmp_path / name), expected, rtol=1e-4)
    for layout in ("ddp", "fsdp"):
        assert statistics(tmp_path / f"{layout}-broken") == statistics(tmp_path / layout)


def test_a_branchs_first_row_covers_its_parents_last_updates(train, cli, tmp_path, expected):
    train(tmp_path / "parent", stop_at=6, **SPARSE)
    same = as_words(from_step=6, to_steps=10, out=tmp_path / "branch")  # the parent's own cooldown
    assert cli("cooldown", tmp_path / "parent", *same).code == 0
    np.testing.assert_allclose(statistics(tmp_path / "branch"), expected, rtol=1e-7)


@pytest.mark.parametrize(("stop_at", "lacking"), [(4, []), (5, [7])])
def test_a_row_has_no_mean_if_a_checkpoint_did_not_keep_its_updates(train, tmp_path, stop_at, lacking):
    train(tmp_path, stop_at=stop_at, **SPARSE)
    manifest = checkpoint(tmp_path, stop_at) / "checkpoint.json"
    content = json.loads(manifest.read_text())
    del content["since_row"]
    manifest.write_text(json.dumps(content))
    assert train(tmp_path, **SPARSE).code == 0
    assert [row["step"] for row in rows(tmp_path) if "train_loss_mean" not in row] == lacking


def test_without_clipping_nothing_counts_as_clipped(train, tmp_path):
    train(tmp_path, clip=0, log_every=5)
    assert column(tmp_path, "clipped_fraction") == [0, 0]


def test_the_size_of_a_large_matrix_keeps_its_digits():
    matrix = torch.full((20_000, 768), 0.02)
    assert weight_rms([matrix], World(0, 1, matrix.device)) == pytest.approx(0.02, rel=1e-6)


def test_a_curve_takes_the_mean_unless_many_rows_lack_it(train, tmp_path):
    train(tmp_path, steps=40, log_every=2)
    curve = read_curve(tmp_path)
    assert curve.column == "train_loss_mean"
    assert np.column_stack([curve.steps, curve.losses]).tolist() == column(tmp_path, "step", curve.column)
    assert read_curve(tmp_path, loss="train_loss").losses.tolist() == column(tmp_path, "train_loss")
    logged = rows(tmp_path)
    for row in logged[:5]:
        del row["train_loss_mean"]
    write_rows(Run.open(tmp_path).metrics_path, logged)
    assert read_curve(tmp_path).column == "train_loss"


def test_a_forecast_allows_for_the_lag_of_a_mean():
    losses, lrs = 3 + 10 / np.sqrt(np.arange(1, 2001)), np.full(2000, 1e-4)
    steps, means = np.arange(100, 2001, 100), losses.reshape(-1, 100).mean(axis=1)

    def error(name):
        forecast = fit_forecast(LossCurve(lrs, steps, means, column=name))
        return np.abs(forecast.predict(lrs, steps[5:]) - losses[steps[5:] - 1]).max()

    assert error("train_loss_mean") < 0.002 < 0.015 < error("train_loss")


def test_a_branch_holds_each_mean_to_the_forecast_for_the_middle_of_its_updates(train, cli, tmp_path):
    train(tmp_path / "parent", steps=60, cooldown=0.2, log_every=5)
    result = cli("extend", tmp_path / "parent", *as_words(to_steps=90, out=tmp_path / "longer", json=True))
    forecast = fit_forecast(read_curve(tmp_path / "parent"))
    assert result.json["forecast"] == pytest.approx(forecast.predict(Run.open(tmp_path / "longer").lrs(), 88))
    assert f"train_loss_mean is {result.json['train_loss_mean']:.4f}" in result.err

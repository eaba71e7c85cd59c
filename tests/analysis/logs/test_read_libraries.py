"""What transformers and TensorBoard really write."""

import json

import numpy as np
import pytest
import torch
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.event_file_writer import EventFileWriter
from tensorboard.util.tensor_util import make_tensor_proto
from torch.utils.tensorboard import SummaryWriter

from lrplan.analysis import LogError, read_curve
from lrplan.scheduler import Schedule, wsd

LRS = 1e-3 * wsd(steps=1000, warmup=100, cooldown=0.2).factors()


class Line(torch.nn.Linear):
    def forward(self, x, labels):
        return {"loss": (super().forward(x) - labels).square().mean()}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """The folder of a Trainer, and the rate that its optimiser held at each update."""
    from transformers import Trainer, TrainerCallback, TrainingArguments, get_wsd_schedule

    folder, used = tmp_path_factory.mktemp("trainer"), []
    model = Line(1, 1)
    optimizer = torch.optim.SGD(model.parameters(), lr=1e-2)
    scheduler = get_wsd_schedule(optimizer, 35, 47, num_training_steps=200, decay_type="linear")

    class Recorder(TrainerCallback):
        def on_pre_optimizer_step(self, *_, **__):
            used.append(optimizer.param_groups[0]["lr"])

    steps = {"max_steps": 200, "logging_steps": 10, "eval_steps": 20, "save_steps": 50}
    arguments = TrainingArguments(str(folder), eval_strategy="steps", report_to=[], use_cpu=True, **steps)
    rows = [{"x": torch.ones(1), "labels": torch.zeros(1)}] * 8
    data = {"train_dataset": rows, "eval_dataset": rows}
    Trainer(model, arguments, optimizers=(optimizer, scheduler), callbacks=[Recorder()], **data).train()
    return folder, np.array(used)


def test_the_lrs_from_a_trainers_folder_are_those_that_its_optimizer_used(trained):
    folder, used = trained
    curve = read_curve(folder)
    np.testing.assert_allclose(curve.lrs, used, atol=1e-15)
    assert (curve.column, curve.steps.tolist()) == ("eval_loss", list(range(20, 201, 20)))
    assert Schedule.from_factors(curve.lrs / curve.peak_lr).branch_step == 153


def test_an_older_trainer_which_logs_the_next_lr_gives_the_same_lrs(trained, tmp_path):
    folder, used = trained
    state = json.loads((folder / "checkpoint-150" / "trainer_state.json").read_text())
    del state["best_global_step"]
    for row in state["log_history"]:
        if "learning_rate" in row:
            row["learning_rate"] = used[row["step"]]
    (tmp_path / "trainer_state.json").write_text(json.dumps(state))
    np.testing.assert_allclose(read_curve(tmp_path).lrs, used[:150], atol=1e-15)


def write_scalars(folder, steps, loss=None, suffix="", **options):
    with SummaryWriter(str(folder), filename_suffix=suffix) as writer:
        writer.add_text("config", "lr = 1")
        writer.add_histogram("weights", torch.arange(9.0), 0)
        for n in steps:
            writer.add_scalar("train/lr", LRS[n - 1], n, walltime=1.7e9 + n / 2, **options)
            writer.add_scalar("train/loss", loss or 3 + 1 / n, n, walltime=1.7e9 + n / 2, **options)


@pytest.mark.parametrize("options", [{}, {"new_style": True}, {"new_style": True, "double_precision": True}])
def test_scalars_are_read_however_the_writer_stored_them(tmp_path, options):
    write_scalars(tmp_path, range(10, 1001, 10), **options)
    curve = read_curve(next(tmp_path.iterdir()))
    np.testing.assert_allclose(curve.lrs, LRS, rtol=1e-5)
    np.testing.assert_allclose(curve.losses, 3 + 1 / np.arange(10, 1001, 10), rtol=1e-6)
    assert (curve.peak_lr, curve.seconds_per_step) == (1e-3, 0.5)
    assert Schedule.from_factors(curve.lrs / curve.peak_lr).branch_step == 800


def test_the_event_files_of_a_restarted_run_are_one_curve(tmp_path):
    for name, steps, loss in (
        ("100.zeta", range(10, 601, 10), 9.0),
        ("200.alpha", range(510, 1001, 10), 4.0),
    ):
        write_scalars(tmp_path / "new", steps, loss)
        next((tmp_path / "new").iterdir()).rename(tmp_path / f"events.out.tfevents.1700000{name}")
    assert read_curve(tmp_path).losses.tolist() == [9.0] * 50 + [4.0] * 50


def test_a_folder_for_each_split_is_one_run_and_no_tensor_is_sampled_away(tmp_path):
    write_scalars(tmp_path / "train", range(10, 1001, 10))
    writer = EventFileWriter(str(tmp_path / "validation"))
    for n in range(20, 1001, 20):
        tensor = make_tensor_proto(np.float32(5))
        tensor.ClearField("float_val")
        tensor.tensor_content = np.float32(5).tobytes()  # as TensorFlow 2 stores a scalar
        writer.add_event(Event(step=n, summary=Summary(value=[Summary.Value(tag="loss", tensor=tensor)])))
    writer.close()
    curve = read_curve(tmp_path)
    assert (curve.column, curve.losses.tolist()) == ("validation/loss", [5.0] * 50)


def test_an_event_file_that_was_cut_off_is_read_up_to_the_cut(tmp_path):
    write_scalars(tmp_path, range(10, 1001, 10))
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    curve = read_curve(path)
    assert curve.steps[-1] == 990 and "cut off" in " ".join(curve.notes)
    path.write_bytes(b"")
    with pytest.raises(LogError, match="has no rows"):
        read_curve(path)

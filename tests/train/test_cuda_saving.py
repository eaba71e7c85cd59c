"""Saves on a GPU, whose copy runs beside the next update. `make test-gpu` runs these."""

import pytest
import torch
from training import assert_identical, saved_steps, tensors, train_words, two_nodes

from lrplan.train.engine import checkpoint
from lrplan.train.engine.learner import Learner

pytestmark = pytest.mark.cuda
FLAGS = {"device": "cuda", "width": 128, "seq_len": 64, "batch_size": 8, "micro_batch_size": 2, "lr": 2e-3}
FLAGS |= {"log_every": 10, "checkpoint_every": 3, "keep_last": 9}
LONG = 500_000_000  # cycles: about a quarter of a second, and many updates of this model


@pytest.mark.parametrize("optimizer", ["adamw", "muon"])
@pytest.mark.parametrize("graphs", ["--cuda-graphs", "--no-cuda-graphs"])
def test_a_save_followed_at_once_by_updates_holds_its_own_step(
    train, tmp_path, monkeypatch, graphs, optimizer
):
    update, copy, live = Learner.update, checkpoint.Saver._copy, []

    def remembering(learner, *args):
        result = update(learner, *args)
        live.append({name: tensor.clone() for name, tensor in learner.tensors().items()})
        return result

    def late(saver, own):
        assert all(buffer.is_pinned() for file in saver._files.values() for buffer in file.buffers)
        assert torch.cuda.current_stream() != torch.cuda.default_stream()
        torch.cuda._sleep(LONG)  # so a step or a writer that does not wait comes first
        copy(saver, own)

    monkeypatch.setattr(Learner, "update", remembering)
    monkeypatch.setattr(checkpoint.Saver, "_copy", late)
    monkeypatch.setattr(checkpoint, "BUFFER_VALUES", 1 << 15)
    result = train(tmp_path, graphs, optimizer=optimizer, **FLAGS)
    assert result.code == 0, result.err
    for step in (3, 6, 9, 10):
        torch.testing.assert_close(
            tensors(tmp_path, step), live[step - 1], atol=0, rtol=0, check_device=False
        )


def test_a_save_does_not_make_the_loop_wait_for_the_device(train, tmp_path, monkeypatch):
    save, finished = checkpoint.Saver.save, []

    def behind_other_work(saver, *args):
        saver.wait()
        torch.cuda._sleep(4 * LONG)
        copied = save(saver, *args)
        finished.append(copied.query())
        return copied

    monkeypatch.setattr(checkpoint.Saver, "save", behind_other_work)
    assert train(tmp_path, stop_at=6, **FLAGS).code == 0
    assert finished == [False, False]


@pytest.mark.parametrize("layout", ["ddp", "fsdp"])
def test_two_processes_save_in_passing_what_they_save_at_a_stop(store, tmp_path, layout):
    for name, stop_at in (("unbroken", None), ("stopped", 3), ("stopped", None)):
        two_nodes(*train_words(store, tmp_path / name, parallel=layout, stop_at=stop_at, **FLAGS))
    unbroken, stopped = tmp_path / "unbroken", tmp_path / "stopped"
    assert saved_steps(unbroken) == [3, 6, 9, 10]
    assert {file.name[:11] for file in unbroken.rglob("*.safetensors")} == {"shard-00000", "shard-00001"}
    torch.testing.assert_close(tensors(unbroken, 3), tensors(stopped, 3), atol=0, rtol=0)
    assert_identical(stopped, unbroken)

"""What a save writes, who hashes it, and in what order it waits."""

import hashlib
import json
import threading
from collections import deque
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import pytest
import torch
from safetensors import safe_open
from torch.utils._python_dispatch import TorchDispatchMode
from training import before_update, checkpoint, saved_steps, status, tensors, torchrun, train_words

from lrplan.cli import main
from lrplan.train.engine import checkpoint as saving

EVERY_STEP = {"checkpoint_every": 1, "keep_last": 9, "stop_at": 4}
FILE_BYTES = 60_000


def assert_checksummed(folder):
    assert json.loads((folder / "checkpoint.json").read_text())["files"] == {
        file.name: {"bytes": file.stat().st_size, "sha256": hashlib.sha256(file.read_bytes()).hexdigest()}
        for file in folder.glob("*.safetensors")
    }


def assert_saves_the_live_tensors(train, run, monkeypatch):
    live = {}

    def look(learner):
        live[learner.good_updates()] = {name: tensor.clone() for name, tensor in learner.tensors().items()}

    for number in (2, 3, 4):
        before_update(monkeypatch, number, look)
    assert train(run, **EVERY_STEP).code == 0
    for step in (1, 2, 3):
        torch.testing.assert_close(tensors(run, step), live[step], atol=0, rtol=0)
        assert_checksummed(checkpoint(run, step))


@pytest.mark.parametrize(("file_bytes", "buffer_values"), [(1, 16), (FILE_BYTES, 1000), (1 << 30, 1 << 20)])
def test_safetensors_reads_back_the_live_tensors(train, tmp_path, monkeypatch, file_bytes, buffer_values):
    monkeypatch.setattr(saving, "FILE_BYTES", file_bytes)
    monkeypatch.setattr(saving, "BUFFER_VALUES", buffer_values)
    monkeypatch.delattr(hashlib, "file_digest")  # a save reads no file again
    assert_saves_the_live_tensors(train, tmp_path, monkeypatch)


class LateStream(TorchDispatchMode):
    """Stands in for a GPU's second stream. It copies as late as it may: once the loop has to wait for it."""

    def __init__(self):
        super().__init__()
        self.queue, self.calls, self.done = deque(), [], threading.Event()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function is not torch.ops.aten.copy_.default:
            return function(*args, **kwargs or {})
        assert args[2:] == (True,)  # non_blocking
        self.queue.append(args[:2])
        return args[0]

    def wait_stream(self, _):
        self.calls.append("stream waits")

    @contextmanager
    def current(self):
        self.calls.append("copy")
        with self:
            yield

    def record(self, _):
        self.calls.append("record")
        self.done.clear()

    def finish(self):
        while self.queue:
            torch.Tensor.copy_(*self.queue.popleft())
        self.done.set()

    def hold_the_step(self, *_):
        self.calls.append("step waits")
        self.finish()


def test_on_a_gpu_the_next_step_and_the_writer_wait_for_the_copy(train, tmp_path, monkeypatch):
    stream, devices, pinned = LateStream(), {}, []
    gpu, empty, wait = torch.device("cuda", 3), torch.empty, saving.Saver.wait

    def allocate(*size, pin_memory=False, **options):
        if pin_memory:
            pinned.append(devices.get(threading.current_thread()))
        return empty(*size, **options)

    def synchronize():
        assert devices == {threading.current_thread(): gpu}
        assert stream.done.wait(60)

    event = SimpleNamespace(record=stream.record, wait=stream.hold_the_step, synchronize=synchronize)
    stand_ins = {
        "Stream": lambda _: stream,
        "stream": LateStream.current,
        "Event": lambda blocking: event,
        "current_stream": lambda *_: SimpleNamespace(wait_event=stream.hold_the_step),
        "set_device": lambda device: devices.update({threading.current_thread(): device}),
    }
    for name, stand_in in stand_ins.items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    monkeypatch.setattr(torch, "empty", allocate)
    monkeypatch.setattr(saving.Saver, "wait", lambda self: (stream.finish(), wait(self)))
    monkeypatch.setattr(
        "lrplan.train.loop.Saver", lambda job, world, own: saving.Saver(job, replace(world, device=gpu), own)
    )
    assert_saves_the_live_tensors(train, tmp_path, monkeypatch)
    assert stream.calls == (["stream waits", "copy", "record", "step waits"] * 4)[:-1]
    assert pinned == [gpu]  # one buffer for all four saves


def test_a_host_with_no_memory_for_the_copy_is_named(train, tmp_path, monkeypatch):
    def refuse(*_):
        raise RuntimeError("CUDA error: out of memory")

    monkeypatch.setattr(saving._TensorFile, "allocate", refuse)
    assert "0.4 MB of host memory" in train(tmp_path).err
    assert (status(tmp_path)[0], saved_steps(tmp_path)) == ("failed", [])


WORKER = f"""
import errno, json, os, sys
from lrplan.cli import main
from lrplan.records import checkpoints
from lrplan.train.engine import checkpoint as saving

rank, write, wrote = int(os.environ["RANK"]), checkpoints.Checkpoints.write, []

def writing(self, step, name, parts):
    if (rank, step) == (1, 2):
        raise OSError(errno.ENOSPC, "No space left on device")
    wrote.append(name)
    return write(self, step, name, parts)

checkpoints.Checkpoints.write, checkpoints._require_files, saving.FILE_BYTES = writing, None, {FILE_BYTES}
codes = [main(words) for words in json.loads(sys.argv[1])]
with open(f"{{sys.argv[0]}}.{{rank}}", "w") as file:
    json.dump([codes, sorted(set(wrote))], file)
"""


@pytest.fixture(scope="module")
def launched(store, tmp_path_factory):
    """Two processes that cannot hash a file by reading it. The second has no room for step 2."""
    folder = tmp_path_factory.mktemp("saving")
    (folder / "worker.py").write_text(WORKER)
    commands = [train_words(store, folder / name, parallel=name, **EVERY_STEP) for name in ("ddp", "fsdp")]
    done = torchrun(2, folder / "worker.py", json.dumps(commands))
    assert done.returncode == 0, done.stderr
    assert main(train_words(store, folder / "one", stop_at=1)) == 0
    seen = [json.loads((folder / f"worker.py.{rank}").read_text()) for rank in (0, 1)]
    return SimpleNamespace(folder=folder, said=done.stderr, seen=seen)


@pytest.mark.parametrize("layout", ["ddp", "fsdp"])
def test_each_process_writes_and_hashes_half_in_files_sized_by_its_own_part(launched, layout):
    run = launched.folder / layout
    assert_checksummed(checkpoint(run, 1))
    whole = tensors(launched.folder / "one")
    torch.testing.assert_close(tensors(run), whole, atol=1e-3, rtol=0)
    for rank, (_, wrote) in enumerate(launched.seen):
        sizes = []
        for path in sorted(checkpoint(run, 1).glob(f"shard-{rank:05d}-*")):
            assert path.name in wrote
            with safe_open(path, "pt") as file:
                sizes.append(sum(file.get_tensor(name).nbytes for name in file.keys()))  # noqa: SIM118
        assert sum(sizes) == pytest.approx(sum(tensor.nbytes for tensor in whole.values()) / 2, rel=0.1)
        assert max(sizes) <= FILE_BYTES < min(map(sum, pairwise(sizes)))


def test_a_write_that_fails_in_one_process_stops_all_and_publishes_nothing(launched):
    assert [codes for codes, _ in launched.seen] == [[1, 1], [1, 1]]
    assert "No space left on device" in launched.said
    for layout in ("ddp", "fsdp"):
        assert [path.name for path in (launched.folder / layout / "checkpoints").iterdir()] == ["step-000001"]

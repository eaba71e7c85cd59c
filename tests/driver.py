"""Runs a list of lrplan commands in each of torchrun's processes, since a launch costs more than a test.

A command may come with a fault that strikes the last rank during one update, or ask for the GPU's formulas.
Each rank writes down the sequences that it read, how it held and reduced gradients, and its exit code.
"""

import json
import os
import signal
import sys
import time
from pathlib import Path
from unittest import mock

import shortcuts
import torch

from lrplan.cli import main
from lrplan.data import Batches
from lrplan.models import Llama
from lrplan.models.kernels.cpu import CpuKernels
from lrplan.models.kernels.cuda import CudaKernels
from lrplan.train.engine.learner import Learner

RANK, LAST = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"]) - 1


def run(words, fault):
    seen = {"batches": {}, "reduced": [], "gradient_buffers": []}
    read, update = Batches.train, Learner.update

    def reading(self, step, rows):
        batch = read(self, step, rows)
        seen["batches"][step] = batch.tolist()
        return batch

    def updating(self, batch, lr):
        if fault and RANK == LAST and self.good_updates() + 1 == fault.get("update"):
            strike(self, fault["kind"], Path(words[words.index("--out") + 1]))
        if self.module is not self.model:
            buffers = {p.grad.untyped_storage().data_ptr() for p in self.parameters.values()}
            seen["gradient_buffers"].append(len(buffers))
        hook = self.model.register_forward_hook(
            lambda *_: seen["reduced"].append(getattr(self.module, "require_backward_grad_sync", None))
        )
        with hook:
            return update(self, batch, lr)

    def allocating(self, device):
        assert all(weight.is_meta for weight in self.parameters())
        torch.nn.Module.to_empty(self, device=device)
        seen["allocated"] = sum(
            getattr(weight, "_local_tensor", weight).numel() for weight in self.parameters()
        )
        return self

    kernels = CudaKernels if fault and fault["kind"] == "gpu" else CpuKernels
    with (
        mock.patch("lrplan.models.kernels.choice.CpuKernels", kernels),
        mock.patch.object(Batches, "train", reading),
        mock.patch.object(Learner, "update", updating),
        mock.patch.object(Llama, "to_empty", allocating),
    ):
        seen["code"] = main([str(word) for word in words])
    return seen


def strike(learner, kind, out):
    if kind == "nan":
        learner.model.blocks[0].register_forward_hook(lambda _, inputs, out: (out[0] * float("nan"), out[1]))
    elif kind == "save":
        (request := out / "driver.save-request").touch()
        while request.exists():
            time.sleep(0.01)
    elif kind != "SIGKILL" or os.environ["TORCHELASTIC_RESTART_COUNT"] == "0":
        os.kill(os.getpid(), getattr(signal, kind))


if __name__ == "__main__":
    shortcuts.take()
    script = Path(sys.argv[1])
    results = [run(words, fault) for words, fault in json.loads(script.read_text())]
    script.with_name(f"seen-{RANK}.json").write_text(json.dumps(results))

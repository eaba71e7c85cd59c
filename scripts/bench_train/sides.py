"""One side of the training benchmark, in a process of its own.

It takes its work as JSON, runs one lap for each line on its input, and answers each lap with a line of JSON.
"""

import json
import os
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from peers import PEERS

from lrplan.models import ModelConfig
from lrplan.train import hardware

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


@dataclass(frozen=True)
class Work:
    side: str
    preset: str
    sequences: int
    seq_len: int
    store: str
    vocab_size: int
    precision: str
    lap: int  # steps timed together
    out: str
    flags: tuple[str, ...] = ()

    @property
    def model(self) -> ModelConfig:
        return ModelConfig.preset(self.preset, vocab_size=self.vocab_size)

    @property
    def bf16(self) -> bool:
        return hardware.uses_bf16(self.precision, DEVICE, self.model.width)


class Laps:
    """Call `step` before each step. Between two laps it reports, then waits for its next turn."""

    def __init__(self, work: Work) -> None:
        self.work, self.steps, self.began = work, 0, time.perf_counter()
        self.leads = os.environ.get("RANK", "0") == "0"
        self.extra: dict[str, float] = {}

    def step(self) -> None:
        if self.steps and not self.steps % self.work.lap:
            if self.leads:
                self._report_and_wait()
            if torch.distributed.is_initialized():  # or the other processes would work ahead, untimed
                torch.distributed.barrier()
            self.began = time.perf_counter()
        self.steps += 1

    def _report_and_wait(self) -> None:
        if DEVICE.type == "cuda":
            torch.cuda.synchronize()
        step_s = (time.perf_counter() - self.began) / self.work.lap
        lap = {"step_s": step_s, "peak_bytes": peak_bytes(), "bf16": self.work.bf16} | self.extra
        print("\nlap", json.dumps(lap), flush=True)
        if not sys.stdin.readline():
            os._exit(0)


def peer(work: Work, laps: Laps) -> None:
    """In a plain loop with fused AdamW and our allocator settings. Its batches cost it nothing."""
    if "stock allocator" not in work.flags:
        hardware.keep_freed_memory()
    if DEVICE.type == "cuda" and work.precision != "fp32":
        torch.set_float32_matmul_precision("high")
    if "oneDNN" in work.flags:  # this permits bf16, but a CPU without AMX still computes in fp32
        torch.set_float32_matmul_precision("medium")
    model, loss_of = PEERS[work.side](work.model, work.seq_len, DEVICE, "compiled" in work.flags)
    assert sum(p.numel() for p in model.parameters()) == work.model.parameters
    optimizer = torch.optim.AdamW(
        model.parameters(), lr=1e-5, betas=(0.9, 0.95), weight_decay=0.1, fused=True
    )
    tokens, targets = torch.randint(work.vocab_size, (2, work.sequences, work.seq_len), device=DEVICE)
    autocast = torch.autocast(DEVICE.type, torch.bfloat16, enabled=work.bf16)
    while True:
        laps.step()
        with autocast:
            loss = loss_of(tokens, targets)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
        optimizer.step()
        optimizer.zero_grad()


def floor(work: Work, laps: Laps) -> None:
    """The step's matrix products alone, by the library that we use. Attention counts by its causal half."""
    from lrplan.models.loss import chunk_rows
    from lrplan.models.products import product

    hardware.keep_freed_memory()
    model, tokens = work.model, work.sequences * work.seq_len
    dtype = torch.bfloat16 if work.bf16 else torch.float32
    width, chunk = model.width, chunk_rows(tokens, model.vocab_size, DEVICE.type)
    block = [(columns, sum(rows)) for rows, columns in model.block_matrices.values()]
    layers = [(model.layers, (), tokens, *shape) for shape in block]
    heads = (work.sequences * model.heads,)
    layers.append((2 * model.layers, heads, work.seq_len, model.head_size, work.seq_len // 2))
    layers.append((-(-tokens // chunk), (), chunk, width, model.vocab_size))
    products = []
    for count, batch, rows, inputs, outputs in layers:
        shapes = ((rows, inputs), (outputs, inputs), (rows, outputs))
        x, w, dy = (torch.randn(*batch, *shape, dtype=dtype, device=DEVICE) for shape in shapes)
        for a, b in ((x, w.mT), (dy, w), (dy.mT, x)):  # the output and its two gradients
            products += [partial(torch.bmm if batch else product, a, b)] * count
    while True:
        laps.step()
        for multiply in products:
            multiply()


def lrplan(work: Work, laps: Laps) -> None:
    """The real command, held before a step where a lap ends. A lap includes its data, log and saves."""
    from lrplan.cli import main
    from lrplan.train.feed import Feed
    from lrplan.train.learner import Learner
    from lrplan.train.saving import Saver

    def clock(owner: type, name: str, before: Callable[[], None] = lambda: None) -> None:
        method = getattr(owner, name)

        def timed(*args: Any, **kwargs: Any) -> Any:
            before()
            began = time.perf_counter()
            result = method(*args, **kwargs)
            laps.extra[f"{name.strip('_')}_s"] = time.perf_counter() - began
            return result

        setattr(owner, name, timed)

    clock(Learner, "update", laps.step)
    clock(Feed, "_read")
    clock(Saver, "save")
    words = ["train", "--preset", work.preset, "--data", work.store, "--out", work.out, "--allow-repeat"]
    words += ["--batch-size", work.sequences, "--seq-len", work.seq_len, "--precision", work.precision]
    words += ["--steps", 50_000, "--log-every", work.lap, *work.flags]
    sys.exit(main([str(word) for word in words]))


def peak_bytes() -> int:
    if DEVICE.type == "cuda":
        return torch.cuda.max_memory_allocated()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


if __name__ == "__main__":
    given = Work(**json.loads(sys.argv[1]))
    {"floor": floor, "lrplan": lrplan}.get(given.side, peer)(given, Laps(given))

"""One side of the training benchmark, in a process of its own. Takes its work as JSON, and prints JSON."""

import json
import os
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch

from lrplan.data import TokenStore
from lrplan.models import ModelConfig
from lrplan.models.config import round_up
from lrplan.train import hardware

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


@dataclass(frozen=True)
class Work:
    side: str
    preset: str
    sequences: int
    seq_len: int
    store: str
    precision: str
    lap: int  # steps timed together. The first lap warms up, and is left out
    laps: int
    flags: tuple[str, ...] = ()

    @property
    def model(self) -> ModelConfig:
        return ModelConfig.preset(
            self.preset, vocab_size=round_up(TokenStore.open(self.store).vocab_size, 64)
        )

    @property
    def bf16(self) -> bool:
        return hardware.uses_bf16(self.precision, DEVICE, self.model.width)


def time_laps(work: Work, step: Callable[[], None]) -> dict[str, float]:
    seconds = []
    for _ in range(work.laps + 1):
        began = time.perf_counter()
        for _ in range(work.lap):
            step()
        if DEVICE.type == "cuda":
            torch.cuda.synchronize()
        seconds.append((time.perf_counter() - began) / work.lap)
    return {"step_s": statistics.median(seconds[1:])}


def baseline(work: Work) -> dict[str, float]:
    """transformers' Llama in a plain loop, at its best stock settings. Its batches cost it nothing."""
    from transformers import LlamaConfig, LlamaForCausalLM

    from lrplan.models.transformers_layout import transformers_settings

    if "same-allocator" in work.flags:
        hardware.keep_freed_memory()
    if DEVICE.type == "cuda" and work.precision != "fp32":
        torch.set_float32_matmul_precision("high")
    config = LlamaConfig(**transformers_settings(work.model), attn_implementation="sdpa", use_cache=False)
    model = LlamaForCausalLM(config).to(DEVICE).train()
    optimizer = torch.optim.AdamW(
        model.parameters(), lr=1e-5, betas=(0.9, 0.95), weight_decay=0.1, fused=True
    )
    text = TokenStore.open(work.store).read("train", 0, work.sequences * work.seq_len)
    tokens, bf16 = torch.from_numpy(text.astype("int64")).view(work.sequences, -1).to(DEVICE), work.bf16

    def step() -> None:
        with torch.autocast(DEVICE.type, torch.bfloat16, enabled=bf16):
            loss = model(tokens, labels=tokens).loss
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
        optimizer.step()
        optimizer.zero_grad()

    return time_laps(work, step)


def floor(work: Work) -> dict[str, float]:
    """The step's matrix products alone, into buffers that exist. Attention counts by its causal half."""
    from lrplan.models.loss import chunk_rows

    hardware.keep_freed_memory()
    model, tokens = work.model, work.sequences * work.seq_len
    dtype = torch.bfloat16 if work.bf16 else torch.float32
    width, hidden, chunk = model.width, model.hidden_size, chunk_rows(tokens, DEVICE.type)
    block = ((width, 3 * width), (width, width), (width, 2 * hidden), (hidden, width))
    layers = [(model.layers, (), tokens, *shape) for shape in block]
    layers.append(
        (2 * model.layers, (work.sequences * model.heads,), work.seq_len, model.head_size, work.seq_len // 2)
    )
    layers.append((-(-tokens // chunk), (), chunk, width, model.vocab_size))
    products = []
    for count, batch, rows, inputs, outputs in layers:
        shapes = ((rows, inputs), (outputs, inputs), (rows, outputs))
        x, w, dy = (torch.randn(*batch, *shape, dtype=dtype, device=DEVICE) for shape in shapes)
        for a, b, like in ((x, w.mT, dy), (dy, w, x), (dy.mT, x, w)):  # the output and its two gradients
            products += [(a, b, torch.empty_like(like))] * count

    def step() -> None:
        for a, b, out in products:
            torch.matmul(a, b, out=out)

    return time_laps(work, step)


def lrplan(work: Work) -> dict[str, float]:
    """The real command. Its own log gives the speed; clocks around its parts give the rest."""
    from lrplan.cli import main
    from lrplan.records import Run
    from lrplan.train.feed import Feed
    from lrplan.train.learner import Learner
    from lrplan.train.saving import Saver

    updates, reads, saves = clock(Learner, "update"), clock(Feed, "_read"), clock(Saver, "save")
    with tempfile.TemporaryDirectory() as scratch:
        out = os.environ.get("BENCH_OUT", scratch)  # the processes of one torchrun need one folder
        words = ["train", "--preset", work.preset, "--data", work.store, "--out", out, "--allow-repeat"]
        words += ["--batch-size", work.sequences, "--seq-len", work.seq_len, "--precision", work.precision]
        words += ["--log-every", work.lap, "--stop-at", work.lap * (work.laps + 1), *work.flags]
        if main([str(word) for word in words]):
            sys.exit(1)
        speeds = [row["tokens_per_s"] for row in Run.open(out).metrics()[1:]]
        result = {
            "step_s": work.sequences * work.seq_len / statistics.median(speeds),
            "peak_bytes": peak_bytes(),
        }
        between = [later[0] - earlier[1] for earlier, later in pairwise(updates)]
        result["around_s"] = statistics.median(between) + statistics.median(
            end - began for began, end, _ in reads
        )
        if len(saves) > 1:  # the first save is one that training went on from
            state, began = updates[0][2].tensors(), time.perf_counter()
            torch.save(state, Path(scratch, "blocking.pt"))
            result |= {"torch_save_s": time.perf_counter() - began, "held_up_s": saves[0][1] - saves[0][0]}
    return result


def clock(owner: type, name: str) -> list[tuple[float, float, Any]]:
    """Record when each call of a method began and ended, and on which object."""
    calls, method = [], getattr(owner, name)

    def timed(self: Any, *args: Any, **kwargs: Any) -> Any:
        began = time.perf_counter()
        result = method(self, *args, **kwargs)
        calls.append((began, time.perf_counter(), self))
        return result

    setattr(owner, name, timed)
    return calls


def peak_bytes() -> int:
    if DEVICE.type == "cuda":
        return torch.cuda.max_memory_allocated()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


if __name__ == "__main__":
    given = Work(**json.loads(sys.argv[1]))
    measured = {"baseline": baseline, "floor": floor, "lrplan": lrplan}[given.side](given)
    if os.environ.get("RANK", "0") == "0":
        print(json.dumps({"peak_bytes": peak_bytes(), "bf16": given.bf16} | measured))

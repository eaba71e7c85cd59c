"""One side of the training benchmark, in a process of its own. It writes its figures to RESULT as JSON.

python sides.py RESULT lrplan train ...
python sides.py RESULT PEER WORK
"""

import json
import os
import resource
import sys
import time
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import torch
from peers import PEERS

from lrplan.models import ModelConfig

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def peer(name: str, shape: dict[str, Any], batch: list[int], bf16: bool, lap: int, laps: int) -> list[float]:
    """Tokens a second in each lap of a plain loop with clipping and fused AdamW. Batches cost it nothing.

    `batch` is the micro-batches in a step, the sequences in one, and the tokens in a sequence.
    """
    if DEVICE.type == "cpu":
        from lrplan.train.machine.hardware import keep_freed_memory

        keep_freed_memory()  # as lrplan does, and most of its gain over a stock allocator
    elif bf16:
        torch.set_float32_matmul_precision("high")
    config = ModelConfig(**shape)
    model, loss_of = PEERS[name](config, batch[-1], DEVICE)
    assert sum(p.numel() for p in model.parameters()) == config.parameters
    optimizer = torch.optim.AdamW(
        model.parameters(), lr=1e-5, betas=(0.9, 0.95), weight_decay=0.1, fused=True
    )
    micro_batches = [
        [torch.randint(config.vocab_size, batch[1:], device=DEVICE) for _ in range(2)]
        for _ in range(batch[0])
    ]
    speeds = []
    for _ in range(laps):
        began = time.perf_counter()
        for _ in range(lap):
            for tokens, targets in micro_batches:
                with torch.autocast(DEVICE.type, torch.bfloat16, enabled=bf16):
                    loss = loss_of(tokens, targets)
                (loss / len(micro_batches)).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
            optimizer.step()
            optimizer.zero_grad()
        assert loss.isfinite().item()  # this waits for the device
        speeds.append(lap * len(micro_batches) * tokens.numel() / (time.perf_counter() - began))
    return speeds


def peak_bytes() -> int:
    if DEVICE.type == "cuda":
        return torch.cuda.max_memory_allocated()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main(result: str, side: str, *words: str) -> None:
    figures: dict[str, Any] = {}  # lrplan's speeds are in its log
    if side == "lrplan":
        from lrplan.cli import main as lrplan

        if code := lrplan(list(words)):
            sys.exit(code)
    else:
        packages = distributions(name="ai2-olmo-core" if side == "olmo-core" else side)
        figures["version"] = next((package.version for package in packages), "of no known version")
        try:
            figures["speeds"] = peer(side, **json.loads(words[0]))
        except RuntimeError as error:  # the compiler wraps torch.OutOfMemoryError in its own
            if "out of memory" in str(error):
                return
            raise
    if os.environ.get("RANK", "0") == "0":
        Path(result).write_text(json.dumps(figures | {"peak_bytes": peak_bytes()}))


if __name__ == "__main__":
    main(*sys.argv[1:])

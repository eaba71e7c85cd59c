"""Loss curves from a law that the forecaster does not share: a power law, less a lagging cooldown gain."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from lrplan.analysis import LossCurve
from lrplan.models import ModelConfig
from lrplan.records import Run

LR = 1e-3
SECONDS_PER_STEP = 1.8


def true_losses(lrs):
    """The loss after each update."""
    falls = np.maximum.accumulate(lrs) - lrs
    return 2.6 + 0.6 / np.sqrt(np.cumsum(lrs)) - 110 * lfilter([0.01], [1, -0.99], falls)


def curve(schedule, until=None, every=50, **more):
    lrs = LR * schedule.factors()[:until]
    steps = np.arange(every, len(lrs) + 1, every)
    return LossCurve(lrs, steps, true_losses(lrs)[steps - 1], **more)


def write_log(path, schedule, until=None, every=50):
    """As another trainer would: a rate and a time every 10 steps, and a loss at some of them."""
    lrs = LR * schedule.factors()[:until]
    losses = true_losses(lrs)
    lines = [
        f"{n},{lrs[n - 1]},{n * SECONDS_PER_STEP},{'' if n % every else losses[n - 1]}\n"
        for n in range(10, len(lrs) + 1, 10)
    ]
    Path(path).write_text("step,lr,elapsed_s,val_loss\n" + "".join(lines))
    return path


def write_checkpoint(run, step):
    files = {"model.safetensors": run.checkpoints.write(step, "model.safetensors", [b"weights"])}
    run.checkpoints.publish(step, files, least_bytes=0, elapsed_s=0.0, kept=False)


def write_run(path, schedule, checkpoints, until=None):
    run = Run(
        path=Path(path),
        config={"lr": LR, "batch_size": 200, "seq_len": 512},
        model=asdict(ModelConfig.preset("124m")),
        schedule=schedule,
        data={},
        family="f",
    )
    for step in checkpoints:
        write_checkpoint(run, step)
    run.save()
    run.set_status("interrupted" if until else "finished", max(checkpoints))
    logged = curve(schedule, until)
    rows = [
        {
            "step": n,
            "lr": logged.lrs[n - 1],
            "train_loss": loss,
            "val_loss": loss,
            "elapsed_s": n * SECONDS_PER_STEP,
        }
        for n, loss in zip(logged.steps.tolist(), logged.losses.tolist(), strict=True)
    ]
    run.metrics_path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return run.path

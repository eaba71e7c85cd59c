"""What `lrplan sweep` says: the work and its cost, the losses, and the run to train next."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lrplan.cli.render.fit_lr import page
from lrplan.cli.render.log_notes import print_log_notes
from lrplan.cli.render.output import table
from lrplan.train.jobs.errors import size_text
from lrplan.train.sweep.result import SweepResult, describe_cost


def print_dry_run(work: Mapping[str, Any]) -> None:
    rows = [("run", "from step", "updates", "state")]
    for run in work["runs"]:
        name = ("  " if run["parent"] else "") + Path(run["run"]).name
        rows.append((name, f"{run['from_step']:,}", f"{run['steps'] - run['from_step']:,}", run["state"]))
    for note in work["notes"]:
        print(note)
    print(
        f"{table(rows)}\n\n{describe_cost(work)}\nCheckpoints take up to {size_text(work['disk_bytes'])}; "
        f"{size_text(work['disk_free_bytes'])} is free. A process needs about "
        f"{size_text(work['memory_bytes'])} for tensors. Nothing was written."
    )


def print_result(result: SweepResult) -> None:
    from lrplan.analysis import LogError

    statuses, best, seeds = result.statuses, result.recommended, len(result.rows[0][0].runs)
    print("Validation loss" + (f", the mean of {seeds} seeds" if seeds > 1 else ""))
    print(_loss_table(result), end="\n\n")
    if waiting := sum(each.state == "waiting" for each in statuses):
        again = " without --stop-at" if statuses[0].job.config.stop_at else ""
        print(f"Stopped with {waiting} of {len(statuses)} runs unfinished. Give the command again{again}.")
    elif best is None:
        print("No setting was trained to its end. Give lower --lrs, or a longer --warmup.")
    elif result.spans_scales:
        if result.unenclosed:
            print(
                f"In {result.unenclosed} of {len(result.rows)} rows the best learning rate is at the edge. "
                "The same command with --refine, or with more --lrs, trains further ones.\n"
            )
        folder = shlex.quote(str(statuses[0].job.run.path.parent))
        print(f"The best setting of the widest model at the longest length:\n  {best['command']}")
        print(f"For a larger run:\n  lrplan scale {folder} --to-preset NAME --to-tokens N")
    else:
        try:
            fit, curves = result.fit()
            print_log_notes(curves)
            print(page(fit))
        except LogError as error:
            print(error)
        lr = "fitted learning rate" if best["fitted"] else "best LR so far; the grid encloses no minimum"
        print(f"\nThe schedule with the lowest loss, at its {lr}:\n  {best['command']}")


def _loss_table(result: SweepResult) -> str:
    lrs = sorted({cell.config.lr for row in result.rows for cell in row})
    scales = {"width": "width", "batch_size": "batch", "weight_decay": "weight decay"}
    configs = [row[0].config for row in result.rows]
    keys = [key for key in scales if len({getattr(config, key) for config in configs}) > 1]
    lines = [["schedule", *(scales[key] for key in keys), "steps", *(f"{lr:g}" for lr in lrs)]]
    for config, row in zip(configs, result.rows, strict=True):
        schedule = config.schedule + ("" if config.cooldown is None else f", cooldown {config.cooldown:g}")
        texts = {c.config.lr: f"{c.loss:.4f}" if c.loss else "diverged" if c.diverged else "-" for c in row}
        labels = [schedule, *(f"{getattr(config, key):g}" for key in keys), f"{config.steps:,}"]
        lines.append([*labels, *(texts.get(lr, "") for lr in lrs)])
    return table(lines)

"""What `lrplan sweep` says: the work and its cost, the losses, and the run to train next."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lrplan.analysis.wording import lr_text
from lrplan.cli.flags.logs import read_logs
from lrplan.cli.render.fit_lr import details
from lrplan.cli.render.output import table
from lrplan.train.jobs.errors import size_text
from lrplan.train.settings.declare import command_line
from lrplan.train.sweep.refine import open_side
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
    from lrplan.analysis import LogError, fit_sweep

    seeds = len(result.rows[0][0].runs)
    print(_answer(result), end="\n\n")
    print("Final validation loss at each learning rate" + (f", the mean of {seeds} seeds" * (seeds > 1)))
    print(_loss_table(result))
    if result.recommended and not result.spans_scales:
        finished = [each.job.run.path for each in result.statuses if each.state == "finished"]
        try:
            fit = fit_sweep(read_logs(finished, None, None, final=True))
            print(f"\n{details(fit)}")
        except LogError as error:
            print(f"\n{error}")


def _answer(result: SweepResult) -> str:
    statuses, best = result.statuses, result.recommended
    if waiting := sum(each.state == "waiting" for each in statuses):
        again = " without --stop-at" if statuses[0].job.config.stop_at else ""
        return f"Stopped with {waiting} of {len(statuses)} runs unfinished. Give the command again{again}."
    if best is None:
        return "No setting was trained to its end. Give lower --lrs, or a longer --warmup."
    which = "best learning rate" if best["fitted"] else "best learning rate tried"
    setting = "setting of the widest model" if result.spans_scales else "schedule"
    lines = [f"The {which} is {lr_text(best['lr'])}. This trains the best {setting} with it:"]
    lines.append(f"  {best['command']}")
    if result.spans_scales:
        tokens = max(each.job.run.tokens_at(each.job.config.steps) for each in statuses)
        largest = {"to_width": 2 * best["width"], "to_tokens": 2 * tokens}
        scale = command_line("scale", statuses[0].job.run.path.parent, **largest)
        lines += ["For a larger run, such as one of twice the width and the tokens:", f"  {scale}"]
    if at_edge := sum(bool(open_side(row)) for row in result.rows):
        lines.append(
            f"In {at_edge} of {len(result.rows)} rows the best learning rate is at the edge of the grid. "
            "Give the command again with --refine, or with more --lrs."
        )
    return "\n".join(lines)


def _loss_table(result: SweepResult) -> str:
    lrs = sorted({cell.config.lr for row in result.rows for cell in row})
    scales = {"width": "width", "batch_size": "batch", "weight_decay": "weight decay"}
    configs = [row[0].config for row in result.rows]
    keys = [key for key in scales if len({getattr(config, key) for config in configs}) > 1]
    lines = [["schedule", *(scales[key] for key in keys), "steps", *map(lr_text, lrs)]]
    for config, row in zip(configs, result.rows, strict=True):
        schedule = config.schedule + ("" if config.cooldown is None else f", cooldown {config.cooldown:g}")
        texts = {c.config.lr: f"{c.loss:.4f}" if c.loss else "diverged" if c.diverged else "-" for c in row}
        labels = [schedule, *(f"{getattr(config, key):g}" for key in keys), f"{config.steps:,}"]
        lines.append([*labels, *(texts.get(lr, "") for lr in lrs)])
    return table(lines)

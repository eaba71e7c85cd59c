"""What `lrplan sweep` says: the work and its cost, the run to train next, and the ranking."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lrplan.analysis import LogError, fit_sweep
from lrplan.analysis.wording import counted, lr_text
from lrplan.cli.flags.logs import read_logs
from lrplan.cli.render.fit_lr import details
from lrplan.cli.render.output import table
from lrplan.cli.render.rank import as_text
from lrplan.train.jobs.errors import size_text
from lrplan.train.settings.declare import command_line
from lrplan.train.sweep.plan import Sweep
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


def print_result(sweep: Sweep, result: SweepResult) -> None:
    runs, best = result.work["runs"], result.work["recommended"]
    lrs = len({run["lr"] for run in runs})
    if waiting := sum(run["state"] == "waiting" for run in runs):
        again = " without --stop-at" if "stop_at" in sweep.given else ""
        return print(f"Stopped with {waiting} of {len(runs)} runs unfinished. Give the command again{again}.")
    if isinstance(result.ranking, LogError):
        return print(result.ranking)
    if sweep.grid.mixtures:
        return print(f"This finds the best mixture from these runs:\n  {command_line('fit-mix', sweep.out)}")
    if lrs > 1 or ("width" in best and not sweep.fork):
        print(_best_lr(sweep, best, result.edges), end="\n\n")
    if lrs > 2 and not (sweep.fork or "width" in best or "mix" in best):
        with suppress(LogError):
            finished = [run["run"] for run in runs if run["state"] == "finished"]
            print(details(fit_sweep(read_logs(finished, None, None, final=True))), end="\n\n")
    print(as_text(result.ranking))


def _best_lr(sweep: Sweep, best: Mapping[str, Any], edges: int) -> str:
    which = "best learning rate" if best["fitted"] else "best learning rate tried"
    setting = "setting of the widest model" if "width" in sweep.axes else "setting"
    lines = [f"The {which} is {lr_text(best['lr'])}. This trains the best {setting} with it:"]
    lines.append(f"  {best['command']}")
    if "width" in best and not sweep.fork:
        tokens = max(each.steps * each.batch_size * each.seq_len for each, _, _ in sweep.points)
        scale = command_line("scale", sweep.out, to_width=2 * best["width"], to_tokens=2 * tokens)
        lines += ["For a larger run, such as one of twice the width and the tokens:", f"  {scale}"]
    if edges:
        lines.append(
            f"For {counted(edges, 'setting')}, the best learning rate is at the edge of the grid. "
            "Give the command again with --refine, or with more --lrs."
        )
    return "\n".join(lines)

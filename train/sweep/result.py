"""What `lrplan sweep` says: the work and its cost, the losses, and the run to train next."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

from lrplan.cli.render.output import console

if TYPE_CHECKING:
    from rich.table import Table

    from lrplan.train.config import TrainConfig
    from lrplan.train.sweep.run import SweepRunStatus


def work(statuses: "Sequence[SweepRunStatus]") -> dict[str, Any]:
    runs: list[dict[str, Any]] = []
    for each in statuses:
        run, config = each.job.run, each.job.config
        runs.append(
            {
                "run": str(run.path),
                **{key: getattr(config, key) for key in ("lr", "cooldown", "steps", "seed")},
                "parent": Path(run.parent.path).name if run.parent else None,
                "from_step": run.parent.step if run.parent else 0,
                "state": each.state,
                "loss": each.loss,
            }
        )
    updates = sum(run["steps"] - run["from_step"] for run in runs)
    return {
        "runs": runs,
        "updates": updates,
        "updates_alone": sum(run["steps"] for run in runs),
        "updates_left": sum(each.updates_left for each in statuses),
        "runs_worth": updates / max(run["steps"] for run in runs),
    }


def cost(work: Mapping[str, Any]) -> str:
    longest, left = max(run["steps"] for run in work["runs"]), work["updates_left"]
    return (
        f"This grid of {len(work['runs'])} takes {work['updates']:,} updates: {work['runs_worth']:.4g} runs' "
        f"worth of {longest:,} steps, where separate runs would take {work['updates_alone'] / longest:.4g}."
        + (f" {left:,} updates are left." if left < work["updates"] else "")
    )


def print_work(work: Mapping[str, Any]) -> None:
    from lrplan.train.failures import size_text

    table = _table("run", "from step", "updates", "state")
    for run in work["runs"]:
        name = ("  " if run["parent"] else "") + Path(run["run"]).name
        table.add_row(name, f"{run['from_step']:,}", f"{run['steps'] - run['from_step']:,}", run["state"])
    console().print(table)
    print(
        f"\n{cost(work)}\nCheckpoints take up to {size_text(work['disk_bytes'])}; "
        f"{size_text(work['disk_free_bytes'])} is free. A process needs about "
        f"{size_text(work['memory_bytes'])} for tensors. Nothing was written."
    )


def recommend(
    statuses: "Sequence[SweepRunStatus]", data: Path, out: Path, given: Mapping[str, Any]
) -> dict[str, Any] | None:
    """The schedule with the lowest loss at the longest horizon, at its fitted rate if the grid holds one."""
    from lrplan.analysis import LogError, fit_sweep, read_curves
    from lrplan.train.config import ONE_START_KEYS, RECIPE_KEYS, RUN_KEYS, flag
    from lrplan.train.sweep.grid import name_of

    if any(each.state == "waiting" for each in statuses):
        return None
    cells = [cell for cell in _cells(statuses).values() if _mean_loss(cell) is not None]
    if not cells:
        return None
    config = min(cells, key=lambda cell: (-_config(cell).steps, _mean_loss(cell)))[0].job.config
    rivals = [cell for cell in cells if _config(cell).build_schedule() == config.build_schedule()]
    try:
        fit = fit_sweep(read_curves([each.job.run.path for cell in rivals for each in cell])).schedules[0].fit
        fitted = None if fit.edge else fit.best_lr
    except LogError:
        fitted = None
    best = {"lr": float(f"{fitted:.3g}") if fitted else config.lr, "steps": config.steps}
    keys = [key for key in ("preset", *RECIPE_KEYS, *RUN_KEYS) if key not in ONE_START_KEYS]
    settings = {key: given[key] for key in keys if key in given} | best
    settings |= {} if config.cooldown is None else {"cooldown": config.cooldown}
    settings |= {"seed": config.seed} if "seeds" in given else {}
    folder = out / f"recommended-{name_of(replace(config, lr=best['lr']))}"
    words = ["lrplan", "train", "--data", str(data), "--out", str(folder)]
    for key, value in settings.items():
        if isinstance(value, bool):
            words.append(flag(key if value else f"no_{key}"))
        elif value != []:
            words += [flag(key), ",".join(map(str, value)) if isinstance(value, list) else str(value)]
    return best | {"cooldown": config.cooldown, "fitted": fitted is not None, "command": shlex.join(words)}


def print_result(statuses: "Sequence[SweepRunStatus]", best: Mapping[str, Any] | None) -> None:
    from lrplan.analysis import LogError
    from lrplan.cli.commands.fit_lr import fit_lr

    out = console()
    seeds = len({each.job.config.seed for each in statuses})
    out.print("Validation loss" + (f", the mean of {seeds} seeds" if seeds > 1 else ""), style="bold")
    out.print(_loss_table(statuses))
    out.print()
    if waiting := sum(each.state == "waiting" for each in statuses):
        again = " without --stop-at" if statuses[0].job.config.stop_at else ""
        print(f"Stopped with {waiting} of {len(statuses)} runs unfinished. Give the command again{again}.")
    elif best is None:
        print("No setting was trained to its end. Give lower --lrs, or a longer --warmup.")
    else:
        try:
            fit_lr(*(str(each.job.run.path) for each in statuses if each.state == "finished"))
        except LogError as error:
            print(error)
        rate = "its fitted rate" if best["fitted"] else "its best rate so far; the grid encloses no minimum"
        print(f"\nThe schedule with the lowest loss, at {rate}:\n  {best['command']}")


def _cells(statuses: "Sequence[SweepRunStatus]") -> "dict[tuple[int, float, float], list[SweepRunStatus]]":
    """The seeds of each setting, by steps, cooldown and rate."""
    cells: dict[tuple[int, float, float], list[SweepRunStatus]] = {}
    for each in statuses:
        config = each.job.config
        cells.setdefault((config.steps, config.cooldown or 0, config.lr), []).append(each)
    return dict(sorted(cells.items()))


def _config(cell: "Sequence[SweepRunStatus]") -> "TrainConfig":
    return cell[0].job.config


def _mean_loss(cell: "Sequence[SweepRunStatus]") -> float | None:
    losses = [each.loss for each in cell if each.loss is not None]
    return fmean(losses) if len(losses) == len(cell) else None


def _loss_table(statuses: "Sequence[SweepRunStatus]") -> "Table":
    rows: dict[tuple[str, str], list[str]] = {}
    for cell in _cells(statuses).values():
        config, loss = _config(cell), _mean_loss(cell)
        schedule = config.schedule + ("" if config.cooldown is None else f", cooldown {config.cooldown:g}")
        missing = "diverged" if any(each.state == "diverged" for each in cell) else "-"
        rows.setdefault((schedule, f"{config.steps:,}"), []).append(f"{loss:.4f}" if loss else missing)
    table = _table("schedule", "steps", *(f"{lr:g}" for lr in sorted({s.job.config.lr for s in statuses})))
    for label, losses in rows.items():
        table.add_row(*label, *losses)
    return table


def _table(first: str, *numbers: str) -> "Table":
    from rich.table import Column, Table

    columns = (Column(name, justify="right", overflow="fold") for name in numbers)
    return Table(Column(first, overflow="fold"), *columns, box=None, pad_edge=False)

"""A sweep from its settings to its result: the cost, the losses, and the run to train next.

Under torchrun, only the first process gets a result. The others get None.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lrplan.analysis.wording import counted
from lrplan.records.ranks import is_first_process
from lrplan.train.dry_run import estimate
from lrplan.train.jobs.job import Job
from lrplan.train.jobs.recovery import check_start
from lrplan.train.launch import say_once
from lrplan.train.settings.config import STORED_KEYS
from lrplan.train.settings.declare import command_line
from lrplan.train.sweep.axes import SCALE_AXES
from lrplan.train.sweep.grid import grid_settings, name_of, scale_of, spans_scales
from lrplan.train.sweep.refine import Cell, plan_refined, rows_of
from lrplan.train.sweep.run import SweepRunStatus, repair_for, run_sweep, statuses_of


@dataclass(frozen=True)
class SweepResult:
    statuses: list[SweepRunStatus]
    rows: list[list[Cell]]  # the cells that differ only in their learning rate
    recommended: dict[str, Any] | None
    spans_scales: bool

    def to_json(self) -> dict[str, Any]:
        return _work(self.statuses, self.spans_scales) | {"recommended": self.recommended}


def estimate_sweep(data: Path, out: Path, given: Mapping[str, Any], processes: int) -> dict[str, Any] | None:
    jobs = _plan(data, out, given)
    needs = estimate(jobs, processes)
    if not is_first_process():
        return None
    statuses = statuses_of(jobs)
    waiting = [
        (each.job, need) for each, need in zip(statuses, needs, strict=True) if each.state == "waiting"
    ]
    repairs = {
        (job.run.path, job.config.stop_at): job for each, _ in waiting if (job := repair_for(each, jobs))
    }
    notes = [note for job in repairs.values() for note in (*job.notes, *check_start(job).notes)]
    if grid_settings(given).refine and waiting:
        notes.append("--refine may add runs to these, once their losses are known.")
    return _work(statuses, spans_scales(given)) | {
        "notes": notes + [note for _, need in waiting for note in need.notes],
        "deletes": {str(job.run.path): need.deletes for job, need in waiting if need.deletes},
        "disk_bytes": sum(each.disk_bytes for each in needs),
        "disk_free_bytes": needs[0].disk_free_bytes,
        "memory_bytes": needs[0].memory_bytes,
    }


def train_sweep(data: Path, out: Path, given: Mapping[str, Any]) -> SweepResult | None:
    jobs = _plan(data, out, given)
    say_once(describe_cost(_work(statuses_of(jobs), spans_scales(given))))
    jobs = run_sweep(jobs, lambda: plan_refined(data, out, given), grid_settings(given).refine)
    if not is_first_process():
        return None
    statuses = statuses_of(jobs)
    rows = rows_of(statuses)
    stopped = any(each.state == "waiting" for each in statuses)
    best = None if stopped else _recommend([cell for row in rows for cell in row], data, out, given)
    return SweepResult(statuses, rows, best, spans_scales(given))


def _plan(data: Path, out: Path, given: Mapping[str, Any]) -> list[Job]:
    jobs = plan_refined(data, out, given)
    if len({job.order.val_fingerprint for job in jobs}) > 1:
        say_once(
            f"Warning: {data} has grown since the first runs, so the later ones are measured on a larger "
            "validation set, and the losses of the two do not compare. Give another --out to start again."
        )
    return jobs


def describe_cost(work: Mapping[str, Any]) -> str:
    if work["updates_left"] < work["updates"]:
        return f"This sweep has {work['updates_left']:,} of its {work['updates']:,} updates left."
    tokens = f" on {work['tokens']:,} tokens" if "tokens" in work else ""
    return (
        f"This sweep of {counted(len(work['runs']), 'run')} takes {work['updates']:,} updates{tokens}. "
        f"Separate runs would take {work['updates_alone']:,} updates."
    )


def _work(statuses: Sequence[SweepRunStatus], spans_scales: bool) -> dict[str, Any]:
    keys = ("lr", "cooldown", "steps", "seed", *(SCALE_AXES.values() if spans_scales else ()))
    runs: list[dict[str, Any]] = [
        {
            "run": str(each.job.run.path),
            **{key: getattr(each.job.config, key) for key in keys},
            "parent": each.job.run.parent and Path(each.job.run.parent.path).name,
            "from_step": each.job.first_step,
            "state": each.state,
            "loss": each.loss,
        }
        for each in statuses
    ]
    updates = sum(run["steps"] - run["from_step"] for run in runs)
    jobs = [each.job for each in statuses]
    tokens = sum(job.run.tokens_at(job.config.steps) - job.run.tokens_at(job.first_step) for job in jobs)
    return {
        "runs": runs,
        "updates": updates,
        "updates_alone": sum(run["steps"] for run in runs),
        "updates_left": sum(each.updates_left for each in statuses),
        "runs_worth": updates / max(run["steps"] for run in runs),
    } | ({"tokens": tokens} if spans_scales else {})


def _recommend(cells: list[Cell], data: Path, out: Path, given: Mapping[str, Any]) -> dict[str, Any] | None:
    """The best setting of the widest model at the longest horizon, at its fitted LR if the grid holds one."""
    from lrplan.analysis import LogError, fit_sweep, read_curves

    cells = [cell for cell in cells if cell.loss is not None]
    if not cells:
        return None
    cells = [cell for cell in cells if cell.config.width == cells[-1].config.width]
    longest = {cell.config.batch_size: cell.config.steps for cell in cells}  # the cells are in order
    cells = [cell for cell in cells if cell.config.steps == longest[cell.config.batch_size]]
    # Losses compare on one validation set only. If the store has grown, take the set with the most settings.
    sets = [tuple(each.job.order.val_fingerprint for each in cell.runs) for cell in cells]
    usual = Counter(sets).most_common(1)[0][0]
    cells = [cell for cell, each in zip(cells, sets, strict=True) if each == usual]
    config = min(cells, key=lambda cell: cell.loss or 0).config
    runs = [each.job.run for cell in cells if scale_of(cell.config) == scale_of(config) for each in cell.runs]
    rivals = [run.path for run in runs if run.schedule == config.build_schedule()]
    try:
        fit = fit_sweep(read_curves(rivals)).schedules[0].fit
        fitted = None if fit.edge else fit.best_lr
    except LogError:
        fitted = None
    best = {"lr": float(f"{fitted:.3g}") if fitted else config.lr, "steps": config.steps}
    named = {*given, *(given.get("file_settings") or ())}
    if spans_scales(given):
        best |= {key: getattr(config, key) for key in SCALE_AXES.values()}
        named |= {"heads", "warmup"}
    settings = {key: getattr(config, key, given.get(key)) for key in ("preset", *STORED_KEYS) if key in named}
    settings |= best | ({} if config.cooldown is None else {"cooldown": config.cooldown})
    settings |= {"seed": config.seed} if "seeds" in given else {}
    folder = out / f"recommended-{name_of(replace(config, lr=best['lr']), spans_scales(given))}"
    command = command_line("train", data=data, out=folder, **settings)
    return best | {"cooldown": config.cooldown, "fitted": fitted is not None, "command": command}

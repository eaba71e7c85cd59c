"""A sweep from its settings to its result: the cost, the losses, and the run to train next.

Under torchrun, only the first process gets a result. The others get None.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any, NamedTuple

from lrplan.train.command import command_line
from lrplan.train.config import STORED_KEYS, TrainConfig
from lrplan.train.estimate import estimate
from lrplan.train.folder import rehearse
from lrplan.train.job import Job
from lrplan.train.launch import is_first_process, say_once
from lrplan.train.sweep.grid import name_of, plan_sweep
from lrplan.train.sweep.run import SweepRunStatus, repair_for, run_status, run_sweep

if TYPE_CHECKING:
    from lrplan.analysis import LossCurve
    from lrplan.analysis.sweeps.fit import SweepFit


class Cell(NamedTuple):
    """The runs of one point of the grid, which differ only in their seed."""

    config: TrainConfig
    runs: list[SweepRunStatus]
    loss: float | None  # the mean, once all of them have finished


@dataclass(frozen=True)
class SweepResult:
    statuses: list[SweepRunStatus]
    cells: list[Cell]  # by steps, cooldown and learning rate
    recommended: dict[str, Any] | None

    def fit(self) -> "tuple[SweepFit, list[LossCurve]]":
        """The fit of the finished runs, as `lrplan fit-lr` makes it, and their curves. Raises LogError."""
        from lrplan.analysis import fit_sweep
        from lrplan.analysis.logs.assemble import ReadOptions
        from lrplan.analysis.logs.read import read_with_options

        paths = [each.job.run.path for each in self.statuses if each.state == "finished"]
        curves = read_with_options(paths, None, None, None, ReadOptions(final=True))
        return fit_sweep(curves), curves

    def to_json(self) -> dict[str, Any]:
        return _work(self.statuses) | {"recommended": self.recommended}


def estimate_sweep(data: Path, out: Path, given: Mapping[str, Any], processes: int) -> dict[str, Any] | None:
    jobs = plan_sweep(data, out, given)
    needs = estimate(jobs, processes)
    if not is_first_process():
        return None
    statuses = _statuses(jobs)
    waiting = [
        (each.job, need) for each, need in zip(statuses, needs, strict=True) if each.state == "waiting"
    ]
    repairs = {
        (job.run.path, job.config.stop_at): job for each, _ in waiting if (job := repair_for(each, jobs))
    }
    notes = [note for job in repairs.values() for note in (*job.notes, *rehearse(job).notes)]
    return _work(statuses) | {
        "notes": notes + [note for _, need in waiting for note in need.notes],
        "deletes": {str(job.run.path): need.deletes for job, need in waiting if need.deletes},
        "disk_bytes": sum(each.disk_bytes for each in needs),
        "disk_free_bytes": needs[0].disk_free_bytes,
        "memory_bytes": needs[0].memory_bytes,
    }


def train_sweep(data: Path, out: Path, given: Mapping[str, Any]) -> SweepResult | None:
    jobs = plan_sweep(data, out, given)
    say_once(describe_cost(_work(_statuses(jobs))))
    jobs = run_sweep(jobs, lambda: plan_sweep(data, out, given))
    if not is_first_process():
        return None
    statuses = _statuses(jobs)
    cells = _cells(statuses)
    stopped = any(each.state == "waiting" for each in statuses)
    return SweepResult(statuses, cells, None if stopped else _recommend(cells, data, out, given))


def describe_cost(work: Mapping[str, Any]) -> str:
    longest, left = max(run["steps"] for run in work["runs"]), work["updates_left"]
    return (
        f"This grid of {len(work['runs'])} takes {work['updates']:,} updates: {work['runs_worth']:.4g} runs' "
        f"worth of {longest:,} steps, where separate runs would take {work['updates_alone'] / longest:.4g}."
        + (f" {left:,} updates are left." if left < work["updates"] else "")
    )


def _statuses(jobs: Sequence[Job]) -> list[SweepRunStatus]:
    return [run_status(job, jobs) for job in jobs]


def _work(statuses: Sequence[SweepRunStatus]) -> dict[str, Any]:
    runs: list[dict[str, Any]] = [
        {
            "run": str(each.job.run.path),
            **{key: getattr(each.job.config, key) for key in ("lr", "cooldown", "steps", "seed")},
            "parent": each.job.run.parent and Path(each.job.run.parent.path).name,
            "from_step": each.job.first_step,
            "state": each.state,
            "loss": each.loss,
        }
        for each in statuses
    ]
    updates = sum(run["steps"] - run["from_step"] for run in runs)
    return {
        "runs": runs,
        "updates": updates,
        "updates_alone": sum(run["steps"] for run in runs),
        "updates_left": sum(each.updates_left for each in statuses),
        "runs_worth": updates / max(run["steps"] for run in runs),
    }


def _cells(statuses: Sequence[SweepRunStatus]) -> list[Cell]:
    points: dict[tuple[int, float, float], list[SweepRunStatus]] = {}
    for each in statuses:
        config = each.job.config
        points.setdefault((config.steps, config.cooldown or 0, config.lr), []).append(each)
    cells = []
    for _, runs in sorted(points.items()):
        losses = [each.loss for each in runs if each.loss is not None]
        cells.append(Cell(runs[0].job.config, runs, fmean(losses) if len(losses) == len(runs) else None))
    return cells


def _recommend(cells: list[Cell], data: Path, out: Path, given: Mapping[str, Any]) -> dict[str, Any] | None:
    """The schedule with the lowest loss at the longest horizon, at its fitted LR if the grid holds one."""
    from lrplan.analysis import LogError, fit_sweep, read_curves

    cells = [cell for cell in cells if cell.loss is not None]
    if not cells:
        return None
    # Losses compare on one validation set only. If the store has grown, take the set with the most settings.
    longest = max(cell.config.steps for cell in cells)
    sets = [tuple(each.job.order.val_fingerprint for each in cell.runs) for cell in cells]
    counts = Counter(each for cell, each in zip(cells, sets, strict=True) if cell.config.steps == longest)
    cells = [cell for cell, each in zip(cells, sets, strict=True) if each == counts.most_common(1)[0][0]]
    config = min(cells, key=lambda cell: (-cell.config.steps, cell.loss)).config
    runs = [each.job.run for cell in cells for each in cell.runs]
    rivals = [run.path for run in runs if run.schedule == config.build_schedule()]
    try:
        fit = fit_sweep(read_curves(rivals)).schedules[0].fit
        fitted = None if fit.edge else fit.best_lr
    except LogError:
        fitted = None
    best = {"lr": float(f"{fitted:.3g}") if fitted else config.lr, "steps": config.steps}
    named = {*given, *(given.get("file_settings") or ())}
    settings = {key: getattr(config, key, given.get(key)) for key in ("preset", *STORED_KEYS) if key in named}
    settings |= best | ({} if config.cooldown is None else {"cooldown": config.cooldown})
    settings |= {"seed": config.seed} if "seeds" in given else {}
    folder = out / f"recommended-{name_of(replace(config, lr=best['lr']))}"
    command = command_line("train", "--data", data, "--out", folder, settings=settings)
    return best | {"cooldown": config.cooldown, "fitted": fitted is not None, "command": command}

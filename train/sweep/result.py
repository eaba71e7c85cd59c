"""A sweep from its settings to its result: the cost, the losses, and the run to train next.

Under torchrun, only the first process gets a result. The others get None.
"""

import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import mode
from typing import Any, NamedTuple

from lrplan.analysis import LogError, Ranking, rank
from lrplan.analysis.sweeps.lr_fit import LRFit
from lrplan.analysis.wording import counted
from lrplan.records.files import write_atomically
from lrplan.records.ranks import is_first_process
from lrplan.records.run import RUN_FILE, SWEEP_FLAGS
from lrplan.train.dry_run import estimate
from lrplan.train.jobs.command_line import data_flag
from lrplan.train.jobs.job import Job
from lrplan.train.launch import say_once
from lrplan.train.settings.config import RECIPE_KEYS, STORED_KEYS
from lrplan.train.settings.declare import command_line
from lrplan.train.settings.warnings import warn_of_settings
from lrplan.train.sweep.grid import BRANCH_KEYS, SCALES, Point
from lrplan.train.sweep.plan import Sweep
from lrplan.train.sweep.refine import open_edges, plan_refined
from lrplan.train.sweep.run import SweepRunStatus, run_sweep, statuses_of


class SweepResult(NamedTuple):
    work: dict[str, Any]  # the runs, their cost and the recommendation, as --json gives them
    ranking: Ranking | LogError  # or why there is none
    edges: int  # the settings whose best learning rate is at the edge of the grid


def estimate_sweep(sweep: Sweep, processes: int) -> dict[str, Any] | None:
    jobs = _plan(sweep)
    needs = estimate(jobs, processes)
    if not is_first_process():
        return None
    statuses = statuses_of(jobs)
    waiting = {
        each.job.run.path: need for each, need in zip(statuses, needs, strict=True) if each.updates_left
    }
    notes = list(dict.fromkeys(note for need in waiting.values() for note in need.notes))
    if sweep.grid.refine and waiting:
        notes.append("--refine may add runs to these, once their losses are known.")
    return _work(sweep, statuses) | {
        "notes": notes,
        "deletes": {str(path): need.deletes for path, need in waiting.items() if need.deletes},
        "disk_bytes": sum(each.disk_bytes for each in needs),
        "disk_free_bytes": needs[0].disk_free_bytes,
        "memory_bytes": needs[0].memory_bytes,
    }


def train_sweep(sweep: Sweep) -> SweepResult | None:
    statuses = statuses_of(jobs := _plan(sweep))
    say_once(describe_cost(_work(sweep, statuses)))
    if any(each.state == "waiting" for each in statuses):
        jobs = run_sweep(jobs, partial(plan_refined, sweep), sweep.grid.refine)
    if not is_first_process():
        return None
    statuses = statuses_of(jobs)
    work, edges = _work(sweep, statuses) | {"recommended": None}, len(list(open_edges(sweep, statuses)))
    begun = [each.job for each in statuses if (each.job.run.path / RUN_FILE).exists()]
    if "mix" not in sweep.varied:  # if the store has grown, take the validation set with the most runs
        usual = mode(each.job.order.val_fingerprint for each in statuses)
        begun = [job for job in begun if job.order.val_fingerprint == usual]
    try:
        ranking = rank([job.run.path for job in begun])
    except LogError as error:
        return SweepResult(work, error, edges)
    if not work["updates_left"]:
        work["recommended"] = _recommend(sweep, ranking)
    return SweepResult(work, ranking, edges)


def _plan(sweep: Sweep) -> list[Job]:
    jobs = plan_refined(sweep)
    warn_of_settings([job.config for job in jobs], is_branch=bool(sweep.fork))
    texts = {split.fingerprint: split.name for job in jobs for split in job.order.validated}
    if grown := [name for name, sets in Counter(texts.values()).items() if sets > 1]:
        say_once(
            f"Warning: {grown[0]} has grown since the first runs, so the later ones are measured on a larger "
            "validation set, and the losses of the two do not compare. Give another --out to start again."
        )
    return jobs


def describe_cost(work: Mapping[str, Any]) -> str:
    if work["updates_left"] < work["updates"]:
        return f"This sweep has {work['updates_left']:,} of its {work['updates']:,} updates left."
    tokens = f" on {work['tokens']:,} tokens" if "tokens" in work else ""
    cost = f"This sweep of {counted(len(work['runs']), 'run')} takes {work['updates']:,} updates{tokens}."
    alone = work["updates_alone"]
    return cost + f" Separate runs would take {alone:,} updates." * (alone > work["updates"])


def _scales(sweep: Sweep) -> tuple[str, ...]:
    return () if sweep.axes.keys().isdisjoint(SCALES) else SCALES


def _work(sweep: Sweep, statuses: Sequence[SweepRunStatus]) -> dict[str, Any]:
    runs: list[dict[str, Any]] = [
        {
            "run": str(each.job.run.path),
            "lr": sweep.point_in[each.job.run.path].config.lr,
            **{key: getattr(each.job.config, key) for key in ("cooldown", "steps", "seed", *_scales(sweep))},
            **sweep.point_in[each.job.run.path].labels,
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
        "updates_alone": sum(run["steps"] - sweep.first_step for run in runs),
        "updates_left": sum(each.updates_left for each in statuses),
        "runs_worth": updates / max(run["steps"] for run in runs),
    } | ({"tokens": tokens} if _scales(sweep) else {})


def save_flags(flags: dict[str, Any], runs: list[Path]) -> None:
    """Leave a sweep's flags in its runs, for the command that adds seeds to it."""
    replaced = ("lr", "lrs", "seed", "seeds", "refine", "stop_at")
    kept = {key: value for key, value in flags.items() if value is not None and key not in replaced}
    kept["vary"] = [axis for axis in kept.get("vary", ()) if not axis.startswith(("lr=", "seed="))]
    with suppress(OSError):  # a finished sweep may be read-only
        for file in (run / SWEEP_FLAGS for run in runs if not (run / SWEEP_FLAGS).exists()):
            write_atomically(file, json.dumps(kept, default=str))


def _recommend(sweep: Sweep, ranking: Ranking) -> dict[str, Any]:
    """The best setting of the widest model, at its fitted learning rate if the grid holds one."""
    groups = {sweep.out / group.runs[0].name: group for group in ranking.groups if not math.isnan(group.loss)}
    widest = max(groups, key=lambda path: sweep.point_in[path].config.width)
    point, tries = sweep.point_in[widest], groups[widest].tries
    sound = {lr: seeds for lr, seeds in tries.items() if not any(map(math.isnan, seeds.values()))}
    row = [(lr, loss) for lr, seeds in sound.items() for loss in seeds.values()]
    fit = LRFit(*zip(*row, strict=True)) if len(sound) > 2 else None
    fitted = fit.best_lr if fit and not fit.edge else None
    point = point.at_lr(fitted) if fitted else point
    best = {key: getattr(point.config, key) for key in ("lr", "steps", "cooldown", *_scales(sweep))}
    return best | point.labels | {"fitted": bool(fitted), "command": _command(sweep, point)}


def _command(sweep: Sweep, point: Point) -> str:
    named = {*sweep.given, *(sweep.given.get("file_settings") or ()), *sweep.axes, "lr", "steps"}
    named |= {"heads", "kv_heads", "warmup"} if sweep.axes.keys() & {*SCALES, "seq_len"} else set()
    named -= {*RECIPE_KEYS} - {*BRANCH_KEYS} if sweep.fork else set()
    values = sweep.given | point.labels | vars(point.config) | {"skip_spikes": point.config.skip_spikes or 0}
    flags = {key: values[key] for key in ("preset", *STORED_KEYS) if key in named}
    flags |= data_flag(point.mix) | {"out": sweep.out / f"recommended-{point.name(sweep.axes)}"}
    if not sweep.fork:
        return command_line("train", **flags)
    ends = {"from_step": sweep.fork.step, "to_steps": flags.pop("steps")}
    return command_line("cooldown", sweep.fork.run.path, **ends, **flags)

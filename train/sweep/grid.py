"""A sweep's grid as ordinary runs, each branching from the run with which it shares the most updates."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from lrplan.data import TokenStore
from lrplan.records import Parent, Run, RunError
from lrplan.records.files import read_json, write_json
from lrplan.records.run import RUN_FILE
from lrplan.scheduler import Schedule
from lrplan.scheduler.settings import schedule_file
from lrplan.train.config import RECIPE_KEYS, TrainConfig
from lrplan.train.job import Job, existing_run, refuse_changes, train_job
from lrplan.train.launch import say_once
from lrplan.train.setting import ConfigError, flag
from lrplan.train.sweep.axes import AXES, Grid

SWEEP_METHOD = "sweep"
MOST_RUNS = 1000
DIVERGED_FILE, DIVERGED_VERSION = "diverged.json", 1


def plan_sweep(data: Path, out: Path, given: Mapping[str, Any]) -> list[Job]:
    """Every run of the grid, checked, with parents before their branches. Nothing is written.

    Runs that are already in `out` stay as they are, and new ones branch from their checkpoints.
    """
    if (out / RUN_FILE).exists():
        raise RunError(f"{out} holds a run. A sweep makes a folder for each of its runs: give another --out.")
    configs = grid(given)
    _require_one_recipe(out, configs[0])
    lineages: dict[tuple[int, float], list[Job]] = {}
    for config in sorted(configs, key=lambda config: config.steps):
        lineages.setdefault((config.seed, config.lr), []).append(_job(data, out / name_of(config), config))
    jobs = [job for key in sorted(lineages) for job in _share(lineages[key])]
    if len({job.order.val_fingerprint for job in jobs}) > 1:
        say_once(
            f"Warning: {data} has grown since the first runs, so the later ones are measured on a larger "
            "validation set, and the losses of the two do not compare. Give another --out to train all anew."
        )
    return jobs


def grid(given: Mapping[str, Any]) -> list[TrainConfig]:
    if file := schedule_file(given.get("schedule")):
        raise ConfigError(
            f"A sweep names its runs by the schedule's settings, so it cannot take the file {file}. Give "
            "--schedule a name such as wsd, or run `lrplan train` for each --lr and then `lrplan fit-lr`."
        )
    axes = {}
    for name, values in asdict(Grid(**{name: given[name] for name in AXES if name in given})).items():
        if twice := [value for value, times in Counter(values).items() if times > 1]:
            raise ConfigError(f"{flag(name)} has {twice[0]!r} twice. Give each value once.")
        if values:
            axes[AXES[name]] = sorted(values)
    if not axes:
        raise ConfigError(f"There is nothing to sweep. Give one or more of {', '.join(map(flag, AXES))}.")
    if (size := np.prod([len(values) for values in axes.values()])) > MOST_RUNS:
        raise ConfigError(f"The grid has {size:,} runs, and the limit is {MOST_RUNS:,}. Give fewer values.")
    common = {key: value for key, value in given.items() if key not in AXES}
    points = itertools.product(*axes.values())
    return [TrainConfig.resolve(common | dict(zip(axes, point, strict=True))) for point in points]


def name_of(config: TrainConfig) -> str:
    """Names every axis, swept or not, so that a grid can grow in its folder."""
    cooldown = "" if config.cooldown is None else repr(config.cooldown)
    return f"{config.schedule}{cooldown}-steps{config.steps}-lr{config.lr!r}-seed{config.seed}"


def first_step(job: Job) -> int:
    return job.run.parent.step if job.run.parent else 0


def diverged_at(run: Run) -> int | None:
    """The step at which a sweep saw this run diverge. Its status says only that it failed."""
    file = run.path / DIVERGED_FILE
    if file.exists() and (status := run.status()).state == "failed":
        read_json(file, newest_version=DIVERGED_VERSION)
        return status.step + 1
    return None


def mark_diverged(run: Run) -> None:
    write_json(run.path / DIVERGED_FILE, {"format_version": DIVERGED_VERSION})


def _require_one_recipe(out: Path, config: TrainConfig) -> None:
    """`lrplan fit-lr` on the folder would compare runs that differ in more than the grid's axes."""
    fixed = [key for key in RECIPE_KEYS if key not in AXES.values()]
    for file in sorted(out.glob(f"{config.schedule}*-steps*-lr*-seed*/{RUN_FILE}")):
        before = TrainConfig.from_stored(Run.open(file.parent).config)
        refuse_changes(file.parent, {key: (getattr(before, key), getattr(config, key)) for key in fixed})


def _job(data: Path, path: Path, config: TrainConfig) -> Job:
    stored = existing_run(path)
    if stored is None:
        return train_job(data, path, asdict(config))
    before = TrainConfig.from_stored(stored.config)
    refuse_changes(path, {key: (getattr(before, key), getattr(config, key)) for key in RECIPE_KEYS})
    if stored.parent:
        if stored.parent.method != SWEEP_METHOD:
            raise RunError(f"{path} holds a branch that no sweep made. Move it, or give another --out.")
        beside = path.resolve().with_name(Path(stored.parent.path).name)  # the sweep may have been moved
        stored = replace(stored, parent=replace(stored.parent, path=str(beside)))
    return _keeping(Job.resuming(stored, config, TokenStore.open(data)), *before.keep_steps)


def _share(jobs: Sequence[Job]) -> list[Job]:
    """Turn the new runs of one LR and seed into branches. The one that cools down last is the trunk."""
    started = [job for job in jobs if (job.run.path / RUN_FILE).exists()]
    new = [job for job in jobs if not (job.run.path / RUN_FILE).exists()]
    planned = sorted(started, key=first_step)
    for job in sorted(new, key=lambda job: (_decay_start(job.run.schedule), job.config.steps), reverse=True):
        offers = [_latest_fork(parent, job) for parent in planned]
        if step := max(offers, default=0):
            index = offers.index(step)
            planned[index] = _keeping(planned[index], step)
            parent = planned[index].run
            origin = Parent(path=str(parent.path.resolve()), id=parent.id, step=step, method=SWEEP_METHOD)
            job = replace(job, run=replace(job.run, parent=origin, family=parent.family))
        planned.append(job)
    return planned


def _decay_start(schedule: Schedule) -> int:
    if schedule.cooldown_start is not None:
        return schedule.cooldown_start
    decays = schedule(schedule.steps) != schedule(schedule.steps - 1)
    return schedule.warmup if decays else schedule.steps


def _latest_fork(parent: Job, job: Job) -> int:
    """The last step at which `parent` has, or will have, the checkpoint that `job` would reach alone."""
    if any(parent.run.data[key] != job.run.data[key] for key in ("fingerprint", "val_fingerprint")):
        return 0  # the store has grown since
    # Each run makes its own last update, which logs its final loss, and keeps its cooldown's start.
    limit = min(parent.config.steps - 1, job.config.steps - 1, _decay_start(job.run.schedule))
    differ = np.flatnonzero(parent.run.schedule.factors()[:limit] != job.run.schedule.factors()[:limit])
    shared = int(differ[0]) if differ.size else limit
    saved = parent.run.checkpoints.steps()
    if shared > max([first_step(parent), parent.run.status().step, *saved]):
        return shared
    return max((step for step in saved if step <= shared), default=0)


def _keeping(job: Job, *steps: int) -> Job:
    config = replace(job.config, keep_steps=tuple(sorted({*job.config.keep_steps, *steps})))
    return replace(job, config=config, run=replace(job.run, config=config.to_stored()))

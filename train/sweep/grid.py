"""A sweep's grid as ordinary runs, each branching from the run with which it shares the most updates."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from lrplan.data import DataOrder, TokenStore
from lrplan.models.config import SHAPE, ModelConfig, heads_for
from lrplan.records import Parent, Run, RunError
from lrplan.records.run import RUN_FILE, SWEEP_METHOD
from lrplan.scheduler import Schedule
from lrplan.scheduler.settings import schedule_file
from lrplan.train.jobs.job import Job, existing_run, refuse_changes, train_job
from lrplan.train.jobs.pretrained import require_same_model, with_shape
from lrplan.train.settings.config import RECIPE_KEYS, TrainConfig, run_settings
from lrplan.train.settings.declare import ConfigError, flag, keys_of
from lrplan.train.sweep.axes import AXES, SCALE_AXES, Grid

MOST_RUNS = 1000


def plan_sweep(
    data: Path, out: Path, given: Mapping[str, Any], added: Sequence[TrainConfig] = ()
) -> list[Job]:
    """Every run of the grid and of `added`, checked, with parents before their branches. Nothing is written.

    Runs that are already in `out` stay as they are, and new ones branch from their checkpoints.
    """
    if (out / RUN_FILE).exists():
        raise RunError(f"{out} holds a run. A sweep makes a folder for each of its runs: give another --out.")
    configs, store = [*grid(given), *added], TokenStore.open(data)
    earlier = _earlier_runs(out, given, store)
    before = {run.path: TrainConfig.from_stored(run.config) for run in earlier}
    # A run keeps the short name that it got before the sweep had a scale axis.
    short = {name_of(config, True): path for path, config in before.items() if path.name == name_of(config)}
    long = spans_scales(given) or any(path.name == name_of(config, True) for path, config in before.items())
    lineages: dict[tuple[float, ...], list[Job]] = {}
    for config in sorted(configs, key=lambda config: config.steps):
        path = short.get(name_of(config, True), out / name_of(config, long))
        job = _job(store, path, config, earlier, run_settings(given))
        lineages.setdefault((*scale_of(config), config.seed, config.lr), []).append(job)
    return [job for key in sorted(lineages) for job in _share(lineages[key])]


def with_init_shape(given: Mapping[str, Any], out: Path) -> dict[str, Any]:
    if not given.get("init"):
        return dict(given)
    if "widths" in given:
        raise ConfigError("--widths changes the model's shape, which --init fixes. Give only one of them.")
    started = min(out.glob(f"*/{RUN_FILE}"), default=None)
    if not (started or any(given.get(key) for key in ("lr", "lrs", "refine"))):
        raise ConfigError("Give --lrs or --lr with --init. The default learning rate is for a new model.")
    return with_shape(given, Run.open(started.parent) if started else None)[0]


def grid(given: Mapping[str, Any]) -> list[TrainConfig]:
    if file := schedule_file(given.get("schedule")):
        raise ConfigError(
            f"A sweep names its runs by the schedule's settings, so it cannot take the file {file}. Give "
            "--schedule a name such as wsd, or run `lrplan train` for each --lr and then `lrplan fit-lr`."
        )
    axes, swept = {}, grid_settings(given)
    for name in AXES:
        values = getattr(swept, name)
        if twice := [value for value, times in Counter(values).items() if times > 1]:
            raise ConfigError(f"{flag(name)} has {twice[0]!r} twice. Give each value once.")
        if values:
            axes[AXES[name]] = sorted(values)
    if not axes and not swept.refine:
        raise ConfigError(f"There is nothing to sweep. Give one or more of {', '.join(map(flag, AXES))}.")
    if (size := np.prod([len(values) for values in axes.values()])) > MOST_RUNS:
        raise ConfigError(f"The grid has {size:,} runs, and the limit is {MOST_RUNS:,}. Give fewer values.")
    configs = (_at(given, dict(zip(axes, point, strict=True))) for point in itertools.product(*axes.values()))
    return list({name_of(config, True): config for config in configs}.values())  # lengths may round to one


def grid_settings(given: Mapping[str, Any]) -> Grid:
    return Grid(**{key: given[key] for key in keys_of(Grid) if key in given})


def spans_scales(given: Mapping[str, Any]) -> bool:
    return not given.keys().isdisjoint(SCALE_AXES)


def scale_of(config: TrainConfig) -> tuple[float, ...]:
    return tuple(getattr(config, key) for key in SCALE_AXES.values())


def _at(given: Mapping[str, Any], point: Mapping[str, Any]) -> TrainConfig:
    """The run at one point of the grid. Its schedule is the same function of tokens at any batch size."""
    common = {key: value for key, value in given.items() if key not in keys_of(Grid)}
    base = TrainConfig.resolve(common | {key: point[key] for key in point if key not in SCALE_AXES.values()})
    config = replace(base, **point)
    if "width" in point and "heads" not in given:
        config = replace(config, heads=heads_for(config.width, base.width / base.heads))
        if base.kv_heads and "kv_heads" not in given:  # the preset's, whose groups keep their size
            shape = ModelConfig(**{key: getattr(base, key) for key in SHAPE})
            config = replace(config, kv_heads=shape.resized(base.layers, config.width).kv_heads)
    if config.batch_size == base.batch_size:
        return config
    ratio = base.batch_size / config.batch_size
    return replace(config, steps=max(round(base.steps * ratio), 1), warmup=round(base.warmup * ratio))


def name_of(config: TrainConfig, long: bool = False) -> str:
    """Names every axis, swept or not, so that a grid can grow in its folder. `long` adds the scale axes."""
    cooldown = "" if config.cooldown is None else repr(config.cooldown)
    scale = f"-width{config.width}-batch{config.batch_size}-wd{config.weight_decay!r}" if long else ""
    return f"{config.schedule}{cooldown}-steps{config.steps}-lr{config.lr!r}-seed{config.seed}{scale}"


def _earlier_runs(out: Path, given: Mapping[str, Any], store: TokenStore) -> list[Run]:
    """The runs that the sweep has started, the latest last. They may differ only in the grid's axes."""
    fixed = [key for key in RECIPE_KEYS if key not in AXES.values() or key in SCALE_AXES.values()]
    files = sorted(out.glob(f"{_at(given, {}).schedule}*-steps*-lr*-seed*/{RUN_FILE}"))
    runs = [Run.open(file.parent) for file in files]
    free = [k for axis, k in SCALE_AXES.items() if axis in given or len({run.config[k] for run in runs}) > 1]
    for run in runs:
        before, order = TrainConfig.from_stored(run.config), DataOrder.from_dict(run.data)
        config = _at(given, {key: getattr(before, key) for key in free})
        refuse_changes(run.path, {key: (getattr(before, key), getattr(config, key)) for key in fixed})
        splits = {"train": order.legs[-1].fingerprint, "val": order.val_fingerprint}
        same = all(store.contains(split, fingerprint) for split, fingerprint in splits.items())
        if not same or order.tokenizer != store.manifest.tokenizer.fingerprint:
            raise RunError(
                f"{store.path} is not the data of this sweep: {run.path} read other tokens, from "
                f"{order.path}. Give that store or a copy of it as --data, or another --out for a new sweep."
            )
    return sorted(runs, key=lambda run: (run.path / RUN_FILE).stat().st_mtime_ns)


def _job(
    store: TokenStore, path: Path, config: TrainConfig, earlier: list[Run], settings: dict[str, Any]
) -> Job:
    """`settings` are the run settings that were given. For the others, a new run follows the latest one."""
    stored = existing_run(path)
    if stored is None:
        if earlier:
            latest, recipe = earlier[-1].config, {key: getattr(config, key) for key in RECIPE_KEYS}
            config = TrainConfig.from_stored(latest, **recipe, **settings, fork_steps=())
        job = train_job(store.path, path, asdict(config))
        if earlier:
            require_same_model(earlier[-1], job.run)
        return replace(job, in_sweep=True)
    before = TrainConfig.from_stored(stored.config)
    refuse_changes(path, {key: (getattr(before, key), getattr(config, key)) for key in RECIPE_KEYS})
    if stored.parent:
        if stored.parent.method != SWEEP_METHOD:
            raise RunError(f"{path} holds a branch that no sweep made. Move it, or give another --out.")
        beside = path.resolve().with_name(Path(stored.parent.path).name)  # the sweep may have been moved
        stored = replace(stored, parent=replace(stored.parent, path=str(beside)))
    return Job.resuming(stored, TrainConfig.from_stored(stored.config, **settings), store, in_sweep=True)


def _share(jobs: Sequence[Job]) -> list[Job]:
    """Turn the new runs of one LR and seed into branches. The one that cools down last is the trunk."""
    started = [job for job in jobs if (job.run.path / RUN_FILE).exists()]
    new = [job for job in jobs if not (job.run.path / RUN_FILE).exists()]
    planned = sorted(started, key=lambda job: job.first_step)
    for job in sorted(new, key=lambda job: (_decay_start(job.run.schedule), job.config.steps), reverse=True):
        offers = [_latest_fork(parent, job) for parent in planned]
        if step := max(offers, default=0):
            index = offers.index(step)
            trunk, parent = planned[index], planned[index].run
            forks = tuple(sorted({*trunk.config.fork_steps, step}))
            planned[index] = replace(trunk, config=replace(trunk.config, fork_steps=forks))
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
    if shared > max([parent.first_step, parent.run.status().step, *saved]):
        return shared
    return max((step for step in saved if step <= shared), default=0)

"""The commands that train as functions, and a run's model. Each keyword is one of their flags."""

import difflib
import os
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lrplan.records.files import user_path
from lrplan.records.metrics import Row
from lrplan.scheduler import Schedule
from lrplan.train.dry_run import Estimate, estimate
from lrplan.train.export.trained import Trained
from lrplan.train.jobs.branching import branch_job, cooldown_job, extend_job
from lrplan.train.jobs.job import Job, train_job
from lrplan.train.launch import carry_out, checked_processes, say_once
from lrplan.train.machine.signals import StopRequest
from lrplan.train.settings.config import Branching, Changes, Extension, Mix, Preset, Recipe, RunSettings
from lrplan.train.settings.config_file import with_file
from lrplan.train.settings.declare import COUNT, NON_NEGATIVE_INT, ConfigError, keys_of
from lrplan.train.settings.warnings import warn_of_job

if TYPE_CHECKING:
    from lrplan.models import Llama

Place = str | os.PathLike[str]
Callback = Callable[[Row], object]

SETTINGS = {
    "train": (Mix, Preset, Recipe, RunSettings),
    "extend": (Extension, Changes, RunSettings),
    "cooldown": (Changes, RunSettings),
    "branch": (Branching, Changes, RunSettings),
}


@dataclass(frozen=True)
class Result:
    """How a call ended. It can be given wherever a run's folder can."""

    path: Path
    state: str  # "finished", "interrupted" or "dry_run"
    step: int  # of the newest checkpoint; for a dry run, where training would go on from
    metrics: list[Row] = field(repr=False)  # every row of metrics.jsonl
    estimate: Estimate | None = None  # of a dry run

    def __fspath__(self) -> str:
        return str(self.path)


def train(
    *,
    out: Place,
    data: Place | None = None,
    config: Place | None = None,
    callback: Callback | None = None,
    dry_run: bool = False,
    processes: int | None = None,
    **settings: Any,
) -> Result:
    """Train a model, as `lrplan train` does. The same call again resumes it.

    `settings` are the flags of `lrplan train --help`, such as `preset="tiny"` or `batch_size=16`, and
    `schedule` may also be a `Schedule`. `callback` gets each row as it is logged, on the first process.
    In place of `data`, `mix` maps several stores to their weights.
    """
    store = None if data is None else _path("data", data)
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(schedule := settings.get("schedule"), Schedule):
            settings["schedule"] = Path(folder, "schedule.json")
            settings["schedule"].write_text(schedule.to_json())
        job = train_job(store, _path("out", out), _given("train", config, settings))
    return _start(job, settings, callback, dry_run, processes)


def extend(
    run: Place,
    *,
    out: Place,
    data: Place | None = None,
    config: Place | None = None,
    callback: Callback | None = None,
    dry_run: bool = False,
    processes: int | None = None,
    **settings: Any,
) -> Result:
    """Train `run` on past its planned end, in the new folder `out`, as `lrplan extend` does.

    `settings` are that command's flags, such as `to_steps=100_000` and `method="auto"`. See `train`.
    """
    store = None if data is None else _path("data", data)
    job = extend_job(_path("run", run), _path("out", out), store, _given("extend", config, settings))
    return _start(job, settings, callback, dry_run, processes)


def cooldown(
    run: Place,
    *,
    from_step: int,
    to_steps: int,
    out: Place,
    shape: str | None = None,
    data: Place | None = None,
    config: Place | None = None,
    callback: Callback | None = None,
    dry_run: bool = False,
    processes: int | None = None,
    **settings: Any,
) -> Result:
    """Branch at a checkpoint of `run` and decay the learning rate, as `lrplan cooldown` does. See `train`."""
    store = None if data is None else _path("data", data)
    steps = NON_NEGATIVE_INT.check("from_step", _plain(from_step)), COUNT.check("to_steps", _plain(to_steps))
    given = _given("cooldown", config, settings)
    job = cooldown_job(_path("run", run), _path("out", out), store, *steps, shape, given)
    return _start(job, settings, callback, dry_run, processes)


def branch(
    run: Place,
    *,
    out: Place,
    data: Place | None = None,
    config: Place | None = None,
    callback: Callback | None = None,
    dry_run: bool = False,
    processes: int | None = None,
    **settings: Any,
) -> Result:
    """Go on from a checkpoint of `run` with another recipe or other data, as `lrplan branch` does.

    `settings` are that command's flags, such as `from_step=2000` and `batch_size=400`. See `train`.
    """
    store = None if data is None else _path("data", data)
    job = branch_job(_path("run", run), _path("out", out), store, _given("branch", config, settings))
    return _start(job, settings, callback, dry_run, processes)


def load_model(run: Place, step: int | None = None, average: int = 1) -> "Llama":
    """The model that `lrplan eval` and `lrplan export` would take: on the CPU, in fp32, with no gradients.

    `step` names a checkpoint, the newest by default. `average` takes the mean of that many, up to it.
    """
    from lrplan.train.machine.torch_state import torch_defaults

    step = None if step is None else COUNT.check("step", _plain(step))
    trained = Trained.open(_path("run", run), step, COUNT.check("average", _plain(average)))
    for note in trained.notes():
        say_once(note)
    with torch_defaults():
        return trained.load()


def _start(
    job: Job, settings: Mapping[str, Any], callback: Callback | None, dry_run: bool, processes: int | None
) -> Result:
    if not (callback is None or callable(callback)):
        raise ConfigError(f"callback is {callback!r}. Give a function that takes a row of the log.")
    processes = checked_processes(_plain(processes), dry_run)
    warn_of_job(job, has_keep_steps=bool(_plain(settings.get("keep_steps"))))
    if dry_run:
        (needs,) = estimate([job], processes)
        return Result(job.run.path, "dry_run", needs.from_step, job.run.metrics(), needs)

    from lrplan.train.machine.torch_state import as_guest

    stop = StopRequest(job.config.max_time)
    errors: list[BaseException] = []

    def on_row(row: Row) -> None:
        try:
            if callback and not errors:
                callback(dict(row))
        except BaseException as error:  # raised here, it would cost every update since the last checkpoint
            errors.append(error)
            stop.make()

    with as_guest():
        run = carry_out(replace(job, on_row=on_row), stop).run
    stop.pass_on()
    if errors:
        raise errors[0]
    state, step, _ = run.status()
    return Result(run.path, state, step, run.metrics())


def _given(command: str, config: Place | None, settings: Mapping[str, Any]) -> dict[str, Any]:
    keys = [key for declared in SETTINGS[command] for key in keys_of(declared)]
    for key in settings:
        if key not in keys:
            close = difflib.get_close_matches(key, keys, n=1, cutoff=0.7)
            fix = f"Did you mean {close[0]!r}?" if close else f"`lrplan {command} --help` lists them."
            raise ConfigError(f"{key!r} is not a setting of {command}. {fix}")
    given = {key: _plain(value) for key, value in settings.items() if value is not None}
    return with_file(None if config is None else _path("config", config), keys, given)


def _plain(value: Any) -> Any:
    """A value from numpy, torch or pathlib, as a config file would hold it."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range | set):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _path(name: str, place: Place) -> Path:
    if not isinstance(place, str | os.PathLike) or not os.fspath(place):
        raise ConfigError(f"{name} is {place!r}. Give a path.")
    return user_path(place)

"""The commands that train as functions, and a run's model. Each keyword is one of their flags."""

import os
import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lrplan.records.files import user_path
from lrplan.records.metrics import Row
from lrplan.scheduler import Schedule
from lrplan.train.export.trained import Trained
from lrplan.train.jobs.branching import branch_job, extend_job
from lrplan.train.jobs.job import Job, train_job
from lrplan.train.launch import Result, launch, say_once
from lrplan.train.machine.signals import StopRequest
from lrplan.train.settings.config import Branching, Changes, Extension, Mix, Preset, Recipe, RunSettings
from lrplan.train.settings.config_file import require_setting, with_file
from lrplan.train.settings.declare import COUNT, ConfigError, keys_of

if TYPE_CHECKING:
    from lrplan.models import Llama

Place = str | os.PathLike[str]
Callback = Callable[[Row], object]

SETTINGS = {
    "train": (Mix, Preset, Recipe, RunSettings),
    "extend": (Extension, Changes, RunSettings),
    "cooldown": (Branching, Changes, RunSettings),
    "branch": (Branching, Changes, RunSettings),
}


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
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(schedule := settings.get("schedule"), Schedule):
            settings["schedule"] = Path(folder, "schedule.json")
            settings["schedule"].write_text(schedule.to_json())
        job = train_job(_store(data), _path("out", out), _given("train", config, settings))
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

    `settings` are that command's flags, such as `to_steps=100_000`. By default it trains what
    `lrplan plan` advises. See `train`.
    """
    job = extend_job(_path("run", run), _path("out", out), _store(data), _given("extend", config, settings))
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
    given = _given("cooldown", config, settings | {"from_step": from_step})
    given |= {"to_steps": COUNT.check("to_steps", _plain(to_steps)), "shape": shape}
    job = branch_job(_path("run", run), _path("out", out), _store(data), given)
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
    """Continue from a checkpoint of `run` with another recipe or other data, as `lrplan branch` does.

    `settings` are that command's flags, such as `from_step=2000` and `batch_size=400`. See `train`.
    """
    job = branch_job(_path("run", run), _path("out", out), _store(data), _given("branch", config, settings))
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
    stop = StopRequest(job.config.max_time)
    errors: list[BaseException] = []

    def on_row(row: Row) -> None:
        try:
            if callback and not errors:
                callback(dict(row))
        except BaseException as error:  # raised here, it would cost every update since the last checkpoint
            errors.append(error)
            stop.make()

    with ExitStack() as stack:
        if not dry_run:
            from lrplan.train.machine.torch_state import preserving_torch_state

            stack.enter_context(preserving_torch_state())
        has_keep_steps = bool(_plain(settings.get("keep_steps")))
        result = launch(replace(job, on_row=on_row), stop, dry_run, _plain(processes), has_keep_steps)
    stop.pass_on()
    if errors:
        raise errors[0]
    return result


def _given(command: str, config: Place | None, settings: Mapping[str, Any]) -> dict[str, Any]:
    keys = [key for declared in SETTINGS[command] for key in keys_of(declared)]
    for key in settings:
        require_setting(key, keys)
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


def _store(data: Place | None) -> Path | None:
    return None if data is None else _path("data", data)


def _path(name: str, place: Place) -> Path:
    if not isinstance(place, str | os.PathLike) or not os.fspath(place):
        raise ConfigError(f"{name} is {place!r}. Give a path.")
    return user_path(place)

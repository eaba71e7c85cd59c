"""The commands that train as functions, and a run's model. Each keyword is one of their flags."""

import os
import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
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
from lrplan.train.settings.config import SETTINGS_OF
from lrplan.train.settings.config_file import require_setting, with_file
from lrplan.train.settings.declare import COUNT, ConfigError, keys_of

if TYPE_CHECKING:
    from lrplan.models import Llama

Place = str | os.PathLike[str]

OPTIONS = ("data", "config", "callback", "dry_run", "processes")  # the keywords that no config file has


def train(*, out: Place, **settings: Any) -> Result:
    """Train a model, as `lrplan train` does. The same call again resumes it.

    `settings` are the flags of `lrplan train --help`, such as `data="out/store"` or `batch_size=16`.
    `schedule` may also be a `Schedule`, and `mix` a mapping from stores to their weights. `callback` gets
    each row as it is logged, on the first process.
    """
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(schedule := settings.get("schedule"), Schedule):
            settings["schedule"] = Path(folder, "schedule.json")
            settings["schedule"].write_text(schedule.to_json())
        return _start("train", train_job, out, settings)


def extend(run: Place, *, out: Place, **settings: Any) -> Result:
    """Train `run` on past its planned end, in the new folder `out`, as `lrplan extend` does.

    `settings` are that command's flags, such as `to_steps=100_000`. By default it trains what
    `lrplan plan` advises. See `train`.
    """
    return _start("extend", partial(extend_job, _path("run", run)), out, settings)


def cooldown(run: Place, *, from_step: int, to_steps: int, out: Place, **settings: Any) -> Result:
    """Branch at a checkpoint of `run` and decay the learning rate, as `lrplan cooldown` does. See `train`."""
    settings |= {"from_step": from_step, "to_steps": COUNT.check("to_steps", _plain(to_steps))}
    return _start("cooldown", partial(branch_job, _path("run", run)), out, settings)


def branch(run: Place, *, out: Place, **settings: Any) -> Result:
    """Continue from a checkpoint of `run` with another recipe or other data, as `lrplan branch` does.

    `settings` are that command's flags, such as `from_step=2000` and `batch_size=400`. See `train`.
    """
    return _start("branch", partial(branch_job, _path("run", run)), out, settings)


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


def _start(command: str, make_job: Callable[..., Job], out: Place, settings: Mapping[str, Any]) -> Result:
    keys = [key for declared in SETTINGS_OF[command] for key in keys_of(declared)]
    for key in settings:
        require_setting(key, [*OPTIONS, *keys])
    data, config, callback, dry_run, processes = map(settings.get, OPTIONS)
    given = {key: _plain(value) for key, value in settings.items() if key in keys and value is not None}
    if not (callback is None or callable(callback)):
        raise ConfigError(f"callback is {callback!r}. Give a function that takes a row of the log.")
    given = with_file(None if config is None else _path("config", config), keys, given)
    job = make_job(out=_path("out", out), data=None if data is None else _path("data", data), given=given)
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
        result = launch(replace(job, on_row=on_row), stop, bool(dry_run), _plain(processes))
    stop.pass_on()
    if errors:
        raise errors[0]
    return result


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

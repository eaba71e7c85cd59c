"""From settings, or a run folder, back to a command line."""

import shlex
from collections.abc import Mapping
from typing import Any

from lrplan.data import DataOrder
from lrplan.records import Run
from lrplan.records.run import SWEEP_METHOD
from lrplan.scheduler.extension import FINISH
from lrplan.scheduler.settings import CUSTOM
from lrplan.train.config import RECIPE_KEYS, SCHEDULE_KEYS, TrainConfig
from lrplan.train.setting import as_word, flag


def command_line(*words: object, settings: Mapping[str, Any]) -> str:
    line = ["lrplan", *map(str, words)]
    for key, value in settings.items():
        if isinstance(value, bool):
            line.append(flag(key if value else f"no_{key}"))
        elif value not in (None, ()):
            line += [flag(key), as_word(value)]
    return shlex.join(line)


def resume_command(run: Run) -> str:
    """The command that continues `run`. Its run settings are stored, so it needs none."""
    origin, steps = run.parent, run.schedule.steps
    if origin is None or origin.method == SWEEP_METHOD:
        config = TrainConfig.from_stored(run.config)
        custom = config.schedule == CUSTOM
        usual = TrainConfig.resolve({"schedule": config.schedule})
        recipe = {
            key: getattr(config, key)
            for key in RECIPE_KEYS
            if getattr(config, key) != getattr(usual, key) and not (custom and key in SCHEDULE_KEYS)
        }
        recipe["schedule"] = None if config.schedule == "wsd" else config.schedule
        data = DataOrder.from_dict(run.data).path
        return command_line("train", "--data", data, "--out", run.path, settings=recipe)
    parent = run.find_parent()
    settings: dict[str, Any] = {"from_step": origin.step, "to_steps": steps}
    if origin.method != FINISH:
        settings |= {"method": origin.method, "ramp": origin.ramp}
    command = "cooldown" if origin.method == FINISH else "extend"
    return command_line(command, parent.path if parent else origin.path, "--out", run.path, settings=settings)

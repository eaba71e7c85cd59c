"""The commands that resume a run, or roll it back."""

from collections.abc import Mapping
from itertools import count
from pathlib import Path

from lrplan.analysis.logs.health import Health
from lrplan.data import DataError, DataOrder
from lrplan.data.sampling.mixture import Mixture
from lrplan.models.config import SHAPE
from lrplan.records import Run
from lrplan.records.run import BRANCH_METHOD
from lrplan.scheduler.extension import FINISH
from lrplan.scheduler.settings import CUSTOM
from lrplan.train.settings.config import RECIPE_KEYS, SCHEDULE_KEYS, TrainConfig
from lrplan.train.settings.declare import command_line


def rollback(run: Run, health: Health) -> tuple[str, str | None]:
    """A sentence, and the command that goes back to the last healthy checkpoint. Empty for a sound run."""
    good, bad = health.step, health.bad_step
    if not (good and bad):
        return "", None
    said = f"It went wrong between steps {good:,} and {bad:,}. " if bad > good + 1 else ""
    saved = [*([] if run.parent else [0]), *run.checkpoints.steps()]
    usable = (step for step in reversed(saved) if step <= good and not run.missing_checkpoint(step))
    if (step := next(usable, None)) is None:
        return f"{said}No checkpoint from before then is left to roll back to.", None
    if health.blames_lr:
        reached = run.lr * run.schedule.factors()[min(run.first_step, bad - 1) : bad].max()
        how, flags = "at half the learning rate that it had reached", {"lr": float(f"{reached / 2:.2g}")}
    else:
        how, flags = f"and leave out the batches up to that of step {bad:,}", {"skip_batches": bad - step}
    command = command_line(
        "branch", run.path, from_step=step, **flags, out=unused(beside(run.path, f"past-{bad}"))
    )
    return f"{said}To roll back to step {step:,} {how}:", command


def beside(folder: Path, suffix: str) -> Path:
    return Path(f"{folder if folder.name not in ('', '..') else folder.resolve()}-{suffix}")


def unused(folder: Path) -> Path:
    names = (beside(folder, str(number)) if number > 1 else folder for number in count(1))
    return next(name for name in names if not name.exists())


def data_flag(weights: Mapping[str, float]) -> dict[str, object]:
    mix = ",".join(f"{path}={weight}" for path, weight in weights.items())
    return {"mix": mix} if len(weights) > 1 else {"data": min(weights)}


def data_shortage(run: Run, steps: int, from_step: int = 0, batch_size: int | None = None) -> str:
    """What the run's stores lack for a branch, or for a new run on them, and how to get it. Else empty."""
    try:
        before = DataOrder.of(run)
        mixture = Mixture.open(before.weights)
    except (DataError, OSError):  # the stores may be on another machine
        return ""
    try:
        order, _ = before.change(from_step, mixture, batch_size or before.batch_size, before.seq_len)
        order.require(steps, allow_repeat=run.settings.allow_repeat and not batch_size)
    except DataError as error:
        return str(error)
    return ""


def how_to_extend(run: Run, steps: int) -> str:
    start = run.schedule.branch_step
    if run.status().state == "failed" or run.missing_checkpoint(start) or data_shortage(run, steps, start):
        return f" This says how to train it for longer:\n  {command_line('plan', run.path, to_steps=steps)}"
    command = command_line("extend", run.path, to_steps=steps, out=beside(run.path, str(steps)))
    return f" To train it for longer, extend it:\n  {command}"


def recipe_flags(config: TrainConfig) -> dict[str, object]:
    """The recipe where it is not the default. A schedule from a file, or a model from --init, needs few."""
    usual = TrainConfig.resolve({"schedule": config.schedule})
    implied = (*(SCHEDULE_KEYS if config.schedule == CUSTOM else ()), *(SHAPE if config.init else ()))
    keys = [key for key in RECIPE_KEYS if key not in implied and getattr(config, key) != getattr(usual, key)]
    keys += ["lr"] if config.init else []  # which then has no default
    schedule = None if config.schedule == "wsd" else config.schedule
    return {key: getattr(config, key) for key in keys} | {"schedule": schedule}


def sweep_command(config: TrainConfig, weights: Mapping[str, int], out: Path) -> str:
    """The sweep that finds the learning rate of a run from --init."""
    flags = recipe_flags(config) | {"lr": None, "allow_repeat": config.allow_repeat or None}
    if config.schedule == CUSTOM:  # a sweep takes no file
        flags |= {"schedule": None, "steps": config.steps, "warmup": min(config.warmup, config.steps // 2)}
    return command_line(
        "sweep", **data_flag(weights), out=beside(out, "sweep"), lrs="3e-5,1e-4,3e-4", refine=True, **flags
    )


def resume_command(run: Run) -> str:
    """The command that continues `run`. Its run settings are stored, so it needs none."""
    origin, steps = run.parent, run.schedule.steps
    if not (origin and run.is_branch):
        recipe = recipe_flags(TrainConfig.from_stored(run.config))
        return command_line("train", **data_flag(DataOrder.of(run).weights), out=run.path, **recipe)
    parent = found.path if (found := run.find_parent()) else origin.path
    if origin.method == BRANCH_METHOD:
        return command_line("branch", parent, out=run.path, from_step=origin.step)
    if origin.method == FINISH:
        return command_line("cooldown", parent, out=run.path, from_step=origin.step, to_steps=steps)
    return command_line("extend", parent, out=run.path, to_steps=steps)

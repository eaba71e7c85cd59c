"""The commands that resume a run, or roll it back."""

from itertools import count
from pathlib import Path

from lrplan.analysis.logs.health import Health
from lrplan.data import DataOrder
from lrplan.records import Run
from lrplan.records.branching import missing_checkpoint
from lrplan.records.run import BRANCH_METHOD, SWEEP_METHOD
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
    usable = (step for step in reversed(saved) if step <= good and not missing_checkpoint(run, step))
    if (step := next(usable, None)) is None:
        return f"{said}No checkpoint from before then is left to roll back to.", None
    folder = run.path if run.path.name not in ("", "..") else run.path.resolve()
    names = (Path(f"{folder}-past-{bad}{f'-{n}' if n > 1 else ''}") for n in count(1))
    out = next(name for name in names if not name.exists())
    if health.blames_lr:
        reached = run.lr * run.schedule.factors()[min(run.first_step, bad - 1) : bad].max()
        how, flags = "at half the learning rate that it had reached", {"lr": float(f"{reached / 2:.2g}")}
    else:
        how, flags = f"and leave out the batches up to that of step {bad:,}", {"skip_batches": bad - step}
    command = command_line("branch", folder, from_step=step, **flags, out=out)
    return f"{said}To roll back to step {step:,} {how}:", command


def data_flag(run: Run) -> dict[str, object]:
    order = DataOrder.of(run)
    mix = ",".join(f"{path}={weight}" for path, weight in order.weights.items())
    return {"mix": mix} if len(order.weights) > 1 else {"data": order.path}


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
        return command_line("train", **data_flag(run), out=run.path, **recipe)
    parent = found.path if (found := run.find_parent()) else origin.path
    if origin.method == BRANCH_METHOD:
        return command_line("branch", parent, out=run.path, from_step=origin.step)
    if origin.method == FINISH:
        return command_line("cooldown", parent, out=run.path, from_step=origin.step, to_steps=steps)
    return command_line("extend", parent, out=run.path, to_steps=steps)

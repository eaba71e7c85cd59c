"""The commands that resume a run, or roll it back."""

from itertools import count
from pathlib import Path

from lrplan.data import DataOrder
from lrplan.records import Run
from lrplan.records.branching import missing_checkpoint
from lrplan.records.run import BRANCH_METHOD, SWEEP_METHOD
from lrplan.scheduler.extension import FINISH
from lrplan.scheduler.settings import CUSTOM
from lrplan.train.settings.config import RECIPE_KEYS, SCHEDULE_KEYS, TrainConfig
from lrplan.train.settings.declare import command_line


def rollback(run: Run, good: int, bad: int) -> tuple[str, str] | None:
    """A sentence, and a command that goes back to `good` or before and leaves out the batches up to `bad`.

    None if no checkpoint is that early. Both steps count updates, as the log does.
    """
    saved = run.checkpoints.steps() or ([] if run.parent else [0])
    usable = (step for step in reversed(saved) if step <= good and not missing_checkpoint(run, step))
    if (step := next(usable, None)) is None:
        return None
    folder = run.path if run.path.name not in ("", "..") else run.path.resolve()
    names = (Path(f"{folder}-past-{bad}{f'-{n}' if n > 1 else ''}") for n in count(1))
    out = next(name for name in names if not name.exists())
    return (
        f"To roll back to step {step:,} and leave out the batches up to that of step {bad:,}:",
        command_line("branch", folder, from_step=step, skip_batches=bad - step, out=out),
    )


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

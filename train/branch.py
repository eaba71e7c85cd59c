"""Jobs that branch from a checkpoint of another run: extensions and cooldowns."""

import shlex
from collections.abc import Mapping
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

from lrplan.analysis.planning.comparison import compare
from lrplan.analysis.planning.history import History
from lrplan.data import DataOrder, TokenStore
from lrplan.records import Parent, Run, RunError
from lrplan.records.branching import missing_checkpoint
from lrplan.records.run import RUN_FILE
from lrplan.scheduler import Schedule, cool_down
from lrplan.scheduler.extension import FINISH
from lrplan.scheduler.settings import cooldown_shape, to_settings
from lrplan.train.config import Extension, TrainConfig
from lrplan.train.job import Job, existing_run, refuse_changes
from lrplan.train.setting import ConfigError, keys_of


def extend_job(parent_path: Path, out: Path, data: Path | None, given: Mapping[str, Any]) -> Job:
    """`given` holds the settings of an `Extension`, and the run settings that differ from the parent's."""
    settings = dict(given)
    extension = Extension(**{key: settings.pop(key) for key in keys_of(Extension) if key in settings})
    to_steps, method, ramp, from_step = astuple(extension)
    if to_steps is None:
        raise ConfigError("The new length is missing. Give --to-steps N, counted from step 0.")
    if stored := _existing_branch(parent_path, out):
        assert stored.parent is not None
        if from_step is None:
            present = (parent_path / RUN_FILE).exists()
            from_step = Run.open(parent_path).schedule.branch_step if present else stored.parent.step
        asked = {"method": (stored.parent.method, method), "ramp": (stored.parent.ramp, ramp)}
        return _resume(stored, from_step, to_steps, asked, data, settings)
    parent = Run.open(parent_path)
    history = History.of_run(parent)
    chosen = compare(history, to_steps, methods=[method], from_step=from_step, ramp=ramp, forecast=False)[
        method
    ]
    plan = chosen.plan
    summary = (
        f"Extending {parent_path} from step {plan.start:,} to {to_steps:,} by the method {method}, at a "
        f"learning rate of {history.lr(plan.rho):.4g} ({plan.rho:.4g} times the base), with a cooldown of "
        f"{plan.cooldown_steps:,} steps. {chosen.given_up:,} finished steps are given up."
    )
    origin = _origin(parent, plan.start, method=method, rho=plan.rho, ramp=ramp)
    return _begin(parent, origin, out, plan.schedule, data, settings, [summary, *plan.notes])


def cooldown_job(
    parent_path: Path,
    out: Path,
    data: Path | None,
    from_step: int,
    to_steps: int,
    shape: str | None,
    settings: Mapping[str, Any],
) -> Job:
    if stored := _existing_branch(parent_path, out):
        assert stored.parent is not None
        before = cooldown_shape(stored.schedule)
        asked = {"method": (stored.parent.method, FINISH), "shape": (before, shape or before)}
        return _resume(stored, from_step, to_steps, asked, data, settings)
    parent = Run.open(parent_path)
    shape = shape or cooldown_shape(parent.schedule)
    schedule = cool_down(parent.schedule, from_step, to_steps, shape=shape)
    summary = f"Cooling {parent_path} down ({shape}) from step {from_step:,} to {to_steps:,}."
    origin = _origin(parent, from_step, method=FINISH)
    return _begin(parent, origin, out, schedule, data, settings, [summary])


def _origin(parent: Run, step: int, **how: Any) -> Parent:
    return Parent(path=str(parent.path.resolve()), id=parent.id, step=step, **how)


def _existing_branch(parent_path: Path, out: Path) -> Run | None:
    if out.resolve().is_relative_to(parent_path.resolve()):
        raise RunError(
            f"A branch never writes to its parent, and --out {out} is in {parent_path}. "
            f"Give a folder beside it, such as {shlex.quote(f'{parent_path}-branch')}."
        )
    stored = existing_run(out)
    if stored is None:
        return None
    # A branch stands alone: its parent may have been moved, or deleted, since it began.
    if stored.parent and (parent_path / RUN_FILE).exists():
        if Run.open(parent_path).id == stored.parent.id:
            return replace(stored, parent=replace(stored.parent, path=str(parent_path.resolve())))
    elif stored.parent and Path(stored.parent.path) == parent_path.resolve():
        return stored
    raise RunError(f"{out} holds another run, which is no branch of {parent_path}. Give another --out.")


def _resume(
    stored: Run,
    from_step: int,
    to_steps: int,
    asked: dict[str, Any],
    data: Path | None,
    settings: Mapping[str, Any],
) -> Job:
    """The stored schedule holds. It is not solved again, so no later release can change it."""
    assert stored.parent is not None
    steps = {"to_steps": (stored.schedule.steps, to_steps), "from_step": (stored.parent.step, from_step)}
    refuse_changes(stored.path, steps | asked)
    config = TrainConfig.from_stored(stored.config, **to_settings(stored.schedule), **settings)
    store = TokenStore.open(data or DataOrder.from_dict(stored.data).path)
    return Job.resuming(stored, config, store)


def _begin(
    parent: Run,
    origin: Parent,
    out: Path,
    schedule: Schedule,
    data: Path | None,
    settings: Mapping[str, Any],
    notes: list[str],
) -> Job:
    if obstacle := missing_checkpoint(parent, origin.step):
        raise RunError(obstacle)
    config = TrainConfig.from_stored(parent.config, **to_settings(schedule), **settings)
    order = DataOrder.from_dict(parent.data)
    store = TokenStore.open(data or order.path)
    order, data_notes = order.branch(origin.step, store)
    run = Run(
        path=out,
        config=config.to_stored(),
        model=parent.model,
        schedule=schedule,
        data=order.to_dict(),
        family=parent.family,
        parent=origin,
    )
    return Job(run, config, store, (*notes, *data_notes)).checked()

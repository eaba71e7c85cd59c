"""Jobs that branch from a checkpoint of another run: extensions and cooldowns."""

import shlex
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from lrplan.analysis.planning.advice import AUTO, MANUAL
from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.comparison import Comparison, compare
from lrplan.analysis.planning.cooldowns import plan_cooldown
from lrplan.analysis.planning.history import History
from lrplan.data import DataOrder, TokenStore
from lrplan.records import Parent, Run, RunError
from lrplan.records.branching import missing_checkpoint
from lrplan.records.run import RUN_FILE
from lrplan.scheduler import Schedule
from lrplan.scheduler.extension import FINISH
from lrplan.scheduler.settings import cooldown_shape, to_settings
from lrplan.train.command import resume_command
from lrplan.train.config import Extension, TrainConfig, inherited
from lrplan.train.job import Job, existing_run, refuse_changes
from lrplan.train.setting import ConfigError, keys_of


def extend_job(parent_path: Path, out: Path, data: Path | None, given: Mapping[str, Any]) -> Job:
    """`given` holds the settings of an `Extension`, and the run settings that differ from the parent's."""
    settings = dict(given)
    extension = Extension(**{key: settings.pop(key) for key in keys_of(Extension) if key in settings})
    if None not in (extension.cooldown, extension.to_cooldown):
        raise ConfigError("--cooldown and --to-cooldown set the same thing. Give one of them.")
    cooldown = extension.to_cooldown if extension.cooldown is None else extension.cooldown
    multiplier, ramp, from_step = extension.lr_multiplier, extension.ramp, extension.from_step
    method = extension.method or ("rho" if (multiplier, cooldown) == (None, None) else MANUAL)
    lengths = extension.to_steps, extension.to_tokens, extension.hours
    stored = _existing_branch(parent_path, out)
    if method not in (AUTO, MANUAL):  # these branch at no other step, and ramp over none, unless told to
        ramp = ramp or 0
        if from_step is None and (not stored or (parent_path / RUN_FILE).exists()):
            from_step = Run.open(parent_path).schedule.branch_step
    if stored:
        assert stored.parent is not None
        was, end = stored.parent, stored.schedule.steps
        # The pace may have changed since, so --hours keeps the length that it first gave.
        steps = end if extension.hours else History.of_schedule(stored).length(*lengths)
        length = end - (stored.schedule.cooldown_start or end)
        wanted = (
            None if cooldown is None else min(round(cooldown * end), max(end - was.step - was.ramp, length))
        )
        asked = {
            "method": (was.method, method),
            "ramp": (was.ramp, ramp),
            "lr_multiplier": (was.rho, multiplier),
            "cooldown": (length / end, None if wanted in (None, length) else cooldown),
        }
        return _resume(stored, from_step, steps, asked, data, settings)
    parent = Run.open(parent_path)
    history = History.of_run(parent)
    how = {
        "method": method,
        "from_step": from_step,
        "ramp": ramp,
        "lr_multiplier": multiplier,
        "cooldown": cooldown,
    }
    comparison = compare(history, history.length(*lengths, from_step), **how, forecast=False)  # type: ignore[arg-type]
    plan = comparison[method].plan
    origin = _origin(
        parent, plan.start, method=method, rho=plan.rho, ramp=plan.ramp if ramp is None else ramp
    )
    return _begin(
        parent, origin, out, plan.schedule, data, settings, _explain(comparison, comparison[method])
    )


def _explain(comparison: Comparison, chosen: Candidate) -> list[str]:
    plan, history, best = chosen.plan, comparison.history, comparison.recommended
    ramp = f", reached over {plan.ramp:,} steps" if plan.ramp else ""
    notes = [
        f"Extending {history.name} from step {plan.start:,} to {plan.schedule.steps:,} by the method "
        f"{plan.method}, at a learning rate of {history.lr(plan.rho):.4g} ({plan.rho:.4g} times the "
        f"base{ramp}), with a cooldown of {plan.cooldown_steps:,} steps. {chosen.given_up:,} finished steps "
        "are given up."
    ]
    if best is None:
        notes.append(f"Warning: {comparison.reason} An extension is unlikely to help.")
    elif chosen is best:
        notes.append(comparison.reason)
    elif not comparison.is_close(chosen):
        notes.append(
            f"Warning: this is predicted to waste about {chosen.regret:.0f}% of the compute against "
            f"--method auto, which trains at {best.plan.rho:.3g} times the base learning rate with a "
            f"cooldown of {best.plan.cooldown_steps:,} steps. `lrplan plan` explains it."
        )
    return [*notes, *plan.notes]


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
    plan = plan_cooldown(parent.schedule, from_step, to_steps, shape)
    summary = f"Cooling {parent_path} down ({shape}) from step {from_step:,} to {to_steps:,}."
    origin = _origin(parent, from_step, method=FINISH)
    return _begin(parent, origin, out, plan.schedule, data, settings, [summary, *plan.notes])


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
    origin = stored.parent
    if origin is None:
        raise RunError(f"{out} holds another run, which is no branch of {parent_path}. Give another --out.")
    # A branch stands alone. Either folder may have been moved since it began, and the parent deleted.
    was = Path(origin.path)
    if (parent_path / RUN_FILE).exists():
        if Run.open(parent_path).id == origin.id:
            return replace(stored, parent=replace(origin, path=str(parent_path.resolve())))
    elif was.name in (parent_path.name, parent_path.resolve().name):
        return stored
    replaced = (was / RUN_FILE).exists() and stored.find_parent() is None
    how = (
        f"move the run that has since taken the place of its parent, {was}, and give" if replaced else "give"
    )
    raise RunError(
        f"{out} holds another run, which is no branch of {parent_path}. Give another --out. To resume that "
        f"run, {how}:\n  {resume_command(stored)}"
    )


def _resume(
    stored: Run,
    from_step: int | None,
    to_steps: int,
    asked: dict[str, Any],
    data: Path | None,
    settings: Mapping[str, Any],
) -> Job:
    """The stored schedule holds, so no later release can change it. None stands for a flag not given."""
    assert stored.parent is not None
    steps = {"to_steps": (stored.schedule.steps, to_steps), "from_step": (stored.parent.step, from_step)}
    refuse_changes(stored.path, {key: pair for key, pair in (steps | asked).items() if pair[1] is not None})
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
    config = TrainConfig.from_stored(inherited(parent.config), **to_settings(schedule), **settings)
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

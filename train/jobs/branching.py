"""Jobs that branch from a checkpoint of another run: extensions, cooldowns and plain branches."""

import math
import shlex
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from lrplan.analysis.logs.run_changes import change_from
from lrplan.analysis.logs.setup import KINDS
from lrplan.analysis.planning.advice import AUTO, MANUAL
from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.comparison import Comparison, compare
from lrplan.analysis.planning.cooldowns import plan_cooldown
from lrplan.analysis.planning.history import History
from lrplan.data import DataOrder
from lrplan.records import Parent, Run, RunError
from lrplan.records.branching import missing_checkpoint
from lrplan.records.run import BRANCH_METHOD, RUN_FILE
from lrplan.scheduler import Schedule
from lrplan.scheduler.extension import FINISH, scale_from
from lrplan.scheduler.landmarks import plateaus
from lrplan.scheduler.settings import cooldown_shape, to_settings
from lrplan.train.jobs.changes import Asked
from lrplan.train.jobs.command_line import resume_command
from lrplan.train.jobs.job import Job, existing_run, refuse_changes
from lrplan.train.settings.config import Branching, Extension, TrainConfig, inherited, require_readable
from lrplan.train.settings.declare import ConfigError, keys_of


def extend_job(parent_path: Path, out: Path, data: Path | None, given: Mapping[str, Any]) -> Job:
    """`given` holds the settings of an `Extension`, its `Changes`, and run settings."""
    changes, settings = Asked.split(data, given)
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
        return _resume(stored, from_step, steps, asked, changes, settings)
    parent = Run.open(parent_path)
    history = History.of_run(parent)
    how = {
        "method": method,
        "from_step": from_step,
        "ramp": extension.ramp,  # as given, so that the advice beside it keeps its own ramp
        "lr_multiplier": multiplier,
        "cooldown": cooldown,
    }
    steps, pace = (
        history.length(*lengths, from_step),
        changes.tokens_per_step(parent) / parent.tokens_per_step,
    )
    if (
        extension.to_steps is None and pace != 1
    ):  # the length then depends on the branch step, so that is fixed
        how["from_step"] = first = (
            min(parent.schedule.branch_step, history.done) if from_step is None else from_step
        )
        left = extension.to_tokens - parent.tokens_at(first) if extension.to_tokens else None
        steps = first + (
            int((steps - first) / pace) if left is None else left // changes.tokens_per_step(parent)
        )
    comparison = compare(history, steps, **how, forecast=False, verify=False)  # type: ignore[arg-type]
    plan = comparison[method].plan
    origin = _origin(
        parent, plan.start, method=method, rho=plan.rho, ramp=plan.ramp if ramp is None else ramp
    )
    notes = _explain(comparison, comparison[method])
    chosen = [stage.lr_change[1] for stage in parent.stages if stage.lr_change]
    if chosen and parent.lr * plan.rho > 1.001 * chosen[-1] and multiplier is None:
        notes.append(
            f"Warning: that learning rate is above the --lr {chosen[-1]:g} that a branch of this run chose. "
            f"To stay there, give --lr-multiplier {chosen[-1] / parent.lr:.4g}."
        )
    job = _begin(parent, origin, out, plan.schedule, changes, settings, notes)
    if change_from(parent, job.run, origin.step) is None:
        return job
    unknown = (
        "The learning rate, and any advice above, rest on the recipe before the change. The best one for "
        "the new recipe is not known: compare short branches at several."
    )
    return replace(job, notes=(*job.notes, unknown))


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
    kinds = ("stages", "lowered") if chosen is best else ("stages",)
    return [*notes, *plan.notes, *(note.text for note in history.notes if note.kind in kinds + KINDS)]


def cooldown_job(
    parent_path: Path,
    out: Path,
    data: Path | None,
    from_step: int,
    to_steps: int,
    shape: str | None,
    given: Mapping[str, Any],
) -> Job:
    changes, settings = Asked.split(data, given)
    if stored := _existing_branch(parent_path, out):
        assert stored.parent is not None
        before = cooldown_shape(stored.schedule)
        asked = {"method": (stored.parent.method, FINISH), "shape": (before, shape or before)}
        return _resume(stored, from_step, to_steps, asked, changes, settings)
    parent = Run.open(parent_path)
    shape = shape or cooldown_shape(parent.schedule)
    plan = plan_cooldown(parent.schedule, from_step, to_steps, shape)
    summary = f"Cooling {parent_path} down ({shape}) from step {from_step:,} to {to_steps:,}."
    origin = _origin(parent, from_step, method=FINISH)
    return _begin(parent, origin, out, plan.schedule, changes, settings, [summary, *plan.notes])


def branch_job(parent_path: Path, out: Path, data: Path | None, given: Mapping[str, Any]) -> Job:
    """The parent's schedule and length. `given` holds `Branching`, `Changes` and run settings."""
    changes, settings = Asked.split(data, given)
    how = Branching(**{key: settings.pop(key) for key in keys_of(Branching) if key in settings})
    if (step := how.from_step) is None:
        raise ConfigError("Give --from-step, the step of the checkpoint to branch at.")
    if stored := _existing_branch(parent_path, out):
        assert stored.parent is not None
        lr = float(f"{stored.lr * _multiplier(stored):.12g}")
        asked = {
            "method": (stored.parent.method, BRANCH_METHOD),
            "lr": (lr, how.lr and float(f"{how.lr:.12g}")),
        }
        return _resume(stored, step, stored.schedule.steps, asked, changes, settings)
    parent = Run.open(parent_path)
    schedule, rho = parent.schedule, _multiplier(parent)
    if step >= schedule.steps:
        raise RunError(
            f"{parent_path} ends at step {schedule.steps:,}, so a branch at step {step:,} has nothing to "
            "train. Give an earlier --from-step, or train it for longer with `lrplan extend`."
        )
    if how.lr and not math.isclose(how.lr, before := parent.lr * rho):
        schedule, rho = scale_from(schedule, step, how.lr / before), how.lr / parent.lr
        changes = replace(changes, lr_change=[float(f"{before:.12g}"), how.lr])
    origin = _origin(parent, step, method=BRANCH_METHOD, rho=rho)
    summary = f"Branching {parent_path} at step {step:,}, to end at step {schedule.steps:,} as it does."
    return _begin(parent, origin, out, schedule, changes, settings, [summary])


def _multiplier(run: Run) -> float:
    """The factor on the base learning rate at which a run holds, or from which it decays."""
    if run.parent and run.parent.method == FINISH:
        held = plateaus(run.schedule._pieces, run.schedule.steps)
        return held[-1].multiplier if held else 1.0
    return (run.parent and run.parent.rho) or 1.0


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
    changes: Asked,
    settings: Mapping[str, Any],
) -> Job:
    """The stored schedule holds, so no later release can change it. None stands for a flag not given."""
    assert stored.parent is not None
    steps = {"to_steps": (stored.schedule.steps, to_steps), "from_step": (stored.parent.step, from_step)}
    given = {key: pair for key, pair in (steps | asked).items() if pair[1] is not None}
    refuse_changes(stored.path, given | changes.beside(stored))
    config = TrainConfig.from_stored(stored.config, **to_settings(stored.schedule), **settings)
    return Job.resuming(stored, config, changes.mixture(DataOrder.from_dict(stored.data)))


def _begin(
    parent: Run,
    origin: Parent,
    out: Path,
    schedule: Schedule,
    changes: Asked,
    settings: Mapping[str, Any],
    notes: list[str],
) -> Job:
    if obstacle := missing_checkpoint(parent, origin.step):
        raise RunError(obstacle)
    require_readable(parent)
    config = TrainConfig.from_stored(
        inherited(parent.config), **to_settings(schedule), **changes.recipe, **settings
    )
    change = changes.apply(parent, origin, config)
    run = Run(
        path=out,
        config=config.to_stored(),
        model=parent.model,
        init=parent.init,
        schedule=schedule,
        data=change.order.to_dict(),
        family=parent.family,
        parent=replace(origin, skipped_batches=changes.skip_batches or 0),
        recorded_stages=change.stages,
    )
    return Job(run, config, change.store, (*notes, *change.notes)).checked()

"""Jobs that branch from a checkpoint of another run: extensions, cooldowns and plain branches."""

import math
import shlex
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from lrplan.analysis.logs.setup import KINDS, change_from
from lrplan.analysis.planning.advice import AUTO, MANUAL
from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.comparison import Comparison, compare
from lrplan.analysis.planning.cooldowns import plan_cooldown
from lrplan.analysis.planning.history import History
from lrplan.data import DataOrder
from lrplan.data.sampling.mixture import Mixture
from lrplan.records import Parent, Run, RunError, Stage
from lrplan.records.run import BRANCH_METHOD, RUN_FILE, SWEEP_METHOD
from lrplan.records.stages import SETTINGS, describe_changes
from lrplan.scheduler import Schedule
from lrplan.scheduler.extension import FINISH, scale_from
from lrplan.scheduler.landmarks import plateaus
from lrplan.scheduler.settings import cooldown_shape, to_settings
from lrplan.scheduler.words import counted, factor_text, lr_text
from lrplan.train.jobs.command_line import resume_command, rollback
from lrplan.train.jobs.job import Job, as_mix, existing_run, refuse_changes
from lrplan.train.settings.config import Changes, Cooling, Extension, TrainConfig, require_readable
from lrplan.train.settings.declare import ConfigError

CHANGEABLE = (*SETTINGS, "seed")


def extend_job(parent_path: Path, out: Path, data: Path | None, given: Mapping[str, Any]) -> Job:
    """`given` holds the settings of an `Extension`, its `Changes`, and run settings."""
    request = _Request(out, data, given)
    extension = Extension.take_from(request.settings)
    if stored := _existing_branch(parent_path, out):
        return request.resume(stored, _extension_flags(stored, extension))
    parent = Run.open(parent_path)
    history = History.of_run(parent)
    multiplier, cooldown, ramp = extension.lr_multiplier, extension.to_cooldown, extension.ramp
    method = extension.method or (AUTO if (multiplier, cooldown) == (None, None) else MANUAL)
    if method == AUTO and history.health.severe:
        way_back, command = rollback(parent, history.health)
        raise RunError(
            f"{history.health.describe(str(parent_path))} There is no advice on extending it, but you may "
            f"choose a --method or an --lr-multiplier. {way_back}" + (f"\n  {command}" if command else "")
        )
    from_step = extension.from_step
    if method not in (AUTO, MANUAL):  # these branch at no other step, and ramp over none, unless told to
        ramp, from_step = ramp or 0, parent.schedule.branch_step if from_step is None else from_step
    steps = history.length(extension.to_steps, extension.to_tokens, extension.hours, from_step)
    tokens_per_step = Stage.of(0, parent.config | request.recipe, {}).tokens_per_step
    if extension.to_steps is None and tokens_per_step != parent.tokens_per_step:
        # The length then depends on the branch step, so that is fixed first.
        from_step = min(parent.schedule.branch_step, history.done) if from_step is None else from_step
        tokens = (steps - from_step) * parent.tokens_per_step
        if extension.to_tokens:
            tokens = extension.to_tokens - parent.tokens_at(from_step)
        steps = from_step + tokens // tokens_per_step
    # The ramp is passed as it was given, so that the advice beside this method keeps its own.
    choices = replace(extension, method=method, from_step=from_step).choices()
    comparison = compare(history, steps, **choices, forecast=False, verify=False)
    plan = comparison[method].plan
    ramp = plan.ramp if ramp is None else ramp
    request.notes += _explain(comparison, comparison[method])
    job = request.begin(parent, plan.start, plan.schedule, method=method, rho=plan.rho, ramp=ramp)
    if change_from(parent, job.run, plan.start) is None:
        return job
    return job.noting(
        "This learning rate was chosen for the recipe before the change. To find the best one for the new "
        "recipe, compare short branches at several learning rates."
    )


def _extension_flags(stored: Run, extension: Extension) -> dict[str, object]:
    """In the terms of the stored run."""
    assert stored.parent is not None
    was, end, cooldown = stored.parent, stored.schedule.steps, extension.to_cooldown
    # The pace may have changed since, so --hours keeps the length that it first gave.
    lengths = extension.to_steps, extension.to_tokens, None
    steps = end if extension.hours else History.of_schedule(stored).length(*lengths)
    length = stored.cooldown_steps
    if cooldown is not None and length == min(round(cooldown * end), max(end - was.step - was.ramp, length)):
        cooldown = None  # it gives the stored one
    is_extension = was.method not in (FINISH, BRANCH_METHOD, SWEEP_METHOD)
    method = extension.method or (None if is_extension else AUTO)
    return vars(extension) | {"to_steps": steps, "method": method, "to_cooldown": cooldown}


def _explain(comparison: Comparison, chosen: Candidate) -> list[str]:
    plan, history, best = chosen.plan, comparison.history, comparison.recommended
    ramp = f", reached over {counted(plan.ramp, 'step')}" if plan.ramp else ""
    redone = f" It does not reuse the last {counted(chosen.given_up, 'step')}." if chosen.given_up else ""
    notes = [
        f"Extending {history.name} from step {plan.start:,} to {plan.schedule.steps:,} by the method "
        f"{plan.method}, at a learning rate of {lr_text(history.lr(plan.rho) or 0)} "
        f"({factor_text(plan.rho)} times the base{ramp}), with a cooldown of "
        f"{counted(plan.cooldown_steps, 'step')}.{redone}"
    ]
    if best is None:
        notes.append(f"Warning: {comparison.reason} An extension is unlikely to help.")
    elif chosen is best:
        notes.append(comparison.reason)
    elif objection := comparison.objection(chosen):
        notes.append(
            f"Warning: this {objection}. The advice is --method auto, which trains at "
            f"{factor_text(best.plan.rho)} times the base learning rate with a cooldown of "
            f"{counted(best.plan.cooldown_steps, 'step')}. To train that, leave out your own choices."
        )
    return [*notes, *plan.notes, *(note.text for note in history.notes if note.kind in ("stages", *KINDS))]


def branch_job(parent_path: Path, out: Path, data: Path | None, given: Mapping[str, Any]) -> Job:
    """`given` holds the settings of a `Cooling`, its `Changes`, and run settings.

    Without `to_steps` it does not cool down, but keeps the parent's schedule and length.
    """
    request = _Request(out, data, given)
    how = Cooling.take_from(request.settings)
    end, shape = how.to_steps, how.shape
    if (step := how.from_step) is None:
        raise ConfigError("Give --from-step, the step of the checkpoint to branch at.")
    method = BRANCH_METHOD if end is None else FINISH
    if stored := _existing_branch(parent_path, out):
        return request.resume(stored, vars(how) | {"method": method, "lr": how.lr and _rounded(how.lr)})
    parent = Run.open(parent_path)
    schedule, rho, lr_change = parent.schedule, _multiplier(parent, step), None
    notes = [f"Branching {parent_path} at step {step:,}, to end at step {schedule.steps:,} as it does."]
    if end is not None:
        plan = plan_cooldown(schedule, step, end, shape := shape or cooldown_shape(schedule))
        notes = [f"Cooling {parent_path} down ({shape}) from step {step:,} to {end:,}.", *plan.notes]
        schedule = plan.schedule
    if step >= schedule.steps:
        raise RunError(
            f"{parent_path} ends at step {schedule.steps:,}, so a branch at step {step:,} has nothing to "
            "train. Give an earlier --from-step, or train it for longer with `lrplan extend`."
        )
    if how.lr and not math.isclose(how.lr, before := parent.lr * rho):
        schedule, rho = scale_from(schedule, step, how.lr / before), how.lr / parent.lr
        lr_change = [_rounded(before), how.lr]
    if how.lr and not math.isclose(now := parent.lr * schedule(step), how.lr):
        notes[0] += (
            f" Its schedule is at {now / how.lr:.0%} of --lr there, so it goes on from {lr_text(now)}."
        )
    request.notes += notes
    return request.begin(parent, step, schedule, lr_change, method=method, rho=rho)


def held_lr(run: Run, step: int) -> float:
    """What --lr is by default, for a branch at `step`."""
    return _rounded(run.lr * _multiplier(run, step))


def _rounded(lr: float) -> float:
    return float(f"{lr:.12g}")


def _multiplier(run: Run, step: int) -> float:
    """The factor on the base learning rate that a run holds at `step`, is ramping to, or is decaying from."""
    held = plateaus(run.schedule._pieces, run.schedule.steps)
    if held and held[-1].stop > run.first_step:
        return next((each for each in held if each.stop > step), held[-1]).multiplier
    if run.parent and run.parent.rho:
        return run.parent.rho
    decays_from = held[-1].stop if held else 0
    chosen = [each.lr_change[1] for each in run.stages if each.lr_change and each.first_step >= decays_from]
    return chosen[-1] / run.lr if chosen else held[-1].multiplier if held else run.schedule.peak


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
        raise RunError(f"{out} holds another run, not a branch of {parent_path}. Give another --out.")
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
        f"{out} holds another run, not a branch of {parent_path}. Give another --out. To resume that "
        f"run, {how}:\n  {resume_command(stored)}"
    )


class _Request:
    """What the command of any branch gives: its folder, its changes of recipe, and its run settings."""

    def __init__(self, out: Path, data: Path | None, given: Mapping[str, Any]) -> None:
        self.out, self.settings = out, {**given, "mix": as_mix(data, given.get("mix"))}
        self.changes = Changes.take_from(self.settings)
        self.recipe = {key: value for key in CHANGEABLE if (value := getattr(self.changes, key)) is not None}
        self.notes: list[str] = []

    def resume(self, stored: Run, flags: Mapping[str, object]) -> Job:
        """The stored schedule holds, so no later release can change it. A flag left out is as stored."""
        assert stored.parent is not None
        origin, end, now = stored.parent, stored.schedule.steps, {**flags, **vars(self.changes)}
        was = {
            "to_steps": end,
            "from_step": origin.step,
            "method": origin.method,
            "ramp": origin.ramp,
            "lr_multiplier": origin.rho,
            "to_cooldown": stored.cooldown_steps / end,
            "shape": cooldown_shape(stored.schedule),
            "lr": _rounded(stored.lr * origin.rho) if origin.rho else held_lr(stored, origin.step),
            "skip_batches": origin.skipped_batches,
            **{key: stored.config[key] or 0 for key in CHANGEABLE},
        }
        refuse_changes(stored.path, {key: (was[key], now[key]) for key in was if now.get(key) is not None})
        config = TrainConfig.from_stored(stored.config, **to_settings(stored.schedule), **self.settings)
        mixture = Mixture.open(self.changes.mix or DataOrder.of(stored).weights)
        return replace(Job.resuming(stored, config, mixture), promised=self.changes.expect)

    def begin(
        self, parent: Run, step: int, schedule: Schedule, lr_change: list[float] | None = None, **how: Any
    ) -> Job:
        """`how` holds the fields of `Parent` that say how the branch goes on."""
        skipped, last = self.changes.skip_batches or 0, parent.stages[-1]
        if obstacle := parent.missing_checkpoint(step):
            raise RunError(obstacle)
        if step < last.first_step:
            raise RunError(
                f"{parent.path} changed its recipe at step {last.first_step:,}, after step {step:,}. Give a "
                f"--from-step of {last.first_step} or later, or branch from the run that it came from."
            )
        require_readable(parent)
        config = TrainConfig.inherited(parent.config, **to_settings(schedule), **self.recipe, **self.settings)
        before = DataOrder.of(parent)
        mixture = Mixture.open(self.changes.mix or before.weights)
        order, on_data = before.change(step, mixture, config.batch_size, config.seq_len, skipped, config.seed)
        shares = last.mix if before.is_read_from(mixture) else order.stages[-1].shares  # names may change
        stage = Stage.of(step, vars(config), shares, skipped_batches=skipped, lr_change=lr_change)
        stages, on_stages = _stages_with(parent, stage)
        how |= {"step": step, "skipped_batches": skipped}
        run = Run(
            path=self.out,
            model=parent.model,
            init=parent.init,
            schedule=schedule,
            data=order.to_dict(),
            family=parent.family,
            parent=Parent(path=str(parent.path.resolve()), id=parent.id, **how),
            stages=stages,
        )
        job = Job(run, config, mixture.stores[0], promised=self.changes.expect)
        return job.noting(*self.notes, *on_stages, *on_data).checked(idle=mixture.idle)


def _stages_with(parent: Run, stage: Stage) -> tuple[tuple[Stage, ...], list[str]]:
    """The stages of a branch that goes on with `stage`, and notes for the user."""
    *earlier, before = parent.stages
    if not (changes := stage.changes(before)):
        return parent.stages, []
    notes = [f"Changes after step {stage.first_step:,}: {describe_changes(changes)}."]
    if "seq_len" in changes:
        notes.append(
            f"Validation now takes sequences of {stage.seq_len:,} too, so its loss cannot be compared "
            "with the loss before."
        )
    if before.first_step == stage.first_step:
        return (*earlier, stage.replacing(before)), notes
    return (*earlier, before, stage), notes

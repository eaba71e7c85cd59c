"""The command that carries out a candidate, ready to paste."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from lrplan.analysis.planning.advice import AUTO, MANUAL, branch_step, plan_by
from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.cooldowns import cool_now
from lrplan.analysis.planning.history import History
from lrplan.analysis.wording import loss_text
from lrplan.records import Run
from lrplan.records.heartbeat import live_job
from lrplan.scheduler import Plan
from lrplan.scheduler.extension import FINISH
from lrplan.train.jobs.command_line import beside, data_shortage, resume_command, rollback
from lrplan.train.settings.declare import command_line


@dataclass(frozen=True)
class Commands:
    history: History
    logs: Sequence[str]
    given: Mapping[str, object]  # the flags that described the run, by their names in Python
    by_hand: Mapping[str, object] = field(default_factory=dict)  # the flags that changed a fixed method

    def __call__(self, candidate: Candidate) -> str | None:
        """The shortest command that trains a run of ours, or saves the schedule for another trainer.

        None where there is none that would run now. See `first`.
        """
        plan, run, steps = candidate.plan, self.history.run, candidate.schedule.steps
        if plan.start == steps or (plan.method == FINISH and run is None):
            return None
        if run and run.missing_checkpoint(plan.start):
            return None
        # A branch reads only its parent's log, so a forecast that rests on others too goes with the command.
        pooled = self.history.others and not self.given.get("loss_column")
        expect = ",".join(map(loss_text, candidate.loss)) if candidate.loss and pooled else None
        if run and plan.method == FINISH:
            return _cooldown(run, plan, expect)
        is_usual = plan.start == self.history.schedule.branch_step == branch_step(self.history, steps)
        how = {"to_steps": steps, **self._choices(plan), "from_step": None if is_usual else plan.start}
        if run:
            out = beside(run.path, f"{plan.method}-{steps}")
            return command_line("extend", run.path, **how, expect=expect, out=out)
        save = f"out/{plan.method}-{steps}.json"
        return command_line("plan", *self.logs, **{**self.given, **how}, save_schedule=save)

    def first(self, candidate: Candidate) -> str | None:
        """The command that saves the step where the candidate starts, if the run has saved none so late."""
        run, start = self.history.run, candidate.start
        if run is None or start <= max(run.checkpoints.newest(), run.first_step) or live_job(run.path):
            return None
        with suppress(ValueError):  # advice needs no record of the data, but a resume does
            return resume_command(run) + f" --stop-at {start}" * (start != run.schedule.branch_step)
        return None

    def shortage(self, candidate: Candidate | None) -> str:
        """What to do first where the stores hold too few tokens for the candidate's command."""
        if not (candidate and (run := self.history.run) and self(candidate)):
            return ""
        return data_shortage(run, candidate.schedule.steps, candidate.start)

    def save(self) -> str | None:
        """The command that saves the current step of a live run."""
        run = self.history.run
        return command_line("save", run.path) if run and live_job(run.path) else None

    def _choices(self, plan: Plan) -> dict[str, object]:
        history, steps = self.history, plan.schedule.steps
        if plan.method not in (AUTO, MANUAL):
            return {"method": plan.method, "ramp": plan.ramp or None, **self.by_hand}
        if self._has_all_evidence() and plan_by(AUTO, history, steps, plan.start).schedule == plan.schedule:
            return {}
        decayed = plan.schedule(max(plan.start - 1, 0)) < min(plan.rho, history.schedule.peak)
        return {
            "lr_multiplier": plan.rho,
            "to_cooldown": _fraction(plan.cooldown_steps, steps),
            "ramp": plan.ramp if decayed else plan.ramp or None,  # after a decay, the default is not 0
        }

    def _has_all_evidence(self) -> bool:
        """`plan` is given the same logs and flags again, but `extend` reads one log, as it then stands."""
        if not (run := self.history.run):
            return True
        has_flags = any(value is not None for value in self.given.values())
        return run.status().state == "finished" and not self.history.others and not has_flags


def cooldown_from(run: Run, step: int) -> str | None:
    """The usual cooldown from a checkpoint. None in the warmup, or once the run's own has begun."""
    history = replace(History.of_schedule(run), done=step)
    return _cooldown(run, cool_now(history)) if history.can_cool_down else None


def _cooldown(run: Run, plan: Plan, expect: str | None = None) -> str:
    steps = plan.schedule.steps
    out = beside(run.path, f"cooled-{steps}")
    return command_line("cooldown", run.path, from_step=plan.start, to_steps=steps, expect=expect, out=out)


def rollback_of(history: History) -> tuple[str, str | None]:
    """A sentence and the command that rolls back a run of ours. Empty unless its loss spiked or diverged."""
    return rollback(history.run, history.health) if history.run else ("", None)


def _fraction(part: int, steps: int) -> float:
    """The shortest decimal that gives `part` back."""
    return next(f for digits in range(1, 12) if round((f := round(part / steps, digits)) * steps) == part)

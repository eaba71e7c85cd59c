"""The command that carries out a candidate, ready to paste."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lrplan.analysis.planning.advice import AUTO, MANUAL, branch_step, plan_by
from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.history import History
from lrplan.scheduler import Plan
from lrplan.scheduler.extension import FINISH
from lrplan.train.settings.declare import command_line


@dataclass(frozen=True)
class Commands:
    history: History
    logs: Sequence[str]
    given: Mapping[str, object]  # the flags that described the run, by their names in Python
    by_hand: Mapping[str, object] = field(default_factory=dict)  # the flags that changed a fixed method

    def __call__(self, candidate: Candidate) -> str | None:
        """The shortest command that trains a run of ours, or saves the schedule for another trainer."""
        plan, run, steps = candidate.plan, self.history.run, candidate.schedule.steps
        if plan.start == steps or (plan.method == FINISH and run is None):
            return None
        if run and plan.method == FINISH:
            out = _beside(run.path, f"cooled-{steps}")
            return command_line("cooldown", run.path, from_step=plan.start, to_steps=steps, out=out)
        is_usual = plan.start == self.history.schedule.branch_step == branch_step(self.history, steps)
        how = {"to_steps": steps, **self._choices(plan), "from_step": None if is_usual else plan.start}
        if run:
            return command_line("extend", run.path, **how, out=_beside(run.path, f"{plan.method}-{steps}"))
        save = f"out/{plan.method}-{steps}.json"
        return command_line("plan", *self.logs, **{**self.given, **how}, save_schedule=save)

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


def rollback_of(history: History) -> tuple[str, str | None]:
    """A sentence and the command that rolls back a run of ours. Empty unless its loss spiked or diverged."""
    from lrplan.train.jobs.command_line import rollback

    return rollback(history.run, history.health) if history.run else ("", None)


def _fraction(part: int, steps: int) -> float:
    """The shortest decimal that gives `part` back."""
    return next(f for digits in range(1, 12) if round((f := round(part / steps, digits)) * steps) == part)


def _beside(folder: Path, suffix: str) -> Path:
    folder = folder if folder.name not in ("", "..") else folder.resolve()
    return folder.parent / f"{folder.name}-{suffix}"

"""The command that carries out a candidate, ready to paste."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lrplan.analysis.planning.advice import AUTO, MANUAL
from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.history import History
from lrplan.scheduler.extension import FINISH
from lrplan.train.settings.declare import command_line


@dataclass(frozen=True)
class Commands:
    history: History
    logs: Sequence[str]
    given: Mapping[str, object]  # the flags that described the run, by their names in Python
    by_hand: Mapping[str, object] = field(default_factory=dict)  # the flags that changed a fixed method

    def __call__(self, candidate: Candidate) -> str | None:
        """The command that trains a run of ours, or saves the schedule for another trainer."""
        plan, run, steps = candidate.plan, self.history.run, candidate.schedule.steps
        if plan.start == steps or (plan.method == FINISH and run is None):
            return None
        if run and plan.method == FINISH:
            out = _beside(run.path, f"cooled-{steps}")
            return command_line("cooldown", run.path, from_step=plan.start, to_steps=steps, out=out)
        how: dict[str, object] = {
            "to_steps": steps,
            "method": None if plan.method == MANUAL else plan.method,
            "from_step": None if plan.start == self.history.schedule.branch_step else plan.start,
            "ramp": plan.ramp or None,
        }
        if plan.method in (AUTO, MANUAL):  # its figures are written out, so that it trains what was shown
            how |= {"lr_multiplier": plan.rho, "to_cooldown": _fraction(plan.cooldown_steps, steps)}
            decayed = plan.schedule(max(plan.start - 1, 0)) < min(plan.rho, self.history.schedule.peak)
            how["ramp"] = plan.ramp if decayed else how["ramp"]  # there, no --ramp means the usual one
        else:
            how |= self.by_hand
        if run:
            return command_line("extend", run.path, **how, out=_beside(run.path, f"{plan.method}-{steps}"))
        save = f"out/{plan.method}-{steps}.json"
        return command_line("plan", *self.logs, **{**self.given, **how}, save_schedule=save)


def _fraction(part: int, steps: int) -> float:
    """The shortest decimal that gives `part` back."""
    return next(f for digits in range(1, 12) if round((f := round(part / steps, digits)) * steps) == part)


def _beside(folder: Path, suffix: str) -> Path:
    folder = folder if folder.name not in ("", "..") else folder.resolve()
    return folder.parent / f"{folder.name}-{suffix}"

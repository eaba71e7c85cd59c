"""Where a run can branch."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from lrplan.records.files import RunError
from lrplan.records.run import Run
from lrplan.scheduler import extend

if TYPE_CHECKING:
    from lrplan.scheduler import Plan


@dataclass(frozen=True)
class Branch:
    plan: "Plan"
    given_up: int  # updates that the run has made past the branch, which the branch does not keep
    obstacle: str | None  # why training cannot start there yet, and what to do about it

    @property
    def notes(self) -> list[str]:
        return [*self.plan.notes, *([self.obstacle] if self.obstacle else [])]


def plan_branch(
    run: Run, to_steps: int, method: str = "rho", from_step: int | None = None, ramp: int = 0
) -> Branch:
    """Plan the extension of `run` to `to_steps`, whether or not its checkpoint is there yet."""
    plan = extend(run.schedule, steps=to_steps, method=method, start=from_step, ramp=ramp)
    return Branch(plan, max(0, run.status().step - plan.start), missing_checkpoint(run, plan.start))


def missing_checkpoint(run: Run, step: int) -> str | None:
    """Why `run` cannot branch at `step`, and the fix; None where it can."""
    saved = run.checkpoints.steps()
    if step in saved or step == 0:  # step 0 follows from the seed
        try:
            run.checkpoints.require_own(step)
        except RunError as error:
            return str(error)
        return None
    nearest = sorted(sorted(saved, key=lambda other: abs(other - step))[:8])
    fixes = [f"give --from-step one of its checkpoints ({', '.join(map(str, nearest))})"] if saved else []
    if run.status().step < step <= run.schedule.steps:
        fixes.insert(0, f"give its command again, with --stop-at {step} to go no further")
    elif run.parent and step <= run.parent.step:
        fixes.append(f"branch from its parent, {run.parent.path}")
    fix = ", or ".join(fixes) or "restore its checkpoints folder"
    return f"{run.path} has no checkpoint at step {step}. To go on, {fix}."

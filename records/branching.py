"""Where a run can branch."""

from lrplan.records.files import RunError
from lrplan.records.run import Run


def missing_checkpoint(run: Run, step: int) -> str | None:
    """Why `run` cannot branch at `step`, and the fix; None where it can."""
    saved = run.checkpoints.steps()
    if step in saved or step == 0:  # step 0 follows from the seed
        try:
            run.checkpoints.require_own(step)
        except RunError as error:
            return str(error)
        return None
    fixes = (
        [f"give --from-step one of its checkpoints ({run.checkpoints.listed_near(step)})"] if saved else []
    )
    if run.status().step < step <= run.schedule.steps:
        fixes.insert(0, f"give its command again, with --stop-at {step} to go no further")
    elif run.parent and step <= run.parent.step:
        fixes.append(f"branch from its parent, {run.parent.path}")
    fix = ", or ".join(fixes) or "restore its checkpoints folder"
    return f"{run.path} has no checkpoint at step {step}. To continue, {fix}."

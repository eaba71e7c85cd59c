"""What `plan` says of a run of ours whose loss has spiked or diverged."""

from lrplan.analysis.logs.health import went_wrong_between
from lrplan.analysis.planning.history import History
from lrplan.cli.render.output import wrap


def rollback_of(history: History) -> tuple[str, str | None]:
    """A sentence and the command that rolls back, or an empty sentence if there is no call for it."""
    run, curve = history.run, history.curve
    if not (run and curve and (trouble := went_wrong_between(curve, history.health))):
        return "", None
    from lrplan.train.jobs.command_line import rollback

    good, bad = trouble
    said = f"The loss went wrong between steps {good:,} and {bad:,}."
    if way_back := rollback(run, good, bad):
        return f"{said} {way_back[0]}", way_back[1]
    return f"{said} No checkpoint from before then is left to roll back to.", None


def rollback_text(history: History) -> str:
    sentence, command = rollback_of(history)
    return wrap(sentence) + (f"\n    {command}" if command else "")

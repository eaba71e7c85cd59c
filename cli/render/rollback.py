"""What `plan` says of a run of ours whose loss has spiked or diverged."""

from lrplan.analysis.planning.history import History
from lrplan.cli.render.output import wrap

SOUND, RISEN = 1.01, 1.05  # times the loss before the trouble, which may be a lucky low one


def rollback_of(history: History) -> tuple[str, str | None]:
    """A sentence and the command that rolls back, or an empty sentence if there is no call for it."""
    run, curve, health = history.run, history.curve, history.health
    if not (run and curve) or health.kind not in ("spiked", "diverged") or not health.step:
        return "", None
    from lrplan.train.command import rollback

    later = curve.steps > health.step
    if not later.any():
        return "", None
    last_good = curve.losses[~later][-1]
    risen = curve.steps[later & ~(curve.losses <= RISEN * last_good)]
    bad = int(risen[0] if risen.size else curve.steps[later][curve.losses[later].argmax()])
    sound = curve.steps[(curve.steps < bad) & (curve.losses <= SOUND * last_good)]
    good = int(sound.max(initial=health.step))
    said = f"The loss went wrong between steps {good:,} and {bad:,}."
    if way_back := rollback(run, good, bad):
        return f"{said} {way_back[0]}", way_back[1]
    return f"{said} No checkpoint from before then is left to roll back to.", None


def rollback_text(history: History) -> str:
    sentence, command = rollback_of(history)
    return wrap(sentence) + (f"\n    {command}" if command else "")

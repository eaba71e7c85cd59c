"""What the advice may take from a run whose recipe changed, and what it then has to say."""

from lrplan.analysis.logs.curve import LossCurve
from lrplan.analysis.notes import Note
from lrplan.records import Run


def evidence_in(curve: LossCurve) -> LossCurve | None:
    """The losses in which `auto` may measure a cooldown: those of the recipe that an extension keeps."""
    return None if curve.changed_in_decay else curve.last_stage(curve.fit_after)


def notes_on_stages(curve: LossCurve, run: Run | None) -> list[Note]:
    notes = []
    if curve.stated_changes:
        rests = (
            "only on the losses since" if evidence_in(curve) else "on the schedule and the weight decay alone"
        )
        text = (
            f"The recipe changed {curve.changes[-1]}, and an extension keeps that. The advice rests {rests}, "
            "and takes the learning rate to be tuned for the new recipe."
        )
        notes.append(Note("stages", text))
    if run and curve.column == "val_loss" and (stores := other_losses(run)):
        first = "is that of the first mixture" if curve.has_changed("mix") else "is that of the mixture"
        notes.append(Note("stores", f"'val_loss' {first}. To forecast one store's loss, give {stores}."))
    return notes


def other_losses(run: Run) -> str:
    """The flag for the loss of the store with the largest share. Empty if the log has no such column."""
    mix = run.stages[-1].mix
    measured = [split["name"] for split in run.data.get("held_out", ())]
    names = [name for name in measured if name in mix] if len(measured) > 1 else []
    return f"--loss-column val_loss/{max(names, key=mix.__getitem__)}, for example" if names else ""

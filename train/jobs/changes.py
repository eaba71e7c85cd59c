"""What a branch changes in its parent's recipe and data, and the stages that follow from that."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lrplan.records import Run, Stage
from lrplan.records.stages import SETTINGS, describe_changes
from lrplan.train.jobs.job import as_mix
from lrplan.train.settings.config import Changes


def split_changes(data: Path | None, given: Mapping[str, Any]) -> tuple[Changes, dict[str, Any]]:
    """The changes among the settings that were given, and the other settings."""
    others = {**given, "mix": as_mix(data, given.get("mix"))}
    return Changes.take_from(others), others


def recipe_of(changes: Changes) -> dict[str, Any]:
    """The settings of the recipe that were given."""
    return {key: value for key in SETTINGS if (value := getattr(changes, key)) is not None}


def stages_with(parent: Run, stage: Stage) -> tuple[tuple[Stage, ...], list[str]]:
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

"""The optimizer, the start and the shape of a run of ours, and what they mean for advice on it."""

from collections.abc import Mapping
from typing import Any

from lrplan.analysis.notes import Note
from lrplan.models.config import ModelConfig
from lrplan.records import Run

SIZES = ("kv_heads", "head_dim", "mlp_size")  # where they are not set, they follow from the width and heads
# A run of the first release states none of these, and must still be told from a run that sets one.
USUAL = {"optimizer": "adamw", "init": "none", "document_mask": "False", "tie_embeddings": "True"}
USUAL |= dict.fromkeys(SIZES, "default")
MUON = (
    "The advice and the forecasts were fitted to AdamW runs. With Muon, which this run uses, they have been "
    "checked only on extensions of one model of 0.3M parameters."
)
KINDS = ("muon", "init")  # of the notes below


def setup_of(settings: Mapping[str, Any]) -> dict[str, str]:
    return {key: usual if settings.get(key) is None else str(settings[key]) for key, usual in USUAL.items()}


def setup_of_run(run: Run) -> dict[str, str]:
    """A published model may change under its name, so its revision counts too."""
    revision = {"revision": run.init.revision[:12]} if run.init else {}
    settings = run.config | run.model
    if given := run.model.keys() & SIZES:  # a size that only spells out its default makes no other model
        settings |= dict.fromkeys(given & ModelConfig(**run.model).sizes_at_default())
    return setup_of(settings) | revision


def notes_on_setup(setup: Mapping[str, str]) -> tuple[Note, ...]:
    notes = [Note("muon", MUON)] if setup.get("optimizer", "").casefold() == "muon" else []
    if (init := setup.get("init", USUAL["init"])) != USUAL["init"]:
        text = (
            f"The history before the checkpoint {init} is unknown, so the bound and the advice count only "
            "the run's own steps."
        )
        notes.append(Note("init", text))
    return tuple(notes)

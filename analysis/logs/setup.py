"""The setup that a run of ours states, where it changed, and what both mean for advice on the run."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from lrplan.analysis.logs.curve import Change, RunFacts
from lrplan.analysis.notes import Note
from lrplan.records import Run, Stage
from lrplan.records.stages import SETTINGS, describe_changes

# The loss model follows any learning rate. Clipping and skipped batches do not move the curve for long.
UNMODELLED = ("mix", "batch_size", "seq_len", "weight_decay")
_COMPARED = ("batch_size", "seq_len", "weight_decay", "betas", "clip")
SIZES = ("kv_heads", "head_dim", "mlp_size")  # where they are not set, they follow from the width and heads
# A run of the first release states none of these, and must still be told from a run that sets one.
USUAL = {"optimizer": "adamw", "init": "none", "document_mask": "False", "tie_embeddings": "True"}
USUAL |= dict.fromkeys(SIZES, "default")
MUON = "The advice was fitted to AdamW runs, and checked with Muon only on one model of 0.3M parameters."
KINDS = ("muon", "init")  # of the notes below


def setup_of(settings: Mapping[str, Any]) -> dict[str, str]:
    return {key: usual if settings.get(key) is None else str(settings[key]) for key, usual in USUAL.items()}


def setup_of_run(run: Run) -> dict[str, str]:
    """A published model may change under its name, so its revision counts too."""
    revision = {"revision": run.init.revision[:12]} if run.init else {}
    settings = run.config | run.model
    if any(map(run.model.get, SIZES)):  # a size that only spells out its default makes no other model
        settings |= dict.fromkeys(run.shape.sizes_at_default())
    return setup_of(settings) | revision


def facts_of(run: Run) -> RunFacts:
    stage, data = run.stages[-1], run.data_summary
    settings = {key: run.config[key] for key in _COMPARED if key in run.config}
    setup = {key: str(value) for key, value in (run.model | settings).items()} | setup_of_run(run)
    setup["data"] = data.fingerprint[-8:]
    if factor := run.settings.skip_spikes:
        setup["skip_spikes"] = str(factor)
    if fingerprint := data.val_fingerprint:
        sequences = (int(fingerprint.partition(":")[0]) - 1) // stage.seq_len
        sample = min(run.settings.eval_sequences or sequences, sequences)
        setup |= {"validation set": fingerprint[-8:], "eval_sequences": str(sample)}
    if changes := changes_of(run, (*SETTINGS, "mix")):
        setup["changes"] = ", ".join(map(str, changes))
    return RunFacts(tokens_per_step=stage.tokens_per_step, weight_decay=stage.weight_decay, setup=setup)


def changes_of(run: Run, keys: tuple[str, ...] = UNMODELLED) -> tuple[Change, ...]:
    found = (_between(before, stage, stage.first_step, keys) for before, stage in pairwise(run.stages))
    return tuple(filter(None, found))


def change_from(parent: Run, branch: Run, step: int) -> Change | None:
    """How the two differ at the branch step, where the branch may have replaced a stage of its parent."""
    return _between(parent.stage_at(step), branch.stage_at(step), step, UNMODELLED)


def _between(before: Stage, stage: Stage, step: int, keys: tuple[str, ...]) -> Change | None:
    changed = {key: pair for key, pair in stage.changes(before).items() if key in keys}
    return Change(step, describe_changes(changed), tuple(changed)) if changed else None


def notes_on_setup(setup: Mapping[str, str]) -> tuple[Note, ...]:
    notes = [Note("muon", MUON)] if setup.get("optimizer", "").casefold() == "muon" else []
    if (init := setup.get("init", USUAL["init"])) != USUAL["init"]:
        text = f"The training that led to the checkpoint {init} is unknown, so the advice ignores it."
        notes.append(Note("init", text))
    return tuple(notes)

from pathlib import Path
from typing import Annotated

from lrplan.cli.flags import Json, Step, about
from lrplan.cli.render.output import answer


def pin(
    run: Annotated[Path, about("The run's folder.")],
    /,
    *,
    step: Step = None,
    unpin: Annotated[bool, about("Let the checkpoint be pruned again.")] = False,
    json: Json = False,
) -> None:
    """Keep a checkpoint from being pruned. The run may be training."""
    from lrplan.records.retention import set_pin
    from lrplan.records.run import Run

    stored = Run.open(run)
    step = stored.checkpoints.newest() if step is None else step
    kept = set_pin(stored, step, not unpin)
    done = "is unpinned, and a later save may prune it" if unpin else "is pinned"
    never = ", ".join(map(str, kept)) or "none so far"
    text = f"The checkpoint of step {step:,} in {run} {done}.\nNever pruned: {never}."
    answer(json, {"run": str(run), "step": step, "pinned": not unpin, "kept": kept}, text)

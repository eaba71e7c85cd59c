from pathlib import Path
from typing import Annotated

from lrplan.cli.flags import Json, Step, about
from lrplan.cli.render.output import print_json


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
    if json:
        return print_json({"run": str(run), "step": step, "pinned": not unpin, "kept": kept})
    done = "is unpinned, and a later save may prune it" if unpin else "is pinned"
    print(f"The checkpoint of step {step:,} in {run} {done}.")
    print(f"Never pruned: {', '.join(map(str, kept)) or 'none so far'}.")

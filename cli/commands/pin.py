from dataclasses import asdict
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
    from lrplan.records.pins import set_pin
    from lrplan.records.run import Run

    result = set_pin(Run.open(run), step, not unpin)
    if json:
        print_json(asdict(result))
        return
    done = "is unpinned, and a later save may prune it" if unpin else "is pinned"
    print(f"The checkpoint of step {result.step:,} in {run} {done}.")
    print(f"Never pruned: {', '.join(map(str, result.kept)) or 'none so far'}.")

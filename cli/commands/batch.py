from pathlib import Path
from typing import Annotated

from lrplan.cli.flags import Json, RunFolder, about
from lrplan.cli.render.output import answer, escaped


def batch(
    run: RunFolder,
    /,
    *,
    step: Annotated[int, about("The step as the log counts it: 1 is the first update.")],
    data: Annotated[
        list[Path] | None, about("Where its stores are, if they have moved.", consume_multiple=True)
    ] = None,
    json: Json = False,
) -> None:
    """Print the text that a step trains on, with the store of each sequence. Use it to look into a spike."""
    from lrplan.data.sampling.batches import batch_text

    sequences = batch_text(run, step, data or ())
    rows = [
        f"=== Row {row}: {each.store}, from token {each.first_token:,}\n{escaped(each.text)}"
        for row, each in enumerate(sequences)
    ]
    answer(json, {"step": step, "sequences": [each._asdict() for each in sequences]}, "\n".join(rows))

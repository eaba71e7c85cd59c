"""`lrplan eval`"""

import math
from pathlib import Path
from typing import Literal

from lrplan.cli.render.output import print_json


def eval(
    run: Path,
    /,
    *,
    step: int | None = None,
    average: int = 1,
    data: Path | None = None,
    micro_batch_size: int | None = None,
    precision: Literal["auto", "bf16", "fp32"] | None = None,
    json: bool = False,
) -> None:
    """Measure a run's loss and perplexity on the whole validation split.

    Parameters
    ----------
    run
        The run's folder. It is never written to.
    step
        The checkpoint to take. By default the newest.
    average
        Take the mean of this many checkpoints, the last ones up to --step.
    data
        Take the validation split of this token store. It must have the run's tokenizer.
    micro_batch_size
        Sequences in one forward pass. By default as in training.
    precision
        By default bf16 where the hardware has it and it pays, unless the run was set to fp32.
    json
        Print one JSON object.
    """
    from lrplan.train.config import COUNT
    from lrplan.train.export.trained import Trained
    from lrplan.train.launch import is_first_process
    from lrplan.train.tracking.progress import say

    if micro_batch_size is not None:
        COUNT.check("micro_batch_size", micro_batch_size)
    trained = Trained.open(run, step, average)
    if is_first_process():
        say(" ".join([f"Evaluating {run}: {trained.describe()}.", *trained.notes()]))

    from lrplan.train.export.evaluation import evaluate

    loss, tokens, used = evaluate(trained, data, micro_batch_size, precision)
    if not is_first_process():
        return
    perplexity = math.exp(loss) if loss < 700 else math.inf
    if json:
        figures = {"loss": loss, "perplexity": perplexity}
        finite = {name: value if math.isfinite(value) else None for name, value in figures.items()}
        print_json(finite | {"tokens": tokens, "steps": trained.steps, "precision": used})
    else:
        print(f"loss {loss:.4f}, perplexity {perplexity:.6g}, on {tokens:,} validation tokens in {used}")

"""`lrplan eval`"""

import math
from pathlib import Path
from typing import Annotated, Literal

from lrplan.cli.flags import default
from lrplan.cli.render.output import print_json


def eval(
    run: Path,
    /,
    *,
    step: Annotated[int | None, default("the newest")] = None,
    average: int = 1,
    data: Path | None = None,
    micro_batch_size: Annotated[int | None, default("as in training")] = None,
    precision: Annotated[
        Literal["auto", "bf16", "fp32"] | None, default("fp32 for an fp32 run, else auto")
    ] = None,
    json: bool = False,
) -> None:
    """Measure a run's loss and perplexity on the full validation split.

    Parameters
    ----------
    run
        The run's folder. It is never written to.
    step
        The checkpoint to take.
    average
        Take the mean of this many checkpoints, the last ones up to --step.
    data
        Take the validation split of this token store. It must have the run's tokenizer.
    micro_batch_size
        Sequences in one forward pass.
    precision
        auto uses bf16 where the hardware has it and it is faster.
    json
        Print one JSON object.
    """
    from lrplan.train.export.evaluation import evaluate
    from lrplan.train.export.trained import Trained
    from lrplan.train.launch import is_first_process

    result = evaluate(Trained.open(run, step, average), data, micro_batch_size, precision)
    loss, perplexity, tokens, _, used = result
    if is_first_process() and json:
        not_finite = [key for key in ("loss", "perplexity") if not math.isfinite(getattr(result, key))]
        print_json(result._asdict() | dict.fromkeys(not_finite))
    elif is_first_process():
        print(f"loss {loss:.4f}, perplexity {perplexity:.6g}, on {tokens:,} validation tokens in {used}")

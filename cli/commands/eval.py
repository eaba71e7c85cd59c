import math
from typing import Annotated, Literal

from lrplan.cli.flags import Average, Json, OtherStore, RunFolder, Step, about
from lrplan.cli.render.output import print_json


def eval(
    run: RunFolder,
    /,
    *,
    step: Step = None,
    average: Average = 1,
    data: OtherStore = None,
    micro_batch_size: Annotated[int | None, about("Sequences in one forward pass.", "as in training")] = None,
    precision: Annotated[
        Literal["auto", "bf16", "fp32"] | None,
        about(
            "auto uses bf16 where the hardware has it and it is faster.", "fp32 for an fp32 run, else auto"
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Measure a run's loss and perplexity on the full validation split."""
    from lrplan.train.export.evaluation import evaluate
    from lrplan.train.export.trained import Trained
    from lrplan.train.launch import is_first_process

    result = evaluate(Trained.open(run, step, average), data, micro_batch_size, precision)
    loss, perplexity, tokens, _, used, stores = result
    if is_first_process() and json:
        not_finite = [key for key in ("loss", "perplexity") if not math.isfinite(getattr(result, key))]
        by_store = {name: value if math.isfinite(value) else None for name, value in stores.items()}
        print_json(result._asdict() | dict.fromkeys(not_finite) | {"stores": by_store})
    elif is_first_process():
        print(f"loss {loss:.4f}, perplexity {perplexity:.6g}, on {tokens:,} validation tokens in {used}")
        for name, value in stores.items():
            print(f"  {name}: loss {value:.4f}")

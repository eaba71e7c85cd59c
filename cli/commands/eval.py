import math
from pathlib import Path
from typing import Annotated, Any, Literal

from lrplan.cli.flags import Average, Device, Json, OtherStore, RunFolder, Step, about
from lrplan.cli.render.output import print_json
from lrplan.records.ranks import is_first_process


def eval(
    run: RunFolder,
    /,
    *,
    text: Annotated[
        Path | None, about("A plain text file to score as one document.", "the validation split")
    ] = None,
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
    device: Device = "auto",
    json: Json = False,
) -> None:
    """Measure a run's loss on the full validation split, or its bits per byte on a text file."""
    from lrplan.train.export.evaluation import Evaluator
    from lrplan.train.export.trained import Trained

    evaluator = Evaluator(Trained.open(run, step, average), micro_batch_size, precision, device)
    result = evaluator.on_text(text, data) if text else evaluator.on_split(data)
    if not is_first_process():
        return
    loss, perplexity, tokens, _, used, stores, size, bits = result
    if json:
        print_json(_finite(result._asdict() | {"stores": _finite(stores)}))
    elif text:
        print(f"{bits:.4f} bits per byte, loss {loss:.4f}, on {size:,} bytes and {tokens:,} tokens in {used}")
    else:
        print(f"loss {loss:.4f}, perplexity {perplexity:.6g}, on {tokens:,} validation tokens in {used}")
        for name, value in stores.items():
            print(f"  {name}: loss {value:.4f}")


def _finite(values: dict[str, Any]) -> dict[str, Any]:
    """JSON has only null for NaN and infinity."""
    return {key: None if isinstance(x, float) and not math.isfinite(x) else x for key, x in values.items()}

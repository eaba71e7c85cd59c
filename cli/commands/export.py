"""`lrplan export`"""

from pathlib import Path
from typing import Annotated, Literal

from lrplan.cli.flags import default
from lrplan.cli.render.output import print_json


def export(
    run: Path,
    /,
    *,
    out: Path,
    step: Annotated[int | None, default("the newest")] = None,
    average: int = 1,
    data: Path | None = None,
    dtype: Literal["fp32", "bf16"] = "fp32",
    json: bool = False,
) -> None:
    """Write a run's model, its tokenizer and a model card as a folder that transformers loads.

    Parameters
    ----------
    run
        The run's folder. It is never written to.
    out
        A new or empty folder.
    step
        The checkpoint to take.
    average
        Take the mean of this many checkpoints, the last ones up to --step.
    data
        The token store, which holds the tokenizer, if it has moved.
    dtype
        The type of the stored weights. bf16 halves their size, and rounds them.
    json
        Print one JSON object.
    """
    from lrplan.train.export.folder import export_model
    from lrplan.train.export.trained import Trained
    from lrplan.train.launch import is_first_process

    if not is_first_process():
        return
    trained = Trained.open(run, step, average)
    export_model(trained, out, data, dtype)
    if json:
        print_json({"out": str(out), "steps": trained.steps, "dtype": dtype})
    else:
        print(f"Wrote {out}. Load it with transformers' AutoModelForCausalLM and AutoTokenizer.")

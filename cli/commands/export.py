from pathlib import Path
from typing import Annotated, Literal

from lrplan.cli.flags import Average, Json, OtherStore, RunFolder, Step, about
from lrplan.cli.render.output import answer
from lrplan.records.ranks import is_first_process


def export(
    run: RunFolder,
    /,
    *,
    out: Annotated[Path, about("A new or empty folder.")],
    step: Step = None,
    average: Average = 1,
    data: OtherStore = None,
    dtype: Annotated[
        Literal["fp32", "bf16"], about("bf16 halves the weights' size, and rounds them.")
    ] = "fp32",
    json: Json = False,
) -> None:
    """Write a run's model, its tokenizer and a model card as a folder that transformers loads."""
    from lrplan.train.export.folder import export_model
    from lrplan.train.export.trained import Trained

    if not is_first_process():
        return
    trained = Trained.open(run, step, average)
    export_model(trained, out, data, dtype)
    text = f"Wrote {out}. Load it with transformers' AutoModelForCausalLM and AutoTokenizer."
    answer(json, {"out": str(out), "steps": trained.steps, "dtype": dtype}, text)

from json import dumps, loads
from pathlib import Path
from typing import Annotated, Any, Literal

from lrplan.cli.flags import Average, Device, Json, OtherStore, Step, about
from lrplan.cli.render.output import print_json
from lrplan.records.ranks import is_first_process
from lrplan.train.settings.declare import COUNT

ON_TEXT = "{bits_per_byte} bits per byte, loss {loss}, on {bytes:,} bytes and {tokens:,} tokens"
ON_SPLIT = "loss {loss}, perplexity {perplexity:.6g}, on {tokens:,} validation tokens"


def eval(
    run: Annotated[Path, about("A run's folder, or a Llama in transformers' format.")],
    /,
    *,
    text: Annotated[
        Path | None, about("A plain text file to score as one document.", "the validation split")
    ] = None,
    validate: Annotated[str, about("More stores to measure, with commas between them.", "none")] = "",
    tasks: Annotated[str, about("Multiple-choice tasks to score, with commas between them.", "none")] = "",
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
    """Measure a model's validation loss, its bits per byte on a text file, or its accuracy on tasks."""
    from lrplan.analysis.wording import loss_text
    from lrplan.train.export.evaluation import evaluate
    from lrplan.train.export.trained import Trained
    from lrplan.train.settings.config import TrainConfig

    is_model = (run / "config.json").exists() and (step, average) == (None, 1)
    trained = Trained.published(run) if is_model else Trained.open(run, step, average)
    precision = precision or ("fp32" if trained.run.settings.precision == "fp32" else "auto")
    asked: dict[str, Any] = {"validate": validate, "tasks": tasks, "precision": precision, "device": device}
    if micro_batch_size is not None:
        asked["batch_size"] = asked["micro_batch_size"] = COUNT.check("micro_batch_size", micro_batch_size)
    result = evaluate(trained, TrainConfig.from_stored(trained.run.config, **asked), text, data)
    if not is_first_process():
        return
    if json:  # it has only null for NaN and infinity
        return print_json(loads(dumps(result), parse_constant=lambda _: None))
    if result["tokens"]:
        losses = {key: loss_text(result[key]) for key in ("loss", "bits_per_byte") if result.get(key)}
        print((ON_TEXT if text else ON_SPLIT).format(**result | losses), "in", result["precision"])
    for name, value in result["stores"].items():
        print(f"  {name}: loss {loss_text(value)}")
    for key, value in result["tasks"].items():
        print(f"{key} {loss_text(value)}")

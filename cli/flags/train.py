"""The flags of the commands that train. None means not given: a file, a preset or a parent decides."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

RECIPE = Group("Recipe (fixed for the life of a run; defaults are the 124m preset's)", sort_key=1)
RUN = Group("Run (may change at a resume)", sort_key=2)

Switch = Annotated[bool | None, Parameter(negative=None, negative_bool="no-")]


@Parameter(name="*", group=RECIPE)
@dataclass(frozen=True, kw_only=True)
class RecipeFlags:
    steps: int | None = None
    "The optimiser updates that the run is planned for (50000)."
    lr: float | None = None
    "The base learning rate (1e-3)."
    schedule: str | None = None
    "wsd (the default), cosine, linear, constant or inv_sqrt."
    warmup: int | None = None
    "Steps of warmup (300)."
    cooldown: float | None = None
    "The cooldown's fraction of the steps (0.2 for wsd)."
    shape: str | None = None
    "The cooldown's shape: linear (the default), 1-sqrt, cosine or exponential."
    final: float | None = None
    "The last rate, as a fraction of the base rate (0)."
    batch_size: int | None = None
    "Sequences in one update, over all processes (200)."
    seq_len: int | None = None
    "Tokens in a sequence (512)."
    seed: int | None = None
    "Of the first weights and the order of the data (0)."
    weight_decay: float | None = None
    "AdamW's, on all but the norms and the embedding (0.1)."
    betas: Annotated[list[str] | None, Parameter(consume_multiple=True, metavar="B1,B2")] = None
    "AdamW's two betas (0.9,0.95)."
    clip: float | None = None
    "The largest gradient norm (1). 0 turns clipping off."
    layers: int | None = None
    "Transformer blocks (12)."
    width: int | None = None
    "The size of the residual stream (768)."
    heads: int | None = None
    "Attention heads (12)."
    eval_sequences: int | None = None
    "The size of the fixed validation sample (1600)."


@Parameter(name="*", group=RUN)
@dataclass(frozen=True, kw_only=True)
class RunFlags:
    micro_batch_size: int | None = None
    "The most sequences in one forward pass (50). Lower it if memory runs out."
    log_every: int | None = None
    "Steps between rows of the log (50)."
    eval_every: int | None = None
    "Steps between evaluations (200)."
    checkpoint_every: int | None = None
    "Steps between checkpoints (1000)."
    keep_last: int | None = None
    "The newest checkpoints to keep (3). Those at the cooldown's start and at the end always stay."
    keep_every: int | None = None
    "Also save, and keep for good, every multiple of this step."
    keep_steps: str | None = None
    "Also save, and keep for good, these steps, as in 30000,40000."
    stop_at: int | None = None
    "Save at this step and exit."
    max_time: str | None = None
    "Save and exit after this long: seconds, or 90m, 23.5h, 1-12:00:00."
    allow_repeat: Switch = None
    "Allow more than one pass over the data."
    parallel: Literal["ddp", "fsdp"] | None = None
    "How several processes share the model (ddp)."
    activation_checkpointing: Switch = None
    "Compute each block again in the backward pass, to save memory."
    precision: Literal["auto", "bf16", "fp32"] | None = None
    "auto, the default, takes bf16 where the hardware has it and it pays."
    compile: Switch = None
    "Use torch.compile (on CUDA by default)."
    profile: bool | None = None
    "Write a torch profiler trace of three updates into the run folder."
    wandb: Annotated[str | None, Parameter(metavar="PROJECT")] = None
    "Log to this Weights & Biases project too."


def gather(config: Path | None, *flags: RecipeFlags | RunFlags | None, **others: Any) -> dict[str, Any]:
    """The settings of the config file, overridden by the flags that were given."""
    from lrplan.train.config_file import read_config

    values = others.copy()
    for group in flags:
        values |= asdict(group) if group else {}
    given = {key: value for key, value in values.items() if value is not None}
    if "betas" in given:  # both `0.9,0.95` and `0.9 0.95`
        given["betas"] = ",".join(word.strip(",") for word in given["betas"])
    return (read_config(config, keys=values) if config else {}) | given

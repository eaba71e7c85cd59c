"""The settings of a run and of an extension, and the presets. To add a setting, add a field here."""

import math
from collections.abc import Mapping
from dataclasses import asdict, fields
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from lrplan.models.config import PRESETS, SHAPE, ModelConfig
from lrplan.train.settings.declare import (
    BETAS,
    COUNT,
    COUNT_OR_AUTO,
    DURATION,
    FORECAST,
    NON_NEGATIVE,
    NON_NEGATIVE_INT,
    PATHS,
    POSITIVE,
    STEPS,
    SWITCH,
    TEXT,
    TOKENS,
    WEIGHTS,
    Rule,
    Settings,
    as_word,
    keys_of,
    one_of,
    or_off,
    setting,
)

if TYPE_CHECKING:
    from lrplan.records import Run
    from lrplan.scheduler import Schedule

# The defaults below are the recipe of Schaipp et al. (2025). Only tiny departs from it.
TINY = {
    "steps": 600,
    "lr": 4e-3,
    "warmup": 10,
    "batch_size": 16,
    "seq_len": 128,
    "eval_sequences": 128,
    "log_every": 10,
    "eval_every": 50,
    "checkpoint_every": 100,
}
CPU_MICRO_BATCH = 50  # sequences. More in one pass would only take more memory


class Preset(Settings):
    preset: str = setting("124m", TEXT, f"A model and its recipe: {', '.join(PRESETS)}. tiny is for CPUs.")


class Mix(Settings):
    mix: dict[str, Fraction] | None = setting(
        None,
        WEIGHTS,
        "In place of --data: several token stores, each with its share of the tokens.",
        metavar="STORE=WEIGHT,...",
    )


class Recipe(Settings):
    """What decides the result. It is fixed for the life of a run.

    For a new setting, add the value that earlier runs were trained with to records/run.py.
    """

    steps: int = setting(50_000, COUNT, "The optimiser updates that the run is planned for.")
    lr: float = setting(1e-3, POSITIVE, "The base learning rate.")
    schedule: str = setting("wsd", TEXT, "wsd, cosine, linear, constant, inv_sqrt, or a saved FILE.json.")
    warmup: int = setting(300, NON_NEGATIVE_INT, "Steps of warmup.")
    cooldown: float | None = setting(
        None, NON_NEGATIVE, "The cooldown's fraction of the steps.", shown="0.2 for wsd"
    )
    shape: str | None = setting(
        None, TEXT, "The cooldown's shape: linear, 1-sqrt, cosine or exponential.", shown="linear"
    )
    final: float | None = setting(None, NON_NEGATIVE, "The last learning rate, over --lr.", shown="0")
    cycle: float | None = setting(
        None, NON_NEGATIVE, "For cosine: the length of its decay over that of the run, 1 or more.", shown="1"
    )
    batch_size: int = setting(200, COUNT, "Sequences in one update, over all processes.")
    seq_len: int = setting(512, COUNT, "Tokens in a sequence.")
    seed: int = setting(0, NON_NEGATIVE_INT, "The seed of the initial weights and of the data order.")
    optimizer: str = setting(
        "adamw", one_of("adamw", "muon"), "muon takes the blocks' matrices, and leaves the rest to AdamW."
    )
    weight_decay: float = setting(0.1, NON_NEGATIVE, "The weight decay of the blocks' matrices.")
    betas: tuple[float, float] = setting(
        (0.9, 0.95), BETAS, "AdamW's betas. B1 is Muon's momentum too.", metavar="B1,B2"
    )
    clip: float = setting(1.0, NON_NEGATIVE, "The largest gradient norm. 0 turns clipping off.")
    skip_spikes: float | None = setting(
        None,
        or_off(POSITIVE._replace(wanted="a factor above 1, such as 5", holds=lambda x: 1 < x < math.inf), 0),
        "Skip an update whose gradient norm is this many times the recent median. 0 turns it off.",
    )
    layers: int = setting(12, COUNT, "Transformer blocks.")
    width: int = setting(768, COUNT, "The size of the residual stream.")
    heads: int = setting(12, COUNT, "Attention heads.")
    kv_heads: int | None = setting(
        None, COUNT, "Key and value heads, for grouped-query attention.", shown="--heads"
    )
    head_dim: int | None = setting(None, COUNT, "The size of a head.", shown="--width over --heads")
    mlp_size: int | None = setting(None, COUNT, "The MLP's hidden size.", shown="about 8/3 of --width")
    tie_embeddings: bool = setting(True, SWITCH, "Use the embedding as the output layer too.")
    document_mask: bool = setting(False, SWITCH, "Stop attention at the end of each document.")
    init: str | None = setting(
        None,
        TEXT,
        "Start from this Llama in transformers' format, on the Hub or in a folder, and take its shape.",
        metavar="NAME|DIR",
    )
    eval_sequences: int = setting(1600, COUNT, "The size of the fixed validation sample.")


class RunSettings(Settings):
    """How the work is done. Any of it may change at a resume, and holds until it does."""

    micro_batch_size: int | str = setting(
        "auto",
        COUNT_OR_AUTO,
        "The most sequences in one forward pass. auto takes as many as fit the memory, up to 50 on a CPU.",
        metavar="N|auto",
    )
    log_every: int = setting(50, COUNT, "Steps between rows of the log.")
    eval_every: int = setting(200, COUNT, "Steps between evaluations.")
    validate: tuple[str, ...] = setting((), PATHS, "Also measure these stores.", metavar="STORE,...")
    tasks: tuple[str, ...] = setting((), PATHS, "Also score these multiple-choice tasks.", metavar="FILE,...")
    checkpoint_every: int = setting(1000, COUNT, "Steps between checkpoints.")
    keep_last: int = setting(
        3,
        COUNT,
        "The newest checkpoints to keep, beside the cooldown's start and the last healthy one.",
    )
    keep_spread: int = setting(
        3, NON_NEGATIVE_INT, "Also keep this many older checkpoints, spread over the run so far."
    )
    keep_every: int | None = setting(
        None, or_off(COUNT, 0), "Also save, and never delete, every multiple of this step. 0 turns it off."
    )
    keep_steps: tuple[int, ...] = setting((), STEPS, "Also save, and never delete, steps such as 3000,4000.")
    stop_at: int | None = setting(None, COUNT, "Save this step for good, and exit.", stored=False)
    max_time: float | None = setting(
        None, DURATION, "Save and exit after this long: seconds, or 90m, 23.5h, 1-12:00:00.", stored=False
    )
    allow_repeat: bool = setting(False, SWITCH, "Allow more than one pass over the data.")
    allow_overlap: bool = setting(
        False, SWITCH, "Allow one store to train on another's validation documents.", stored=False
    )
    parallel: str = setting("ddp", one_of("ddp", "fsdp"), "How several processes share the model.")
    fsdp_bf16: bool = setting(
        False, SWITCH, "Have FSDP gather the blocks' weights in bf16: half the traffic."
    )
    activation_checkpointing: bool = setting(
        False, SWITCH, "Compute each block again in the backward pass, to save memory."
    )
    precision: str = setting(
        "auto", one_of("auto", "bf16", "fp32"), "auto uses bf16 where the hardware has it and it is faster."
    )
    compile: bool | None = setting(None, SWITCH, "Use torch.compile.", shown="on CUDA")
    cuda_graphs: bool | None = setting(
        None,
        SWITCH,
        "Launch each pass and each optimizer step as one CUDA graph.",
        shown="where it is faster",
    )
    deterministic: bool = setting(
        True, SWITCH, "Have a GPU sum in a fixed order, so that equal runs and resumes agree bit for bit."
    )
    device: str = setting(
        "auto",
        one_of("auto", "cuda", "cpu"),
        "auto takes the GPU if there is one, and stops if torch cannot use it.",
        stored=False,
    )
    profile: bool = setting(
        False, SWITCH, "Write a torch profiler trace of three updates into the run folder.", stored=False
    )
    wandb: str | None = setting(
        None,
        or_off(TEXT, ""),
        "Log to this Weights & Biases project too. '' turns it off.",
        metavar="PROJECT",
    )


class Extension(Settings):
    to_steps: int | None = setting(None, COUNT, "The new length, counted from step 0.")
    to_tokens: int | None = setting(None, TOKENS, "The new length in tokens, such as 20B, in place of that.")
    hours: float | None = setting(None, POSITIVE, "Or the hours to train, at the pace of the run's log.")
    method: str | None = setting(None, TEXT, "auto, rho, same, cooldown or optimal.", shown="auto")
    lr_multiplier: float | None = setting(None, POSITIVE, "Set the factor on the base learning rate by hand.")
    to_cooldown: float | None = setting(
        None, NON_NEGATIVE, "Set the cooldown's fraction of the new length by hand."
    )
    ramp: int | None = setting(
        None,
        NON_NEGATIVE_INT,
        "Steps to reach the new learning rate.",
        shown="0, but auto ramps after a decay",
    )
    from_step: int | None = setting(
        None, NON_NEGATIVE_INT, "The checkpoint to branch at.", shown="where the run's cooldown began"
    )

    def choices(self) -> dict[str, Any]:
        """All but the length, as keywords of `analysis.compare`."""
        keys = "method", "from_step", "ramp", "lr_multiplier"
        return {key: getattr(self, key) for key in keys} | {"cooldown": self.to_cooldown}


def _changed(name: str) -> Any:
    about = next(each.metadata for each in fields(Recipe) if each.name == name)
    rule = NON_NEGATIVE if name == "skip_spikes" else about["rule"]  # keeps its 0, since None is "not given"
    return setting(None, rule, about["help"], shown="the run's")


class Changes(Mix):
    """What any branch may change in its parent's recipe. `records.Stage` has each but the seed."""

    clip: float | None = _changed("clip")
    weight_decay: float | None = _changed("weight_decay")
    batch_size: int | None = _changed("batch_size")
    seq_len: int | None = _changed("seq_len")
    skip_spikes: float | None = _changed("skip_spikes")
    seed: int | None = setting(None, NON_NEGATIVE_INT, "Shuffle the unseen data anew.", shown="the run's")
    skip_batches: int | None = setting(
        None, NON_NEGATIVE_INT, "Leave out this many of the run's batches after the branch step.", shown="0"
    )
    expect: tuple[float, float, float] | None = setting(
        None,
        FORECAST,
        "The forecast to hold the run to.",
        shown="from the run's log",
        metavar="LOSS,LOW,HIGH",
    )


class Branching(Settings):
    from_step: int | None = setting(None, NON_NEGATIVE_INT, "The checkpoint to branch at. Required.")
    lr: float | None = setting(
        None, POSITIVE, "The learning rate that the rest of the schedule is scaled to.", shown="the run's"
    )


class Cooling(Branching):
    to_steps: int | None = setting(None, COUNT, "The step to end at.")
    shape: str | None = setting(None, TEXT, "The shape of the decay.")


class Remembered(Settings):
    """What one start of a run tells the next. No flag sets it, and a branch does not inherit it."""

    file_settings: dict[str, Any] | None = setting(
        None, Rule("a table", dict, dict), "The run settings in --config, even where a flag overrode them."
    )
    fork_steps: tuple[int, ...] = setting((), STEPS, "Where other runs of a sweep branch from this one.")
    fitted_micro_batch_size: int | None = setting(None, COUNT, "What --micro-batch-size auto chose.")


SETTINGS_OF = {  # each command that trains
    "train": (Mix, Preset, Recipe, RunSettings),
    "extend": (Extension, Changes, RunSettings),
    "cooldown": (Cooling, Changes, RunSettings),
    "branch": (Branching, Changes, RunSettings),
}
SCHEDULE_KEYS = ("steps", "schedule", "warmup", "cooldown", "shape", "final", "cycle")
RECIPE_KEYS, RUN_KEYS = keys_of(Recipe), keys_of(RunSettings)
STORED_KEYS = tuple(each.name for each in fields(Recipe) + fields(RunSettings) if each.metadata["stored"])
REMEMBERED_KEYS = keys_of(Remembered)


def require_readable(run: "Run") -> None:
    """Refuse a run that has a setting of a later release."""
    from lrplan.records.run import RUN_FILE
    from lrplan.records.stages import require_known

    require_known(run.config, STORED_KEYS + REMEMBERED_KEYS, run.path / RUN_FILE)
    require_known(run.model, keys_of(ModelConfig), run.path / RUN_FILE)


def run_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """The part of `given` that may change at a resume."""
    return {key: value for key, value in given.items() if key in RUN_KEYS + REMEMBERED_KEYS}


class TrainConfig(Remembered, RunSettings, Recipe):
    @classmethod
    def resolve(cls, given: Mapping[str, Any]) -> "TrainConfig":
        """The settings of `given["preset"]`, overridden by the rest of `given`."""
        given = dict(given)
        preset = Preset(preset=given.pop("preset", Preset.preset)).preset.lower()
        model = ModelConfig.preset(preset)
        defaults: dict[str, Any] = {key: getattr(model, key) for key in SHAPE}
        if preset == "tiny":
            defaults |= TINY
        if given.get("schedule", "wsd") == "wsd":
            defaults |= {"cooldown": 0.2, "shape": "linear", "final": 0.0}
        return cls(**defaults | (given.get("file_settings") or {}) | given)

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any], **changes: Any) -> "TrainConfig":
        """Stored settings hold until others are given. A config file gives those that were edited in it."""
        known = {key: value for key, value in stored.items() if key in STORED_KEYS + REMEMBERED_KEYS}
        file, seen = changes.get("file_settings") or {}, stored.get("file_settings") or {}
        edited = {key: value for key, value in file.items() if as_word(value) != seen.get(key)}
        return cls(**known | edited | changes)

    @classmethod
    def inherited(cls, parents: Mapping[str, Any], **changes: Any) -> "TrainConfig":
        """Those of a new branch, which takes over nothing that its parent has remembered."""
        return cls.from_stored({key: parents[key] for key in STORED_KEYS if key in parents}, **changes)

    def to_stored(self) -> dict[str, Any]:
        stored = {key: value for key, value in asdict(self).items() if key in STORED_KEYS}
        if self.file_settings:
            stored["file_settings"] = {key: as_word(value) for key, value in self.file_settings.items()}
        if self.fork_steps:
            stored["fork_steps"] = self.fork_steps
        if self.fitted_micro_batch_size and self.micro_batch_size == "auto":
            stored["fitted_micro_batch_size"] = self.fitted_micro_batch_size
        return {key: list(value) if type(value) is tuple else value for key, value in stored.items()}

    def micro_batches(self, processes: int) -> tuple[int, int]:
        """How many micro-batches each process takes for one update, and their size."""
        share = self.batch_size // processes
        most = self.micro_batch_size
        if most == "auto":
            most = self.fitted_micro_batch_size or CPU_MICRO_BATCH
        count = math.ceil(share / int(most))
        return count, math.ceil(share / count)

    def build_schedule(self) -> "Schedule":
        """The schedule that the settings describe. A branch's, or one from a file, is only in run.json."""
        from lrplan.scheduler.settings import from_settings

        return from_settings({key: getattr(self, key) for key in SCHEDULE_KEYS})

"""The large run of `lrplan scale`: its shape, its tokens for a budget, and its `train` command."""

import math
from dataclasses import dataclass, replace
from statistics import median

import numpy as np

from lrplan.analysis.notes import Note
from lrplan.analysis.sweeps.scale.advice import ScaleAdvice, advise, sequences
from lrplan.analysis.sweeps.scale.recipe import ADAMW, stated
from lrplan.analysis.sweeps.scale.sources import Gathered
from lrplan.analysis.sweeps.scale.trials import Trial
from lrplan.analysis.sweeps.scale.validation import check_target
from lrplan.analysis.wording import short
from lrplan.models.config import PRESET_KV_HEADS, PRESETS, SHAPE, ModelConfig
from lrplan.records import Run
from lrplan.scheduler.settings import CUSTOM
from lrplan.train.jobs.command_line import data_flag, data_shortage
from lrplan.train.settings.config import RECIPE_KEYS, TrainConfig
from lrplan.train.settings.declare import ConfigError, command_line
from lrplan.train.sweep.axes import ScaleTarget

_SHOWN = ("steps", "lr", "warmup", "batch_size", "seq_len", "weight_decay", "layers", "width", "heads")


@dataclass(frozen=True)
class Scaled:
    advice: ScaleAdvice
    command: str | None
    shortage: str = ""  # what the stores lack for it


def scale_up(runs: Gathered, target: ScaleTarget) -> Scaled:
    """The recipe is that of the best run of the largest model at its longest length."""
    trials = [runs.trials.trials[rows[0]] for rows in runs.trials.groups()]
    ours = [Run.open(trial.folder) for trial in trials if trial.folder]
    like = ours[-1] if ours else None
    config = TrainConfig.from_stored(like.config) if like else TrainConfig.resolve({})
    recipe = {} if like else stated(trials[-1])
    config = replace(config, seq_len=int(recipe.get("seq_len", config.seq_len)))
    seq_len = config.seq_len if like or "seq_len" in recipe else 1
    if target.to_parameters:  # before it is rounded to a shape
        check_target(runs.trials, "parameters", target.to_parameters)
    shapes = [run.shape for run in ours] or [
        ModelConfig.preset(name) for name in PRESETS if name not in PRESET_KV_HEADS
    ]
    model, notes = _shape(shapes, target), []
    if like and like.init and model != shapes[-1]:
        raise ConfigError(
            f"These runs began from {like.init.name}, and say nothing of a model of another shape. "
            f"For advice on more tokens, give --to-width {shapes[-1].width}."
        )
    size = model.body_parameters if like or not target.to_parameters else target.to_parameters
    if not like and not target.to_parameters:
        notes.append(Note("counted", "The target is counted without the embedding. Count your runs so too."))
    if (
        like
        and model.layers not in {shape.layers for shape in shapes}
        and len({s.layers for s in shapes}) == 1
    ):
        text = f"The runs differ only in width, and none shows the effect of going to {model.layers} layers."
        notes.append(Note("assumed", text))
    tokens = target.to_tokens or _tokens_for_budget(target, like, model, notes)
    if target.to_batch_tokens and target.to_batch_tokens % seq_len:
        near = max(round(target.to_batch_tokens / config.seq_len), 1) * config.seq_len
        raise ConfigError(
            f"--to-batch-tokens is {target.to_batch_tokens:,}, but a batch is made of sequences of "
            f"{config.seq_len:,} tokens. Give a multiple of that, such as {near}."
        )
    on_trend = _size_on_trend(shapes, model) if like else size
    advice = advise(runs, size, tokens, target.to_batch_tokens, seq_len, on_trend)
    if advice.lr and not 0.8 < on_trend / size < 1.25:
        text = (
            f"The settings are those of a model of {short(on_trend)} parameters. They depend on the width, "
            "and rounding the MLP's size gave the small models extra parameters for their width."
        )
        notes.append(Note("counted", text))
    command, shortage = None, ""
    if advice.lr and recipe.get("optimizer", ADAMW) != ADAMW:
        text = (
            f"There is no command, since the learning rate is for the optimizer {recipe['optimizer']} of "
            "your trainer, and would be wrong for lrplan's AdamW."
        )
        notes.append(Note("command", text))
    elif advice.lr:
        config = _scaled_config(advice, model, config, like, _warmup(trials[-1], config, like))
        command = _command(advice, config, like)
        shortage = data_shortage(like, config.steps, batch_size=config.batch_size) if like else ""
        notes += [] if like else [_to_fill_in(recipe)]
    return Scaled(replace(advice, notes=(*advice.notes, *notes)), command, shortage)


def _warmup(best: Trial, config: TrainConfig, like: Run | None) -> tuple[int, float]:
    """The steps and the tokens of the small run's. Where it states none, the default steps."""
    if like:
        return config.warmup, config.warmup * like.tokens_per_step
    steps = stated(best).get("warmup")
    return (int(steps), int(steps) * best.batch_tokens) if steps else (config.warmup, 0)


def _to_fill_in(recipe: dict[str, str]) -> Note:
    text = (
        "The command is for lrplan's Llama with AdamW, and the advice holds only for your runs' recipe. "
        "Fill in STORE and SCHEDULE."
    )
    if rest := [f"{k} {v}" for k, v in recipe.items() if k not in ("optimizer", "seq_len", "warmup")]:
        text += f" Add your other settings: {', '.join(rest)}."
    if "warmup" not in recipe:
        text += " --warmup is lrplan's default, so give yours, or a column warmup."
    if "seq_len" not in recipe:
        text += (
            " --seq-len is lrplan's default, so give a column seq_len, or change it and keep --batch-size "
            "times --seq-len as it is."
        )
    return Note("command", text)


def _shape(shapes: list[ModelConfig], target: ScaleTarget) -> ModelConfig:
    """For a number of parameters, the depth grows as it does in `shapes`, and the width does the rest."""
    largest = max(shapes, key=lambda shape: shape.body_parameters)
    if target.to_preset:
        kept = {"vocab_size": largest.vocab_size, "tie_embeddings": largest.tie_embeddings}
        return ModelConfig.preset(target.to_preset.lower(), **kept)
    if target.to_width:
        return largest.resized(largest.layers, target.to_width)
    assert target.to_parameters
    wanted, layers = math.log(target.to_parameters), largest.layers
    sizes, depths = np.log([(shape.body_parameters, shape.layers) for shape in shapes]).T
    if np.ptp(sizes) > 0.1:
        slope = np.clip(np.polyfit(sizes, depths, 1)[0], 0, 0.5)
        layers = max(round(layers * math.exp(slope * (wanted - sizes.max()))), 1)
    step = largest.width // largest.heads
    most = math.isqrt(target.to_parameters // layers) // step + 1
    models = [
        largest.resized(layers, step * int(n)) for n in np.unique(np.geomspace(1, most, 2000).astype(int))
    ]
    return min(models, key=lambda model: abs(math.log(model.body_parameters) - wanted))


def _size_on_trend(shapes: list[ModelConfig], model: ModelConfig) -> float:
    """The parameters of `model`, if they went on growing with layers x width² as those of `shapes` do."""
    nominal, sizes = np.log([(s.layers * s.width**2, s.body_parameters) for s in shapes]).T
    if np.ptp(nominal) < 0.1:
        return model.body_parameters
    return math.exp(np.polyval(np.polyfit(nominal, sizes, 1), math.log(model.layers * model.width**2)))


def _tokens_for_budget(target: ScaleTarget, like: Run | None, model: ModelConfig, notes: list[Note]) -> int:
    assert target.gpu_hours
    pace = target.tokens_per_s
    if pace is None:
        paces = [row["tokens_per_s"] for row in (like.metrics() if like else ()) if row.get("tokens_per_s")]
        step = like and like.checkpoints.newest()
        processes = like and step and like.checkpoints.about(step).get("processes")
        if not (like and paces and processes):
            raise ConfigError(
                "The runs do not state their speed on one device. Give --tokens-per-s: that of the target "
                "model on one GPU, which `lrplan train` prints within a few minutes."
            )
        small, large = (m.flops_per_token(like.config["seq_len"]) for m in (like.shape, model))
        pace = median(paces[-20:]) / processes * small / large
        text = (
            f"The budget assumes {pace:,.0f} tokens a second on each device: the largest run's speed, scaled "
            "by FLOPs. A larger model often uses a device better, so measure it and give --tokens-per-s."
        )
        notes.append(Note("assumed", text))
    return round(min(target.gpu_hours * 3600 * pace, 1e19))


def _scaled_config(
    advice: ScaleAdvice,
    model: ModelConfig,
    config: TrainConfig,
    like: Run | None,
    small_warmup: tuple[int, float],
) -> TrainConfig:
    chosen = advice.held | {key: value for key, value in advice.to_json().items() if value is not None}
    batch = max(round(chosen["batch_tokens"] / config.seq_len), 1)
    if not like and advice.interval["batch_tokens"]:
        batch = sequences(chosen["batch_tokens"], config.seq_len)
    steps = max(round(advice.tokens / (batch * config.seq_len)), 1)
    # No fewer steps of warmup than the small run had, and no fewer tokens.
    warmup = max(small_warmup[0], round(small_warmup[1] / (batch * config.seq_len)))
    settings = {"steps": steps, "lr": advice.lr, "warmup": min(warmup, steps // 5), "batch_size": batch}
    settings |= {key: getattr(model, key) for key in SHAPE}
    return replace(config, **settings, weight_decay=chosen.get("weight_decay", config.weight_decay))  # type: ignore[arg-type]


def _command(advice: ScaleAdvice, config: TrainConfig, like: Run | None) -> str:
    usual = TrainConfig.resolve({"schedule": config.schedule})
    keys = [key for key in RECIPE_KEYS if key in _SHOWN or getattr(config, key) != getattr(usual, key)]
    named = {"schedule": config.schedule if like and config.schedule != CUSTOM else "SCHEDULE"}
    name = f"scaled-{short(advice.parameters)}-{short(advice.tokens)}"
    data, out = (data_flag(like), like.path.parent.parent / name) if like else ({"data": "STORE"}, name)
    return command_line("train", **data, out=out, **named | {k: getattr(config, k) for k in keys})

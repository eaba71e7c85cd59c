"""The large run of `lrplan scale`: its shape, its tokens for a budget, and its `train` command."""

import math
from dataclasses import replace
from statistics import median
from typing import Any

import numpy as np

from lrplan.analysis.notes import Note
from lrplan.analysis.sweeps.scale.advice import Row, ScaleAdvice, advise
from lrplan.analysis.sweeps.scale.budget import best_size, flops_per_token, sizes_to_try
from lrplan.analysis.sweeps.scale.laws import Laws, sequences
from lrplan.analysis.sweeps.scale.recipe import ADAMW, stated
from lrplan.analysis.sweeps.scale.sources import Gathered
from lrplan.analysis.sweeps.scale.trials import SITE
from lrplan.analysis.sweeps.scale.validation import check_target
from lrplan.analysis.wording import short
from lrplan.data import DataOrder
from lrplan.data.sampling.mixture import open_if_unchanged
from lrplan.models.config import PRESET_KV_HEADS, PRESETS, SHAPE, ModelConfig
from lrplan.records import Run
from lrplan.scheduler.settings import CUSTOM
from lrplan.train.jobs.command_line import data_flag, data_shortage
from lrplan.train.settings.config import RECIPE_KEYS, TrainConfig
from lrplan.train.settings.declare import ConfigError, command_line, flag
from lrplan.train.sweep.axes import ScaleTarget

_SHOWN = ("steps", "lr", "warmup", "batch_size", "seq_len", "weight_decay", "layers", "width", "heads")
H100 = 539_000 * ModelConfig.preset("124m").flops_per_token(512)  # FLOPs a second, from docs/performance.md


def scale_up(runs: Gathered, target: ScaleTarget) -> tuple[ScaleAdvice, str | None]:
    """The advice and its command, with the recipe of the largest model's best run at its longest length."""
    best, notes = runs.trials.best().trials, list(runs.notes)
    ours = [Run.open(trial.folder) for trial in best if trial.folder]
    like, recipe = ours[-1] if ours else None, stated(best[-1])
    config = TrainConfig.from_stored(like.config) if like else TrainConfig.resolve({})
    config = replace(config, seq_len=int(recipe.get("seq_len", config.seq_len)))
    laws = Laws.fit(runs.trials, config.seq_len if like or "seq_len" in recipe else 1)
    if target.to_batch_tokens and target.to_batch_tokens % laws.seq_len:
        near = max(round(target.to_batch_tokens / config.seq_len), 1) * config.seq_len
        text = f"--to-batch-tokens is {target.to_batch_tokens:,}, but a sequence has {config.seq_len:,}"
        raise ConfigError(f"{text} tokens. Give a multiple of that, such as {near}.")
    presets = [ModelConfig.preset(name) for name in PRESETS if name not in PRESET_KV_HEADS]
    shapes, law = [run.shape for run in ours] or presets, laws.loss_law
    models = _models(shapes, target)
    bodies = np.array([model.body_parameters for model in models])

    def model_of(size: float) -> ModelConfig:
        return models[abs(np.log(bodies / law.body(math.log(size)))).argmin()]

    sizes = bodies if like or len(models) == 1 else sizes_to_try(law)
    if target.to_parameters:
        check_target(runs.trials, {"parameters": target.to_parameters})  # before it is rounded to a shape
        sizes = np.array([model_of(target.to_parameters).body_parameters if like else target.to_parameters])
    elif law.embeddings.any() and len(models) == 1:
        sizes = np.interp(bodies, law.body(np.log(sizes_to_try(law))), sizes_to_try(law))
    elif like and like.init and len(models) > 1:
        sizes = np.array([like.shape.body_parameters])
    size, tokens, span = sizes[0], target.to_tokens, None
    if not tokens:
        stored = _stored_tokens(like) if like else math.inf
        each = [model.flops_per_token(config.seq_len) for model in models]
        costs = np.interp(law.body(np.log(sizes)), bodies, each)  # a table's sizes lie between the shapes
        if target.flops:
            affordable = target.flops / (costs if like else flops_per_token(law, sizes))
        else:
            timed = costs[abs(np.log(sizes / best[-1].parameters)).argmin()]  # the target, or the largest run
            affordable = (target.gpu_hours or 0) * 3600 * _speed(target, timed, like, notes) / costs
        at, span = best_size(law, sizes, affordable, stored)
        size, tokens = sizes[at], int(min(affordable[at], stored, 1e19))
        if affordable[best_size(law, sizes, affordable)[0]] > stored:
            text = f"The store has only {short(stored)} tokens. Prepare more to get the most from the budget."
            notes.append(Note("store", text))
    model = model_of(size)
    if like and like.init and model != like.shape:
        raise ConfigError(
            f"These runs began from {like.init.name}, and say nothing of a model of another shape. "
            f"For advice on more tokens, give --to-width {like.shape.width}."
        )
    if like and len({shape.layers for shape in shapes}) == 1 and model.layers != like.shape.layers:
        text = f"The runs differ only in width, and none shows the effect of going to {model.layers} layers."
        notes.append(Note("assumed", text))
    shift = _shift(shapes, model) if like else 0
    advice = advise(laws, round(size), tokens, target.to_batch_tokens, notes=notes, sizes=span, shift=shift)
    command, note = _command(advice, model, config, like)
    return replace(advice, notes=(*advice.notes, note)) if note else advice, command


def _models(shapes: list[ModelConfig], target: ScaleTarget) -> list[ModelConfig]:
    """The one that is named, or else those of all sizes, with a depth that grows as it does in `shapes`."""
    first, *_, last = sorted(shapes * 2, key=lambda shape: shape.body_parameters)
    if target.to_preset:
        kept = {"vocab_size": last.vocab_size, "tie_embeddings": last.tie_embeddings}
        return [ModelConfig.preset(target.to_preset.lower(), **kept)]
    if target.to_width:
        return [last.resized(last.layers, target.to_width)]
    power = np.clip(math.log(last.layers / first.layers) / max(math.log(last.width / first.width), 0.1), 0, 1)
    widths = last.width // last.heads * np.unique(np.geomspace(1, 2000, 300).astype(int))
    return [last.resized(math.ceil(last.layers * (w / last.width) ** power), int(w)) for w in widths]


def _shift(shapes: list[ModelConfig], model: ModelConfig) -> float:
    """The settings follow the width, but the MLP of a narrow model is rounded up.

    So they are read at the parameters that `model` would have on the trend of `shapes` in layers x width².
    """
    nominal, sizes = np.log([(each.layers * each.width**2, each.body_parameters) for each in shapes]).T
    if np.ptp(nominal) < 0.1:
        return 0.0
    on_trend = np.polyval(np.polyfit(nominal, sizes, 1), math.log(model.layers * model.width**2))
    return float(on_trend - math.log(model.body_parameters))


def _stored_tokens(run: Run) -> int:
    """That a run can take before it repeats any. A store may have grown since `run` read it."""
    stage, limits = DataOrder.of(run).stages[-1], []
    for leg in stage.legs:
        tokens = store.train_tokens if (store := open_if_unchanged(leg)) else leg.parts[-1]
        limits.append((tokens - 2 * stage.seq_len) / stage.shares[leg.name])
    return int(min(limits))


def _speed(target: ScaleTarget, flops: float, like: Run | None, notes: list[Note]) -> float:
    """In FLOPs a second. `flops` are those of a token at --tokens-per-s."""
    if target.tokens_per_s:
        return target.tokens_per_s * flops
    paces = [row["tokens_per_s"] for row in (like.metrics() if like else ()) if row.get("tokens_per_s")]
    step = like and like.checkpoints.newest()
    processes = like and step and like.checkpoints.about(step).get("processes")
    speed, whose = float(H100), "one H100 with the 124m preset"
    if like and paces and processes:
        speed = median(paces[-20:]) / processes * like.shape.flops_per_token(like.stages[-1].seq_len)
        whose = "your largest run"
    text = f"The hours assume the speed of {whose}, {speed:.2g} FLOPs a second on each device."
    notes.append(Note("assumed", f"{text} To use another, give --tokens-per-s."))
    return speed


def _command(
    advice: ScaleAdvice, model: ModelConfig, config: TrainConfig, like: Run | None
) -> tuple[str | None, Note]:
    """With what must be done before it can run, which may be nothing."""
    best = advice.laws.loss_law.runs
    nearest = best.trials[best.nearest({name: math.log(getattr(advice, name)) for name in SITE})]
    recipe = {} if like else stated(nearest)
    if (optimizer := recipe.pop("optimizer", config.optimizer)) not in (ADAMW, "muon"):
        text = f"There is no command, since the learning rate is for your trainer's optimizer {optimizer}."
        return None, Note("command", text)
    tokens = advice.batch_tokens or config.batch_size * config.seq_len
    batch = sequences(tokens, config.seq_len) if tokens % config.seq_len else int(tokens // config.seq_len)
    steps = max(int(advice.tokens // (batch * config.seq_len)), 1)
    # No fewer steps of warmup than the evidence had, and no fewer tokens.
    warmup = nearest.warmup and round(nearest.warmup * max((nearest.batch_tokens or 0) / tokens, 1))
    found: Row = {"lr": advice.lr, "batch_size": advice.batch_tokens and batch, "warmup": warmup}
    found |= {"weight_decay": advice.weight_decay, "optimizer": optimizer}
    found["seq_len"] = config.seq_len if recipe.pop("seq_len", None) else None
    settings: dict[str, Any] = {key: getattr(model, key) for key in SHAPE} | {"steps": steps}
    settings["lr"] = float(f"{config.lr * min(config.width / model.width, 1):.3g}")  # Adam's stable step
    settings |= {key: value for key, value in found.items() if value is not None}
    room = min(1 - (config.cooldown or 0) % 1, 0.5)  # a cooldown of 1 takes what the warmup leaves
    settings["warmup"] = min(settings.get("warmup", config.warmup), int(steps * room))
    config, usual = replace(config, **settings), TrainConfig.resolve({"schedule": config.schedule})
    keys = [key for key in RECIPE_KEYS if key in _SHOWN or getattr(config, key) != getattr(usual, key)]
    flags = {"schedule": config.schedule if like and config.schedule != CUSTOM else "SCHEDULE"}
    flags |= {key: getattr(config, key) for key in keys}
    name = f"scaled-{short(advice.parameters)}-{short(advice.tokens)}"
    if like:
        data = data_flag(DataOrder.of(like).weights)
        command = command_line("train", **data, out=like.path.parent.parent / name, **flags)
        return command, Note("shortage", data_shortage(like, steps, batch_size=batch))
    text = "The command is for lrplan's Llama, so fill in STORE and SCHEDULE as your runs had them."
    if optimizer == "muon":
        text += " Our Muon scales its step to AdamW's. If yours does not (torch's default), divide --lr"
        text += f" by about {0.2 * model.width**0.5:.2g}, and multiply --weight-decay by as much."
    if recipe:
        text += f" Add your other settings: {', '.join(map(' '.join, recipe.items()))}."
    if guessed := [flag(key) for key, value in found.items() if value is None]:
        text += f" Your runs do not state these, so they are untested defaults: {', '.join(guessed)}."
    return command_line("train", data="STORE", out=name, **flags), Note("command", text)

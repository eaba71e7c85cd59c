"""The run of `lrplan fit-mix`: how much of each store it can take, and the command that trains it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from lrplan.analysis.mixtures.advice import MixtureAdvice
from lrplan.analysis.mixtures.fit import MixtureFit
from lrplan.data import DataOrder
from lrplan.records import Run
from lrplan.records.stages import SETTINGS
from lrplan.scheduler.settings import cooldown_shape
from lrplan.train.jobs.branching import held_lr
from lrplan.train.jobs.command_line import beside, recipe_flags
from lrplan.train.settings.config import TrainConfig
from lrplan.train.settings.declare import ConfigError, command_line
from lrplan.train.sweep.axes import MixtureTarget
from lrplan.train.sweep.mixtures import sequences_left


def largest_shares(fit: MixtureFit, target: MixtureTarget) -> dict[str, float]:
    """Those that take no more than --max-passes over each store, with what a parent has taken."""
    run = fit.runs[0].run
    if run is None or target.store_tokens:
        sizes = target.store_tokens or {}
        if bool(target.to_tokens) != (sizes.keys() >= set(fit.stores)):
            stores = ", ".join(fit.stores)
            raise ConfigError(f"Give --to-tokens and --store-tokens together, with the sizes of {stores}.")
        return {name: target.max_passes * size / (target.to_tokens or 1) for name, size in sizes.items()}
    if not target.to_tokens and run.config["allow_repeat"]:
        return {}
    parent, paths = _parent(run), _paths(fit)
    step, seq_len = run.first_step if parent else 0, run.config["seq_len"]
    left = sequences_left(paths.values(), seq_len, parent, step, target.max_passes)
    needed = (_steps(run, target) - step) * run.config["batch_size"]
    # A store is drawn from within a few sequences of its share.
    return {name: max(left[path] - len(paths).bit_length(), 0) / needed for name, path in paths.items()}


def commands(advice: MixtureAdvice, target: MixtureTarget) -> tuple[str, list[str]]:
    """The one that trains the advice, and those that add the runs which would test it."""
    fit, run = advice.fit, advice.fit.runs[0].run
    if run is None:
        words = [_mix_word(mix, {}) for mix in advice.runs_to_add]
        return command_line("train", mix=_mix_word(advice.mix, {}), out="RUN"), [
            f"--mix {word}" for word in words
        ]

    def command(mix: Mapping[str, float], steps: int, out: Path) -> str:
        config = TrainConfig.from_stored(run.config)
        flags: dict[str, object] = {"mix": _mix_word(mix, _paths(fit)), "out": out}
        flags |= {"validate": config.validate, "tasks": config.tasks}
        repeats = target.max_passes > 1 or (config.allow_repeat and steps == config.steps)
        flags["allow_repeat"] = repeats or None
        if (parent := _parent(run)) is None:
            warmup = min(config.warmup, steps * config.warmup // config.steps)
            return command_line("train", **flags, **recipe_flags(replace(config, steps=steps, warmup=warmup)))
        step = run.first_step
        flags |= {key: run.config[key] or 0 for key in SETTINGS if run.config[key] != parent.config[key]}
        flags |= {"lr": held_lr(run, step), "shape": cooldown_shape(run.schedule)}
        return command_line("cooldown", parent.path, from_step=step, to_steps=steps, **flags)

    folder, steps = run.path.parent, _steps(run, target)
    trials = [
        command(mix, run.schedule.steps, folder / f"added-{len(fit.runs) + number}")
        for number, mix in enumerate(advice.runs_to_add, 1)
    ]
    return command(advice.mix, steps, beside(folder, f"best-{steps}")), trials


def _mix_word(mix: Mapping[str, float], paths: Mapping[str, str]) -> str:
    return ",".join(f"{paths.get(name, name)}={share:g}" for name, share in mix.items())


def _paths(fit: MixtureFit) -> dict[str, str]:
    """Of each store, as the first run that read it knows them."""
    readers = {name: each.run for each in fit.runs for name in each.mix}
    return {
        name: next(leg.path for leg in DataOrder.of(run).stages[-1].legs if leg.name == name)
        for name, run in readers.items()
        if run
    }


def _parent(run: Run) -> Run | None:
    """The run from whose checkpoint the sweep began, if it did."""
    if not (run.parent and run.is_branch):
        return None
    if (parent := run.find_parent()) is None:
        raise ConfigError(f"These runs branched from {run.parent.path}, which is gone. Put it back there.")
    return parent


def _steps(run: Run, target: MixtureTarget) -> int:
    steps = run.steps_for(target.to_tokens) if target.to_tokens else run.schedule.steps
    if steps <= (first := run.first_step * run.is_branch):
        raise ConfigError(f"--to-tokens counts from step 0. Give at least {run.tokens_at(first + 1):,}.")
    return steps

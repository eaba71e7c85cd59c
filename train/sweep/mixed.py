"""The run of `lrplan fit-mix`: how much of each store it can take, and the command that trains it."""

from dataclasses import replace
from pathlib import Path

from lrplan.analysis.mixtures.advice import MixtureAdvice
from lrplan.analysis.mixtures.fit import MixtureFit
from lrplan.data import DataOrder
from lrplan.records import Run
from lrplan.records.run import BRANCH_METHOD
from lrplan.records.stages import SETTINGS
from lrplan.scheduler.settings import cooldown_shape
from lrplan.train.jobs.branching import held_lr
from lrplan.train.jobs.command_line import beside, data_flag, recipe_flags, unused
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
    paths, step = _paths(fit), _start(run)
    is_here = all(Path(path).exists() for path in paths.values())  # the stores may be on another machine
    if not target.to_tokens and (run.settings.allow_repeat or not is_here):
        return {}
    left = sequences_left(paths.values(), run.stages[-1].seq_len, run, step, target.max_passes)
    needed = (_steps(run, target) - step) * run.stages[-1].batch_size
    # A store is drawn from within a few sequences of its share.
    return {name: max(left[path] - len(paths).bit_length(), 0) / needed for name, path in paths.items()}


def commands(advice: MixtureAdvice, target: MixtureTarget) -> list[str]:
    """The one that trains the advice, and then those that add the runs which would test it."""
    if (run := advice.fit.runs[0].run) is None:
        return [command_line("train", **data_flag(mix), out="RUN") for mix in (advice.mix, *advice.trials)]
    config, paths = TrainConfig.from_stored(run.config), _paths(advice.fit)
    step = _start(run)

    def command(mix: dict[str, float], steps: int, out: Path) -> str:
        # In a short run, a smaller share might get no sequence at all.
        least = float(f"{len(mix).bit_length() / ((steps - step) * config.batch_size):.2g}")
        flags = data_flag({paths.get(name, name): share and max(share, least) for name, share in mix.items()})
        flags |= {"out": unused(out), "validate": config.validate, "tasks": config.tasks}
        if target.max_passes > 1 or (config.allow_repeat and steps == config.steps):
            flags["allow_repeat"] = True
        if not (run.parent and run.is_branch):
            warmup = min(config.warmup, steps * config.warmup // config.steps)
            return command_line("train", **flags, **recipe_flags(replace(config, steps=steps, warmup=warmup)))
        parent = (run.find_parent() or run.parent).path
        flags |= {key: new or 0 for key, (_, new) in run.changes.items() if key in SETTINGS}
        flags |= {"from_step": step, "lr": held_lr(run, step)}
        if run.parent.method == BRANCH_METHOD and steps == config.steps:
            return command_line("branch", parent, **flags)
        return command_line("cooldown", parent, to_steps=steps, shape=cooldown_shape(run.schedule), **flags)

    folder, steps = run.path.parent, _steps(run, target)
    trials = [command(mix, config.steps, folder / f"added-{n}") for n, mix in enumerate(advice.trials, 1)]
    return [command(advice.mix, steps, beside(folder, f"best-{steps}")), *trials]


def _paths(fit: MixtureFit) -> dict[str, str]:
    """Of each store, as a run that read it knows them."""
    readers = {name: each.run for each in fit.runs for name in each.mix}.values()
    return {leg.name: leg.path for run in readers if run for leg in DataOrder.of(run).stages[-1].legs}


def _start(run: Run) -> int:
    """The step from which the run trains on its mixture."""
    return run.first_step if run.is_branch else 0


def _steps(run: Run, target: MixtureTarget) -> int:
    steps = run.steps_for(target.to_tokens) if target.to_tokens else run.schedule.steps
    if steps <= (first := _start(run)):
        raise ConfigError(f"--to-tokens counts from step 0. Give at least {run.tokens_at(first + 1):,}.")
    return steps

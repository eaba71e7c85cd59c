"""The points of a sweep's grid: the settings of each run, the name of its folder, and where it begins."""

import hashlib
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

from lrplan.analysis.sweeps.fit import USUAL_COOLDOWN
from lrplan.models.config import SHAPE, ModelConfig, heads_for
from lrplan.records import Run
from lrplan.scheduler.families import FAMILIES
from lrplan.scheduler.settings import cooldown_shape, schedule_file
from lrplan.train.jobs.branching import CHANGEABLE, held_lr
from lrplan.train.jobs.pretrained import with_shape
from lrplan.train.settings.config import RECIPE_KEYS, TrainConfig
from lrplan.train.settings.declare import ConfigError, as_word
from lrplan.train.sweep.axes import STEP_SIZES

NAMED = ("schedule", "cooldown", "steps", "lr", "seed")  # in every folder's name, so any sweep may add values
SCALES = ("width", "batch_size", "weight_decay")  # in the name together, once one of them is an axis
BRANCH_KEYS = ("steps", "shape", "lr", *CHANGEABLE)  # all that a sweep from a checkpoint may set
LONGEST_LABEL = 60


class Point(NamedTuple):
    config: TrainConfig
    mix: dict[str, int]  # each store's path and weight, which is 0 for one that is only measured
    labels: dict[str, Any]  # its values on the other axes

    def key(self, *but: str) -> tuple[Any, ...]:
        """Equal for points that train alike, `but` for these settings."""
        whole = sum(self.mix.values())
        shares = frozenset((path, Fraction(weight, whole)) for path, weight in self.mix.items() if weight)
        return shares, *(getattr(self.config, key) for key in RECIPE_KEYS if key not in but)

    def at_lr(self, lr: float) -> "Point":
        return self._replace(config=replace(self.config, lr=float(f"{lr:.3g}")))

    def name(self, axes: Collection[str]) -> str:
        config = self.config
        cooldown = "" if config.cooldown is None else repr(config.cooldown)
        name = f"{config.schedule}{cooldown}-steps{config.steps}-lr{config.lr!r}-seed{config.seed}"
        if any(key in axes for key in SCALES):
            name += f"-width{config.width}-batch{config.batch_size}-wd{config.weight_decay!r}"
        return name + "".join(f"-{key}={_label(value)}" for key, value in sorted(self.labels.items()))


def _label(value: Any) -> str:
    """Safe in a file's name and a shell. A hash makes up for what is left out.

    >>> _label({"code": 0.25, "prose": 0.75}), _label((0.9, 0.95)), _label("owner/model")
    ('code@25+prose@75', '0.9+0.95', 'owner_model-9986159f')
    """
    if isinstance(value, dict):
        value = [name if share == 1 else f"{name}@{100 * share:g}" for name, share in value.items() if share]
    word = as_word(value).replace(",", "+")
    safe = re.sub(r"[^\w.+@-]", "_", word, flags=re.ASCII)[-LONGEST_LABEL:]
    return safe if safe == word else f"{safe}-{hashlib.sha256(ascii(word).encode()).hexdigest()[:8]}"


class Fork(NamedTuple):
    """The checkpoint of --from-run, from which every run cools down."""

    run: Run
    step: int

    def recipe(self, run: Run) -> dict[str, Any]:
        """That of the parent or of a branch. All have one schedule up to the fork, so that is only named."""
        recipe = {key: run.config[key] for key in RECIPE_KEYS} | dict.fromkeys(("cooldown", "final", "init"))
        recipe |= {"schedule": f"from{self.step}", "warmup": 0, "cycle": None}
        return recipe | {"shape": cooldown_shape(run.schedule), "lr": held_lr(run, self.step)}

    def defaults(self) -> dict[str, Any]:
        """The branches end with their parent if it is cooling down. Else they take the usual cooldown."""
        planned, usual = self.run.schedule, max(round(self.step / (1 - USUAL_COOLDOWN)), self.step + 1)
        is_cooling = planned.branch_step <= self.step < planned.steps
        return self.recipe(self.run) | {"steps": planned.steps if is_cooling else usual}


def config_at(
    settings: Mapping[str, Any], values: Mapping[str, Any], first_step: int = 0, begun: Run | None = None
) -> TrainConfig:
    """The run at these values of the axes. Its schedule is the same function of tokens at any size of step.

    A run that has `begun` from the model of --init stands in for that model.
    """
    resized = {key: values[key] for key in ("width", *STEP_SIZES) if key in values}
    given = {**settings, **{key: value for key, value in values.items() if key not in resized}}
    if file := schedule_file(given.get("schedule")):
        raise ConfigError(
            f"A sweep names its runs by the schedule's settings, so it cannot take the file {file}. Give "
            "--schedule a name such as wsd, or run `lrplan train` for each --lr and then `lrplan fit-lr`."
        )
    if family := FAMILIES.get(values.get("schedule", "")):  # each schedule takes the settings that it has
        given |= {key: None for key in ("cooldown", "shape", "final", "cycle") if key not in family[1]}
    base = TrainConfig.resolve(with_shape(given, begun)[0])
    config = replace(base, **resized)
    if "width" in values and "heads" not in given:
        config = replace(config, heads=heads_for(config.width, base.width / base.heads))
        if base.kv_heads and "kv_heads" not in given:  # the preset's, whose groups keep their size
            shape = ModelConfig(**{key: getattr(base, key) for key in SHAPE})
            config = replace(config, kv_heads=shape.resized(base.layers, config.width).kv_heads)
    if (ratio := base.batch_size * base.seq_len / (config.batch_size * config.seq_len)) == 1:
        return config
    steps = first_step + (round((base.steps - first_step) * ratio) or 1)
    return replace(config, steps=steps, warmup=round(base.warmup * ratio))

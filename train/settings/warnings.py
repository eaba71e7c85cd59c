"""Warnings for settings that are valid, but most likely not what was meant."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from lrplan.train.settings.config import TrainConfig
from lrplan.train.settings.declare import as_word, flag, warn

USUAL_FINAL = 0.01  # the lowest factor that is in common use
USUAL_LR = 1e-3


def warn_of_final(name: str, final: float | None, lr: float | None) -> None:
    """Other trainers take the last learning rate itself, as `min_lr`."""
    if not final or not 0 < final < USUAL_FINAL or final > (USUAL_LR if lr is None else lr):
        return
    from lrplan.scheduler.words import lr_text

    last = lr_text(final)
    said = f"{flag(name)} is a factor on the base learning rate, so {last} ends at"
    if lr is None:
        warn(f"{said} that fraction of it. For a last learning rate of {last}, divide it by the base.")
    else:
        warn(f"{said} {lr_text(final * lr)}. To end at {last}, give {flag(name)} {final / lr:.4g}.")


def warn_of_cooldown(name: str, cooldown: float | None, steps: float) -> None:
    if cooldown and 0 < cooldown * steps <= 0.5:
        warn(
            f"{flag(name)} is a fraction of the steps, and {cooldown:g} of {steps:,.0f} is less than one, so "
            "there is no cooldown. 0.2 cools down over the last fifth."
        )


def warn_of_commas(given: Mapping[str, Any]) -> None:
    """lrplan prints 12,500, but a comma in a list of steps separates them."""
    length = given.get("to_steps", given.get("steps"))
    for name in sorted(given.keys() & {"keep_steps", "horizons"}):
        text = as_word(given[name])
        if not (found := re.search(r"(?<![\w.+-])[1-9]\d{0,2}(,\d{3})+(?![\w.])", text)):
            continue
        items, joined = text.replace(",", " ").split(), int(found[0].replace(",", ""))
        is_plain = items == sorted(items, key=lambda item: (len(item), item)) and all(
            len(item) >= 3 and item[0] != "0" for item in items
        )
        if not is_plain or (isinstance(length, int | float) and joined <= length):  # 100,200 in a short run
            warn(
                f"{flag(name)} {text} is read as {len(items)} numbers: {', '.join(items[:-1])} and "
                f"{items[-1]}. If {found[0]} is one number, write {joined}."
            )


def warn_of_settings(configs: Sequence[TrainConfig], *, is_branch: bool = False) -> None:
    """`configs` holds one run, or those of a sweep. A branch takes no schedule flags."""
    config, end = max(configs, key=lambda config: config.lr), max(config.steps for config in configs)
    if not is_branch:
        warn_of_final("final", config.final, config.lr)
        for cooldown, steps in dict.fromkeys((each.cooldown, each.steps) for each in configs):
            warn_of_cooldown("cooldown", cooldown, steps)
    if late := [step for step in config.keep_steps if step > end]:
        warn(
            f"--keep-steps has {', '.join(map(str, late))}, past the end of the run at step {end}. "
            "No checkpoint is saved there."
        )
    if config.keep_every and config.keep_every > end:
        warn(f"--keep-every {config.keep_every} keeps nothing, since the run ends at step {end}.")

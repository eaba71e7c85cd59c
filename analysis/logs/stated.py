"""What a log states about its run, such as the planned length or the size of the model."""

import re
from collections import defaultdict
from contextlib import suppress
from math import inf

from lrplan.analysis.logs.columns import PLANNED_STEPS, words
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.log import Column, Log
from lrplan.analysis.logs.numbers import read_number
from lrplan.analysis.logs.schedule_fit.fit import Pin

GIVE_ACCUMULATION = "If its steps count batches, give the number in one update with --accumulation."
_FEWEST_TOKENS = 2**14  # a "total batch size" this large counts tokens, and a smaller one sequences

# The words that end the label of each setting.
_BEFORE = {
    "steps": (
        "max steps|total steps|total optimization steps|num iterations|number of iterations|train iters|"
        "max iters|max update|num training steps"
    ),
    "warmup": "warmup|warmup steps|warmup iters|warmup iterations|warmup updates",
    "warmup share": "warmup ratio|warmup frac|warmup fraction",
    "floor": (
        "min lr|lr min|min learning rate|minimum learning rate|eta min|final lr|end lr|lr end|"
        "end learning rate"
    ),
    "final": (
        "min lr ratio|min lr rate|min lr factor|final lr frac|final learning rate frac|"
        "final learning rate fraction|alpha f"
    ),
    "weight decay": "weight decay",
    "parameters": (
        "number of parameters|num parameters|total parameters|total params|number of trainable parameters|"
        "model params|shared model params"
    ),
    "billions": "total number of parameters in billions",
    "tokens": "tokens per iteration will be|tokens per iteration|tokens per step",
    "batch": "total batch size|total desired batch size",
    "accumulation": "gradient accumulation steps|accumulation steps|accumulate grad batches|grad accum steps",
    "budget": "max tokens",
    "sequences": "global batch size",
    "length": "seq length|seq len|sequence length|block size",
}
_LABELS = {tuple(label.split()): name for name, labels in _BEFORE.items() for label in labels.split("|")}
_AFTER = re.compile(r" (?:total (?P<parameters>param)|(?P<tokens>tokens per train step))")
_PREFIXES = {"lr", "train", "training", "optim", "optimizer"}
_ABOUT_SOMETHING_ELSE = {"eval", "evaluation", "val", "valid", "validation", "expert", "momentum", "kernel"}
FRACTIONS = {"floor", "final", "weight decay", "warmup share", "about warmup", "billions"}  # not counts


def setting_named(label: str, after: str = "") -> str | None:
    """The setting that a number is, by the words before and after it."""
    if found := _AFTER.match(after):
        return found.lastgroup
    parts = re.split(r"[ ./(]", label)[-7:]
    for start in range(len(parts)):
        said = words(" ".join(parts[start:]))
        name = _LABELS.get(said) or (_LABELS.get(said[1:]) if _PREFIXES & set(said[:1]) else None)
        if name and _ABOUT_SOMETHING_ELSE.isdisjoint(parts[:start]):
            return name
    return "about warmup" if "warmup" in words(" ".join(parts[-2:])) else None


def use_stated(log: Log) -> None:
    """Fill in what the log's format has left open."""
    values = defaultdict(list)
    for _, name, value in log.stated:
        values[name].append(value)
    for label, column in log.labels.items():  # a column that has one value throughout
        if len(column.codes) == 1 and (setting := setting_named(label)):
            marks = ".," if setting in FRACTIONS else ""  # a count has no decimals
            with suppress(ValueError):
                values[setting].append(read_number(next(iter(column.codes)), marks))
    values["parameters"] += [1e9 * billions for billions in values["billions"]]
    for found in values.values():
        found[:] = [value for value in found if 0 <= value < 2**62]

    def count(name: str) -> int | None:
        """The last one, since an override is printed after the default."""
        last = values[name][-1] if values[name] else 0
        return round(last) if last >= 1 and abs(last - round(last)) < 1e-3 else None

    def only(name: str) -> float | None:
        """Parameter groups may differ in having 0. With any other disagreement, no value is the run's."""
        found = set(values[name]) - {0} or set(values[name])
        return found.pop() if len(found) == 1 else None

    total = log.columns.get(PLANNED_STEPS, Column()).values[-1:]
    if not log.schedule:
        ratio = total[0] / (count("steps") or inf) if total else 0
        log.accumulation = log.options.accumulation or _accumulation(log, count("accumulation"), ratio)
    values["steps"] += [-(-steps // log.accumulation) for steps in total if 0 <= steps < 2**62]
    log.warmup = count("warmup")
    lengths = values["warmup"][-1:] + values["warmup share"][-1:]
    if log.warmup is None and lengths and not any(lengths + values["about warmup"]):
        log.warmup = 0  # which is also the default where another setting gives the length
    if (floor := only("floor")) is not None or only("final") is not None:
        log.floor = Pin(floor) if floor else Pin(0, only("final") or 0)
    batch = count("batch") or 0
    product = (count("sequences") or 0) * (count("length") or 0)
    tokens = count("tokens") or (batch if batch >= _FEWEST_TOKENS else product)
    log.add_facts(
        parameters=count("parameters"),
        tokens_per_step=float(tokens) or None,
        weight_decay=only("weight decay"),
    )
    steps = count("steps")
    if product and PLANNED_STEPS not in log.columns and (count("budget") or 0) > 10 * product:
        steps = (count("budget") or 0) // product  # litgpt, whose `max_iters` is that of an evaluation
    reached = log.columns["step"].values[-1:] if "step" in log.columns else ()
    if steps and not any(step > (steps + 1) * log.accumulation for step in reached):
        log.planned_steps = log.planned_steps or steps


def _accumulation(log: Log, stated: int | None, ratio: float) -> int:
    """How many of the log's steps make one update. `ratio` is its bar's total over the stated updates."""
    is_litgpt = "iter" in log.columns and log.ignored >= {"iter_time", "remaining_time"}
    if not is_litgpt and (not log.by_progress or 1 in (stated, ratio)):
        return 1
    if stated and (ratio == stated or "epoch" in log.columns):  # a count within an epoch is one of batches
        log.note("steps", f"Divided the count of batches by the stated accumulation of {stated}.")
        return stated
    if stated or is_litgpt or "v_num" in log.ignored:  # by which Lightning's bar is known
        raise LogError(
            f"{log.source} may count batches, where advice needs updates. Give the number of its steps in "
            "one update with --accumulation, which is 1 if gradients were not accumulated."
        )
    log.note("steps", f"Took the log's bare count for updates. {GIVE_ACCUMULATION}")
    return 1

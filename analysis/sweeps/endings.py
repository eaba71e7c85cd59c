"""How each run of an experiment ended: its settings, its mixture, and all of its final losses."""

import math
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any, Literal

from lrplan.analysis.logs.columns import listing, words
from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.logs.health import health_of
from lrplan.analysis.logs.setup import changes_of
from lrplan.analysis.sweeps.fit import base_lr, last_loss, reached_end
from lrplan.models.config import SHAPE
from lrplan.records import Run
from lrplan.records.divergence import has_diverged
from lrplan.records.files import user_path
from lrplan.records.metrics import last_rows
from lrplan.records.run import BRANCH_METHOD, RUN_FILE, run_folder
from lrplan.records.stages import SETTINGS, describe_value
from lrplan.scheduler.extension import FINISH
from lrplan.scheduler.settings import CUSTOM

Source = str | os.PathLike[str] | LossCurve
LogReader = Callable[[list[str]], list[LossCurve]]

SCHEDULE = ("schedule", "warmup", "cooldown", "shape", "final", "cycle")
RECIPE = ("optimizer", *SHAPE, *SETTINGS, *SCHEDULE, "betas", "document_mask", "init")
OF_TASKS = ("task_loss/", "accuracy/")
BY_NAME = ("val_loss/", *OF_TASKS)  # the columns of which a log has one for each NAME
_SEED = re.compile(r"(?<![a-z])(?:seed[-_= ]?|s(?!\d{3}))(\d+)(?![a-z\d])", re.IGNORECASE)  # not s512
_LR = re.compile(r"(?<![a-z])(?:lr|learning.?rate)[-_= ]?(\d*\.?\d+(?:e-?\d+)?)", re.IGNORECASE)
_LR_KEY = re.compile(r"(.*[/.])?((max|peak|base)_)?(lr|learning_rate)")
# A key of another trainer's config with one of these words does not decide the result.
_BOOKKEEPING = {"seed", "run", "job", "experiment", "wandb", "resume", "out", "output", "save", "log", "dump"}
_BOOKKEEPING |= {"logging", "eval", "interval", "device", "host", "port", "compile", "checkpoint", "ckpt"}


@dataclass(frozen=True, kw_only=True)
class Ending:
    run: Run | LossCurve
    name: str
    state: Literal["finished", "diverged", "unfinished"]
    setting: dict[str, Any]  # all but the learning rate, the seed and the length
    details: dict[str, Any]  # that also set runs apart, but name them only where the setting does not
    mixture: dict[str, float]  # of the last stage. Empty for another trainer's log
    lr: float  # 0 where a log has none, or only a factor
    seed: str  # the run's name if it states none
    steps: int | None  # None if it diverged, and does not state its planned length
    tokens: float | None
    losses: dict[str, float]  # by column, and on the full validation split where the log has that
    texts: dict[str, str]  # what a column was measured on, where that is known

    @cached_property
    def key(self) -> str:
        """Equal for runs that differ only in their learning rate, seed and length."""
        return str(sorted(item for item in (self.setting | self.details).items() if item[1] is not None))

    def named(self) -> "Ending":
        """Set apart by its name too."""
        folder = f"{_plain(self.run.path.absolute().parent.name)}/" if isinstance(self.run, Run) else ""
        return replace(self, details=self.details | {"name": folder + _plain(self.name)})

    def was_trunk_of(self, other: "Ending") -> bool:
        """Whether this run of a sweep ended before a run like `other` could branch from it."""
        if not isinstance(self.run, Run) or self.lr != other.lr:
            return False
        alike = all(value == other.setting.get(key) or key in SCHEDULE for key, value in self.setting.items())
        return alike and max(self.run.settings.fork_steps, default=0) > self.run.status().saved

    def mean(self, columns: list[str]) -> float:
        return fmean(self.losses[key] for key in columns) if self.state == "finished" else math.nan


def find_runs(sources: Source | Iterable[Source], read_logs: LogReader) -> list[Run | LossCurve]:
    """Each run once. Our own are only opened, and `read_logs` gets the paths of all else."""
    found: dict[object, Run | LossCurve] = {}

    def add(source: Source) -> bool:
        if isinstance(source, LossCurve):
            if not (source.schedule and source.source and add(source.source)):
                found[source] = source
            return True
        path = user_path(source, may_be_url=True)
        inside = [path] if run_folder(path) else sorted(path.glob(f"[!.]*/{RUN_FILE}"))
        folders = list(filter(None, map(run_folder, inside)))
        found.update({folder.resolve(): Run.open(folder) for folder in folders})
        return bool(folders)

    listed = [sources] if isinstance(sources, str | os.PathLike | LossCurve) else sources
    logs = [str(source) for source in listed if not add(source)]
    for curve in read_logs(logs) if logs else ():
        add(curve)
    return list(found.values())


def ending_of(run: Run | LossCurve, column: str | None = None) -> Ending:
    """`column` is the name by which the user chose the loss of another trainer's log."""
    return _of_run(run) if isinstance(run, Run) else _of_curve(run, column)


def shared_columns(runs: list[Ending], wanted: str | None = None) -> list[str]:
    """Of those that all measured on the same text: `wanted`, or the main loss, or each `val_loss/NAME`."""
    shared = [key for key in runs[0].losses if all(key in run.losses for run in runs)]
    shared = [key for key in shared if len({run.texts[key] for run in runs if key in run.texts}) < 2]
    main = [key for key in shared if not key.startswith(BY_NAME)]
    columns = main[:1] or [key for key in shared if key.startswith("val_loss/")]
    columns = [key for key in shared if wanted in (key, f"full_{key}")][:1] if wanted else columns
    tokenizers = {run.run.data_summary.tokenizer for run in runs if isinstance(run.run, Run)}
    if len(tokenizers) > 1 and not (columns and columns[0].startswith(OF_TASKS)):
        raise LogError(
            "The runs have different tokenizers, so their losses per token do not compare. Train them "
            "with --tasks, and give --loss-column task_loss/NAME, which is in bits per byte."
        )
    if not columns:
        raise LogError(
            f"The runs share no {wanted or 'validation loss'} that was measured on the same text. Train them "
            f"with the same --validate, or give --loss-column one that they share: {listing(shared)}."
        )
    return columns


def _of_run(run: Run) -> Ending:
    steps, parent, mixture, data = run.schedule.steps, run.parent, run.stages[-1].mix, run.data_summary
    row = next((row for row in last_rows(run.metrics_path, 1, "step") if row["step"] == steps), {})
    row |= {key.removeprefix("full_"): loss for key, loss in row.items() if key.startswith("full_")}
    losses = {key: loss for key, loss in row.items() if key == "val_loss" or key.startswith(BY_NAME)}
    texts = {f"val_loss/{split.name}": split.fingerprint for split in data.held_out}
    for key in (key for key, text in texts.items() if losses and text == data.val_fingerprint):
        losses[key] = losses["val_loss"]  # the log does not name a run's only store
    diverged = has_diverged(run) or not math.isfinite(losses.get("val_loss", 0))

    setting = {key: run.config.get(key) for key in RECIPE} | {"mix": describe_value(mixture)}
    details = {"changes": "; ".join(map(str, changes_of(run, (*SETTINGS, "mix", "skipped_batches")))) or None}
    details["data"] = data.fingerprint[-8:]
    if parent and run.is_branch:
        # A new learning rate makes a branch's schedule custom, and must not make it another setting.
        setting["schedule"] = "wsd" if setting["cooldown"] else setting["schedule"]
        setting["method"] = None if parent.method in (BRANCH_METHOD, FINISH) else parent.method
        details["from"] = f"{_plain(Path(parent.path).name)} at step {parent.step:,}"
    elif setting["schedule"] == CUSTOM:
        details["course"] = run.schedule.describe()
    return Ending(
        run=run,
        name=run.path.name or str(run.path),
        state="diverged" if diverged else "finished" if losses else "unfinished",
        setting=setting,
        details=details,
        mixture=mixture,
        lr=float(f"{run.lr * parent.rho:.12g}") if parent and parent.rho else run.lr,
        seed="/".join(map(str, dict.fromkeys(data.seeds))),
        steps=steps,
        tokens=run.tokens_at(steps),
        losses=losses,
        texts=texts | {"val_loss": data.val_fingerprint},
    )


def _of_curve(curve: LossCurve, column: str | None) -> Ending:
    config, diverged = curve.config, health_of(curve).kind == "diverged"
    lrs = [value for key, value in config.items() if _LR_KEY.fullmatch(key) and isinstance(value, float)]
    seeds = [str(value) for key, value in config.items() if "seed" in words(key)]
    keys = [key for key in config if _BOOKKEEPING.isdisjoint(words(key.replace("per_device", "")))]
    keys = [key for key in keys if not (_LR_KEY.fullmatch(key) and config[key] in lrs[:1])]
    steps = curve.planned_steps or (None if diverged else len(curve.lrs))
    final = {"full_val_loss": curve.final_loss} if curve.final_loss else {}
    losses = final | {column or curve.column: last_loss(curve)}
    data = curve.setup.get("mix") or curve.setup.get("dataset")
    return Ending(
        run=curve,
        name=curve.name,
        state="diverged" if diverged else "finished" if reached_end(curve) else "unfinished",
        setting={key: config[key] for key in keys} or {"name": _plain(curve.name)},
        details={"parameters": curve.parameters, "tokens per step": curve.tokens_per_step},
        mixture={},
        lr=float([*lrs, *_LR.findall(curve.name), 0 if curve.peak_lr == 1 else base_lr(curve)][0]),
        seed="/".join(seeds or _SEED.findall(curve.name)) or curve.name,
        steps=steps,
        tokens=steps and curve.tokens_per_step and steps * curve.tokens_per_step,
        losses=losses,
        texts=dict.fromkeys(losses, data) if data and not column else {},
    )


def _plain(name: str) -> str:
    """
    >>> _plain("muon_lr3e-4_seed2"), _plain("adamw-s1/wide")
    ('muon', 'adamw-wide')
    """
    return re.sub(r"([-_/ ])[-_/ ]+", r"\1", _SEED.sub("", _LR.sub("", name, count=1))).strip("-_/ ")

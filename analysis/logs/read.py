"""Read loss curves from run folders and from the logs of other trainers."""

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path

from numpy.typing import ArrayLike

from lrplan.analysis.logs.assemble import ReadOptions, choose_columns, make_curve
from lrplan.analysis.logs.columns import ColumnSelection, is_validation, listing, words
from lrplan.analysis.logs.curve import LogError, LossCurve, as_lrs
from lrplan.analysis.logs.log import UNUSED_LRS, Log, TooShortError
from lrplan.analysis.logs.parents import Samples, link_parents
from lrplan.analysis.logs.parts import chosen_part
from lrplan.analysis.logs.series import awaits_losses, find_losses, has_losses, has_lrs
from lrplan.analysis.logs.sources import Source, find_logs
from lrplan.analysis.logs.stated import use_stated


def read_curve(
    path: Source,
    loss: str | None = None,
    lr: Source | None = None,
    step: str | None = None,
    warmup: int | None = None,
    lrs: ArrayLike | None = None,
    *,
    stage: int | None = None,
    base_lr: float | None = None,
) -> LossCurve:
    """The curve of one run, from its folder, its log, or `wandb:ENTITY/PROJECT/RUN_ID`.

    `loss`, `lr` and `step` name columns that have unusual names; `lr` may also be a second file
    that holds the LRs. `warmup` is its length, for a log that begins after it. `lrs` is the LR of every
    0-based step, for a log with none, and `base_lr` serves one that has only a multiplier on it. `stage`
    chooses, from 1, among the stages in one file. The curve's `notes` say what was taken and rebuilt.
    Raises `LogError` where the log does not say enough.
    """
    options = ReadOptions(loss=loss, lr=lr, step=step, warmup=warmup, lrs=lrs, base_lr=base_lr, stage=stage)
    logs = _gather([path], options)
    if sum(map(has_losses, logs)) > 1:
        raise _several_runs(os.fspath(path), logs)
    return _curves(logs, options)[0]


def read_curves(
    paths: Source | Iterable[Source],
    loss: str | None = None,
    lr: Source | None = None,
    step: str | None = None,
    warmup: int | None = None,
    lrs: ArrayLike | None = None,
    *,
    stage: int | None = None,
    base_lr: float | None = None,
) -> list[LossCurve]:
    """A curve for each run in some logs or folders of logs, in their order. See `read_curve`.

    A branch whose parent is among them begins with the parent's LRs and losses. Runs that share a name
    get enough of their paths to differ. A run with fewer than two losses is skipped, with a note on the
    first curve, unless no other is left.
    """
    options = ReadOptions(loss=loss, lr=lr, step=step, warmup=warmup, lrs=lrs, base_lr=base_lr, stage=stage)
    return read_with_options(paths, options)


def read_with_options(paths: Source | Iterable[Source], options: ReadOptions) -> list[LossCurve]:
    logs = _gather([paths] if isinstance(paths, str | os.PathLike) else list(paths), options)
    for log in logs:
        together = [other for other in logs if other.source == log.source]
        if len(together) > 1 and not has_lrs(log):  # one schedule cannot be taken to fit them all
            raise _several_runs(log.source, together)
    _make_names_distinct(logs)
    return _curves(logs, options)


def _gather(paths: list[Source], options: ReadOptions) -> list[Log]:
    if not paths:
        raise LogError("No log was given. Give a run folder or a log file.")
    loss, lr, step = options.loss, options.lr, options.step
    lr_file = lr if lr is not None and Path(lr).is_file() else None
    given = any(each is not None for each in (lr_file, options.lrs, options.base_lr))
    choice = ColumnSelection(
        loss, None if lr_file or lr is None else os.fspath(lr), step, options.stage, given
    )
    unique: dict[tuple[Path, str], Log] = {}
    for path in paths:
        for log in _chosen_runs(find_logs(path, choice), loss):
            use_stated(log)
            log.notes += [UNUSED_LRS] if lr and log.schedule else []
            unique.setdefault((Path(log.source).resolve(), log.name), log)
    logs = list(unique.values())
    if lr_file:
        lrs = _lr_logs(lr_file, step)
        for log in logs:
            if not log.schedule and not _take_lrs(log, lrs, alone=True):
                raise LogError(
                    f"{lr_file} has the learning rates of several runs, but not those of {log.name!r}."
                )
        return logs
    lrs = [log for log in logs if has_lrs(log) and not has_losses(log)]
    runs = [log for log in logs if has_losses(log) or not has_lrs(log)]
    for log in runs:
        if lrs and not has_lrs(log):
            _take_lrs(log, lrs, alone=len(runs) == 1)
    unevaluated = [log for log in lrs if log.schedule or awaits_losses(log)]
    used = [log.lrs_from for log in runs]
    return runs + [log for log in unevaluated if log not in used] if runs else logs


def _chosen_runs(logs: list[Log], loss: str | None) -> list[Log]:
    """`RUN - COLUMN` picks one of the runs in a file."""
    run = (loss or "").rpartition(" - ")[0]
    named = [log for log in logs if log.run and f"{run} - ".startswith(f"{log.run} - ")]
    logs = [chosen_part(log) for log in named or logs]
    chosen = [log for log in logs if log.run == run]
    if run and not chosen and all(log.run and loss not in log.columns for log in logs):
        raise LogError(f"{logs[0].source} has no run {run!r}, only {listing([log.name for log in logs])}.")
    return chosen or logs


def _lr_logs(path: Source, step: str | None) -> list[Log]:
    logs = find_logs(path, ColumnSelection(step=step))
    for log in logs:
        unnamed = [name for name in log.columns if words(name) == ("value",)]
        if unnamed and not has_lrs(log):
            log.columns["lr"] = log.columns.pop(unnamed[0])
        if not has_lrs(log):
            raise LogError(f"{path} holds no learning rates. {log.describe_columns()}")
    return logs


def _take_lrs(log: Log, lrs: list[Log], alone: bool) -> bool:
    """Give a log the learning rates that were exported to a file of their own."""
    found = [other for other in lrs if other.run and other.run == log.run] or (lrs if alone else [])
    if len(found) == 1:
        log.lrs_from = found[0]
        log.note("lr_file", f"The learning rates are from {found[0].source}.")
    return len(found) == 1


def _several_runs(source: str, logs: list[Log]) -> LogError:
    message = f"{source} holds {len(logs)} runs: {listing([log.name for log in logs], most=40)}."
    if Path(source).is_dir():
        return LogError(f"{message} Give one of them, or read them all with read_curves.")
    example = f"{logs[0].name} - {find_losses(logs[0]).column}"
    return LogError(f"{message} Choose one with --loss-column, such as {example!r}.")


def _make_names_distinct(logs: list[Log]) -> None:
    """Put in front of a shared name as few parts of each path as tell the runs apart."""
    for name in dict.fromkeys(log.name for log in logs):
        namesakes = [log for log in logs if log.name == name]
        if len(namesakes) == 1:
            continue
        paths = [Path(log.source).resolve() for log in namesakes]
        # A name that comes from the file or a folder stands for that part of the path.
        above = [
            next((p.parent for p in (path, *path.parents) if name in (p.name, p.stem)), path)
            for path in paths
        ]
        names = [f"{path}/{name}" for path in paths]  # these always differ
        for depth, prefixes in product(range(1, max(len(path.parts) for path in paths)), (above, paths)):
            short = [Path(*prefix.parts[-depth:], name).as_posix() for prefix in prefixes]
            if len(set(short) - {log.name for log in logs}) == len(short):
                names = short
                break
        for log, distinct in zip(namesakes, names, strict=True):
            log.name = distinct


def _long_enough(logs: list[Log]) -> list[Samples]:
    runs, short = [], {}
    for log in logs:
        try:
            runs.append(choose_columns(log))
        except TooShortError as error:
            short[log] = error
    if not runs:
        raise short[logs[0]]
    for log in short:
        runs[0].log.notes += [note for note in log.notes if note.kind == "skipped"]
        runs[0].log.note(
            "skipped", f"Skipped {log.name!r}, which diverged or stopped before its second loss."
        )
    return runs


def _curves(logs: list[Log], options: ReadOptions) -> list[LossCurve]:
    warmup = options.warmup
    if warmup is not None and (warmup < 0 or warmup != int(warmup)):
        raise LogError(f"warmup is {warmup}. Give its length as an integer number of steps, 0 or more.")
    if options.base_lr is not None and not 0 < options.base_lr < float("inf"):
        raise LogError(f"The base learning rate is {options.base_lr}. Give a number above 0.")
    options = replace(options, warmup=None if warmup is None else int(warmup))
    if options.lrs is not None:
        lrs = as_lrs(options.lrs)
        options = replace(options, lrs=lrs, base_lr=options.base_lr or float(lrs.max()))
    runs = _long_enough(logs)
    training = [run.log for run in runs if not is_validation(run.losses.column)]
    for log in training if len(training) < len(runs) else []:
        log.note(
            "mixed_losses",
            "This is a training loss, so it may not compare with the validation losses of the other logs.",
        )
    parents = link_parents(runs)

    @cache
    def curve(i: int) -> LossCurve:
        return make_curve(runs[i], options, curve(parents[i]) if i in parents else None, alone=len(runs) == 1)

    return [curve(i) for i in range(len(runs))]

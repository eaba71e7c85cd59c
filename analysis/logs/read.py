"""Read loss curves from run folders and from the logs of other trainers."""

import os
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from numpy.typing import ArrayLike

from lrplan.analysis.logs.assemble import MIXED_LOSSES, agrees, choose_columns, make_curve
from lrplan.analysis.logs.columns import ColumnSelection, is_validation, listing, words
from lrplan.analysis.logs.curve import LogError, LossCurve, as_lrs
from lrplan.analysis.logs.log import Log
from lrplan.analysis.logs.parents import find_parent
from lrplan.analysis.logs.series import find_losses, has_losses, has_lrs
from lrplan.analysis.logs.sources import Source, find_logs


def read_curve(
    path: Source,
    loss: str | None = None,
    lr: Source | None = None,
    step: str | None = None,
    warmup: int | None = None,
    lrs: ArrayLike | None = None,
) -> LossCurve:
    """The curve of one run, from its folder, its log, or `wandb:ENTITY/PROJECT/RUN_ID`.

    `loss`, `lr` and `step` name columns where the usual names do not do; `lr` may also be a second file
    that holds the rates. `warmup` is its length, for a log that begins after it. `lrs` is the rate of every
    0-based step, for a log with none. The curve's `notes` say what was taken and what was rebuilt.
    Raises `LogError` where the log does not say enough.
    """
    logs = _gather([path], loss, lr, step)
    if len(logs) > 1:
        raise _several_runs(os.fspath(path), logs)
    return _curves(logs, warmup, lrs)[0]


def read_curves(
    paths: Source | Iterable[Source],
    loss: str | None = None,
    lr: Source | None = None,
    step: str | None = None,
    warmup: int | None = None,
    lrs: ArrayLike | None = None,
) -> list[LossCurve]:
    """A curve for each run in some logs or folders of logs, in their order. See `read_curve`.

    A branch whose parent is among them begins with the parent's rates and losses.
    """
    logs = _gather([paths] if isinstance(paths, str | os.PathLike) else list(paths), loss, lr, step)
    for log in logs:
        together = [other for other in logs if other.source == log.source]
        if len(together) > 1 and not has_lrs(log):  # one schedule cannot be taken to fit them all
            raise _several_runs(log.source, together)
    return _curves(logs, warmup, lrs)


def _gather(paths: list[Source], loss: str | None, lr: Source | None, step: str | None) -> list[Log]:
    if not paths:
        raise LogError("No log was given. Give a run folder or a log file.")
    rate_file = lr if lr is not None and Path(lr).is_file() else None
    choice = ColumnSelection(loss, None if rate_file or lr is None else os.fspath(lr), step)
    unique: dict[tuple[Path, str], Log] = {}
    for path in paths:
        for log in _chosen_runs(find_logs(path, choice), loss):
            unique.setdefault((Path(log.source).resolve(), log.name), log)
    logs = list(unique.values())
    if rate_file:
        rates = _rate_logs(rate_file, step)
        for log in logs:
            if not _take_rates(log, rates, alone=True):
                raise LogError(f"{rate_file} has rates of several runs, but none of {log.name!r}.")
        return logs
    rates = [log for log in logs if has_lrs(log) and not has_losses(log)]
    runs = [log for log in logs if has_losses(log) or not has_lrs(log)]
    for log in runs:
        if rates and not has_lrs(log):
            _take_rates(log, rates, alone=len(runs) == 1)
    return runs or logs


def _chosen_runs(logs: list[Log], loss: str | None) -> list[Log]:
    """`RUN - COLUMN` picks one of the runs in a file."""
    run = (loss or "").rpartition(" - ")[0]
    chosen = [log for log in logs if log.run == run]
    if run and not chosen and all(log.run and loss not in log.columns for log in logs):
        raise LogError(f"{logs[0].source} has no run {run!r}, only {listing([log.name for log in logs])}.")
    return chosen or logs


def _rate_logs(path: Source, step: str | None) -> list[Log]:
    logs = find_logs(path, ColumnSelection(step=step))
    for log in logs:
        unnamed = [name for name in log.columns if words(name) == ("value",)]
        if unnamed and not has_lrs(log):
            log.columns["lr"] = log.columns.pop(unnamed[0])
        if not has_lrs(log):
            raise LogError(f"{path} holds no learning rates. {log.describe_columns()}")
    return logs


def _take_rates(log: Log, rates: list[Log], alone: bool) -> bool:
    """Give a log the rates that were exported to a file of their own."""
    found = [other for other in rates if other.run and other.run == log.run] or (rates if alone else [])
    if len(found) == 1:
        log.lrs_from = found[0]
        log.notes.append(f"The rates are from {found[0].source}.")
    return len(found) == 1


def _several_runs(source: str, logs: list[Log]) -> LogError:
    message = f"{source} holds {len(logs)} runs: {listing([log.name for log in logs], most=40)}."
    if Path(source).is_dir():
        return LogError(f"{message} Give one of them, or read them all with read_curves.")
    example = f"{logs[0].name} - {find_losses(logs[0])[0].column}"
    return LogError(f"{message} Choose one with --loss-column, such as {example!r}.")


def _curves(logs: list[Log], warmup: int | None, lrs: ArrayLike | None) -> list[LossCurve]:
    if warmup is not None and (warmup < 0 or warmup != int(warmup)):
        raise LogError(f"warmup is {warmup}. Give its length as a whole number of steps, 0 or more.")
    given = None if lrs is None else as_lrs(lrs)
    samples = [choose_columns(log) for log in logs]
    training = [found for found in samples if not is_validation(found.losses.column)]
    for found in training if len(training) < len(samples) else []:
        found.notes.append(MIXED_LOSSES)

    @cache
    def curve(i: int) -> LossCurve:
        # Among several logs, one whose own rates are others keeps them.
        rates = given if given is not None and (len(logs) == 1 or agrees(samples[i], given)) else None
        link = find_parent(samples[i], samples)
        parent = (curve(link.parent), link) if link else None
        return make_curve(samples[i], None if warmup is None else int(warmup), rates, parent)

    return [curve(i) for i in range(len(logs))]

"""Read loss curves from run folders and from the logs of other trainers."""

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

from lrplan.analysis.logs.assemble import choose_columns, make_curve
from lrplan.analysis.logs.columns import ReadOptions, is_validation, listing
from lrplan.analysis.logs.curve import LogError, LossCurve, as_lrs
from lrplan.analysis.logs.log import UNUSED_LRS, Log, NotALogError
from lrplan.analysis.logs.parents import link_parents
from lrplan.analysis.logs.parts import chosen_part
from lrplan.analysis.logs.series import awaits_losses, find_losses, loss_columns, lr_columns
from lrplan.analysis.logs.sources import Source, find_logs
from lrplan.analysis.logs.stated import use_stated


def read_curve(path: Source, **options: Any) -> LossCurve:
    """The curve of one run, from its folder, its log, or `wandb:ENTITY/PROJECT/RUN_ID`.

    `loss`, `lr` and `step` name columns that have unusual names; `lr` may also be a second file
    that holds the LRs. `warmup` is its length, for a log that begins after it. `lrs` is the LR of every
    0-based step, for a log with none, and `base_lr` serves one that has only a multiplier on it. `stage`
    chooses, from 1, among the stages in one file. `accumulation` is the number of batches in an update,
    for a log that counts batches. The curve's `notes` say what was taken and rebuilt.
    Raises `LogError` where the log does not say enough.
    """
    first, *others = curves = read_curves(path, **options)
    if others:
        raise _several_runs(os.fspath(path), [curve.name for curve in curves], first.column)
    return first


def read_curves(paths: Source | Iterable[Source], **options: Any) -> list[LossCurve]:
    """A curve for each run in some logs or folders of logs, in their order. See `read_curve`.

    A branch whose parent is among them begins with the parent's LRs and losses. Runs that share a name
    get enough of their paths to differ. A run with fewer than two losses is skipped, with a note on the
    first curve, unless no other is left.
    """
    logs = _gather(
        [paths] if isinstance(paths, str | os.PathLike) else paths, _checked(ReadOptions(**options))
    )
    for log in logs:
        together = [other.name for other in logs if other.source == log.source]
        if together[1:] and log.options.needs_lrs and not lr_columns(log):  # no one schedule fits them all
            raise _several_runs(log.source, together, find_losses(log).column)
    for name in [name for name, runs in Counter(log.name for log in logs).items() if runs > 1]:
        _tell_apart(name, [log for log in logs if log.name == name])
    return _curves(logs)


def _checked(options: ReadOptions) -> ReadOptions:
    for name, least in (("warmup", 0), ("accumulation", 1)):
        if (value := getattr(options, name)) is not None:
            if value < least or value % 1:
                raise LogError(f"{name} is {value}. Give an integer, {least} or more.")
            options = replace(options, **{name: int(value)})  # type: ignore[arg-type]
    if options.base_lr is not None and not 0 < options.base_lr < float("inf"):
        raise LogError(f"The base learning rate is {options.base_lr}. Give --lr a number above 0.")
    lrs = None if options.lrs is None else as_lrs(options.lrs)
    return options if lrs is None else replace(options, lrs=lrs, base_lr=options.base_lr or float(lrs.max()))


def _gather(paths: Iterable[Source], options: ReadOptions) -> list[Log]:
    """The logs of the runs, each with the second file that holds its learning rates, if there is one."""
    lr_file = options.lr if options.lr and Path(options.lr).is_file() else None
    own = replace(options, lr=None if lr_file else options.lr and os.fspath(options.lr))
    unique: dict[tuple[Path, str], Log] = {}
    for log in (log for path in paths for log in _chosen_runs(find_logs(path, own), options.loss or "")):
        unique.setdefault((Path(log.source).resolve(), log.name), log)
    if not (logs := list(unique.values())):
        raise LogError("No log was given. Give a run folder or a log file.")
    bare = [log for log in logs if lr_columns(log) and not loss_columns(log)]
    runs = [log for log in logs if log not in bare]
    exported = _lr_logs(lr_file, options.step) if lr_file else bare
    for log in runs:
        use_stated(log)
        if log.schedule:
            log.notes += [UNUSED_LRS] if options.lr else []
        elif lr_file or not lr_columns(log):
            fitting = [other for other in exported if other.run and other.run == log.run]
            if len(fitting := fitting or (exported if lr_file or len(runs) == 1 else [])) == 1:
                log.lrs_from, fitting[0].accumulation = fitting[0], log.accumulation
                log.note("lr_file", f"The learning rates are from {fitting[0].source}.")
            elif lr_file:
                raise LogError(f"{lr_file} has the learning rates of several runs, but not of {log.name!r}.")
    used = [log.lrs_from for log in runs]
    return runs + [log for log in bare if log not in used and (awaits_losses(log) or not runs)]


def _chosen_runs(logs: list[Log], loss: str) -> list[Log]:
    """`RUN - COLUMN` picks one of the runs in a file."""
    run = loss.rpartition(" - ")[0]
    named = [log for log in logs if log.run and f"{run} - ".startswith(f"{log.run} - ")]
    logs = [chosen_part(log) for log in named or logs]
    chosen = [log for log in logs if log.run == run]
    if run and not chosen and all(log.run and loss not in log.columns for log in logs):
        raise LogError(f"{logs[0].source} has no run {run!r}, only {listing([log.name for log in logs])}.")
    return chosen or logs


def _lr_logs(path: Source, step: str | None) -> list[Log]:
    logs = find_logs(path, ReadOptions(step=step))
    for log in logs:
        if not lr_columns(log):  # the one column of a TensorBoard download has no name
            log.options = ReadOptions(step=step, lr="value")
        if not lr_columns(log):
            raise LogError(f"{path} holds no learning rates. {log.describe_columns()}")
    return logs


def _several_runs(source: str, names: list[str], loss: str) -> LogError:
    fix = f"Choose one with --loss-column, such as {f'{names[0]} - {loss}'!r}."
    fix = "Give one of them, or read them all with read_curves." if Path(source).is_dir() else fix
    return LogError(f"{source} holds {len(names)} runs: {listing(names, most=40)}. {fix}")


def _tell_apart(name: str, namesakes: list[Log]) -> None:
    """Put in front of a name as few parts of each path as tell the runs of that name apart."""
    paths = [Path(log.source).resolve() for log in namesakes]
    # A name that comes from the file or a folder stands for that part of the path.
    above = [next((p.parent for p in (at, *at.parents) if name in (p.name, p.stem)), at) for at in paths]
    places = above if len(set(above)) == len(above) else paths
    depth = next(n for n in count(1) if len({place.parts[-n:] for place in places}) == len(set(places)))
    for log, place in zip(namesakes, places, strict=True):
        log.name = Path(*place.parts[-depth:], name).as_posix()


def _curves(logs: list[Log]) -> list[LossCurve]:
    short = {}
    for log in logs:
        try:
            choose_columns(log)
        except NotALogError as error:
            short[log] = error
    runs = [log for log in logs if log not in short]
    if not runs:
        raise short[logs[0]]
    for log in short:
        runs[0].notes += [note for note in log.notes if note.kind == "skipped"]
        runs[0].note("skipped", f"Skipped {log.name!r}, which diverged or stopped before its second loss.")
    training = [log for log in runs if not is_validation(log.losses.column)]
    for log in training if len(training) < len(runs) else []:
        log.note("training_loss", "This training loss may not compare with the other logs' validation loss.")
    parents = link_parents(runs)

    @cache
    def curve(log: Log) -> LossCurve:
        return make_curve(log, curve(parents[log]) if log in parents else None, alone=len(runs) == 1)

    return [curve(log) for log in runs]

"""JSON: a row on each line, a table in one document, transformers' trainer state, or a saved wandb run."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lrplan.analysis.logs.columns import STEP_SECONDS, ReadOptions
from lrplan.analysis.logs.curve import LogError, Origin
from lrplan.analysis.logs.formats.text import check_size, first_lines, open_text, uncompressed
from lrplan.analysis.logs.log import Log, NotALogError, Row, collect
from lrplan.analysis.logs.setup import setup_of
from lrplan.analysis.logs.stated import setting_named
from lrplan.analysis.wording import counted
from lrplan.records.stages import describe_value

MAX_JSON_BYTES = 2**28  # a JSON document is parsed at once, and takes several times its size in memory
_LAST_COMMAS = re.compile(r"(?:,\s*)?\}(?:\s*,)?\s*$")
_SETUP = ("dataset", "model", "n_layer", "n_embd", "weight_decay")
_LENGTHS = (
    *("max_steps", "total_steps", "num_training_steps", "train_steps", "training/steps"),
    *("max_iters", "train_iters", "iterations", "num_iterations"),
)


def read_file(path: Path, options: ReadOptions) -> list[Log] | None:
    lines = [line for line in first_lines(path) if line.strip()][:50]
    # One document, and not a job that prints its config on one line first.
    opens = re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', "".join(line[:200] for line in lines[:2]))
    is_document = opens and (len(lines) == 1 or _parse(lines[0]) is None)
    rows = [line for line in lines if line.lstrip(" \t\ufeff").startswith("{") and _parse(line) is not None]
    in_a_list = is_document and (lines[0].strip() == "[" or any(row.rstrip()[-1] == "," for row in rows))
    if len(lines) > 1 and 2 * len(rows) >= len(lines) and not in_a_list:  # an object on each line
        return _read_json_lines(path, options)
    return _read_json(path, options) if is_document else None


def read_folder(folder: Path, options: ReadOptions) -> list[Log] | None:
    """The newest state in an output folder of transformers. Each holds the complete history."""
    saved = sorted(folder.glob("checkpoint-*/trainer_state.json"), key=lambda path: (len(str(path)), path))
    states = [*saved, *folder.glob("trainer_state.json")]
    return read_file(states[-1], options) if states else None


def _read_json_lines(path: Path, options: ReadOptions) -> list[Log]:
    broken: list[int] = []

    def rows() -> Iterator[tuple[int, Row]]:
        with open_text(path) as file:
            for number, line in enumerate(file, 1):
                if (row := _parse(line)) is not None:
                    yield number, flatten(row)
                elif line.strip("\0 \t\n"):
                    broken.append(number)

    logs = collect(rows(), str(path), uncompressed(path).stem, options)
    for log in logs if broken else ():
        lines = counted(len(broken), "cut off or invalid line")
        log.note("cut_off", f"Left out {lines}, from line {broken[0]}.")
    return logs


def _parse(line: str) -> dict[str, Any] | None:
    try:
        row = json.loads(line.strip("\0\ufeff"))
    except (ValueError, RecursionError):
        tidy = _LAST_COMMAS.sub("}", line)
        return _parse(tidy) if tidy != line and tidy == _LAST_COMMAS.sub("}", tidy) else None
    return row if isinstance(row, dict) else None


def flatten(row: Mapping[str, Any]) -> Row:
    """{"train": {"loss": 3}} as {"train/loss": 3}."""
    flat = {}
    for name, value in row.items():
        if isinstance(value, dict):
            flat.update({f"{name}/{inner}": cell for inner, cell in flatten(value).items()})
        else:
            flat[name] = value
    return flat


def _read_json(path: Path, options: ReadOptions) -> list[Log]:
    check_size(path, MAX_JSON_BYTES, "one JSON document")
    with open_text(path) as file:
        try:
            content = json.load(file)  # not streamed: ijson rejects NaN
        except (ValueError, RecursionError) as error:
            raise LogError(
                f"{path} is not valid JSON: {error}. If it was cut off, copy or export it again."
            ) from None
    holder = content if isinstance(content, dict) else {}
    table = holder.get("log_history", holder.get("history", content))
    rows = ((None, row) for row in _rows(table, path))
    logs = collect(rows, str(path), uncompressed(path).stem, options)
    for log in logs:
        if "log_history" in holder:
            _describe_trainer_state(log, holder, path)
        elif "history" in holder:
            describe_wandb_run(log, holder.get("name"), holder.get("config"), holder.get("summary"))
            if isinstance(table, dict) and any(_has_columns(part) for part in table.values()):
                # The runs of Schaipp et al.: the LR is read after the scheduler's step, and the pieces
                # of a restarted run stand in any order.
                log.lr_offset, log.in_time_order = 0, False
    return logs


def _has_columns(table: Any) -> bool:
    return isinstance(table, dict) and any(isinstance(column, list) for column in table.values())


def _rows(table: Any, path: Path) -> Iterator[Row]:
    """The rows of a table in any layout that json.dump, pandas or TensorBoard gives it."""
    if isinstance(table, list):
        for row in table:
            if isinstance(row, dict):
                yield flatten(row)
            elif isinstance(row, list) and len(row) == 3:
                yield dict(zip(("Wall time", "step", "Value"), row, strict=True))
    elif not isinstance(table, dict):
        raise NotALogError(f"{path} holds no table. Give a list of rows, or a list of values per column.")
    elif isinstance(table.get("columns"), list) and isinstance(table.get("data"), list):
        names = [str(name) for name in table["columns"]]
        yield from (dict(zip(names, row, strict=False)) for row in table["data"] if isinstance(row, list))
    elif _has_columns(table):
        yield from _rows_of_columns({k: v for k, v in table.items() if isinstance(v, list) and v}, path)
    elif any(_has_columns(part) for part in table.values()):
        for part in filter(_has_columns, table.values()):
            yield from _rows(part, path)
    elif table and all(isinstance(part, dict) for part in table.values()):
        if all(key.isdigit() for key in table):
            yield from map(flatten, table.values())
        else:
            index = dict.fromkeys(key for column in table.values() for key in column)
            yield from ({name: column.get(key) for name, column in table.items()} for key in index)
    else:
        yield flatten(table)


def _rows_of_columns(columns: dict[str, list[Any]], path: Path) -> Iterator[Row]:
    if all(isinstance(column[0], dict) for column in columns.values()):  # such as {"rows": [...]}
        for name, rows in columns.items():
            for row in _rows(rows, path):
                named = len(columns) > 1 and "loss" in row  # {"train": [...], "val": [...]}
                yield {f"{name}/loss" if named and key == "loss" else key: row[key] for key in row}
        return
    lengths = {name: len(column) for name, column in columns.items() if ReadOptions().wants(name)}
    length = max(lengths.values(), default=0)
    if short := next((name for name in lengths if lengths[name] < length), None):
        raise LogError(
            f"{path} has {lengths[short]} values of {short!r} in a table of {length} rows, so it is not "
            "clear which step each belongs to. Write null where a step has no value."
        )
    complete = {name: column for name, column in columns.items() if len(column) == length}
    yield from (dict(zip(complete, cells, strict=True)) for cells in zip(*complete.values(), strict=True))


def _describe_trainer_state(log: Log, state: dict[str, Any], path: Path) -> None:
    folder = path.resolve().parent
    if log.name == "trainer_state":
        log.name = folder.parent.name if folder.name.startswith("checkpoint-") else folder.name
    log.planned_steps = _count(state, "max_steps")
    # Older Trainers log the LR of the next update. The state has no version, but gained a field about then.
    log.lr_offset = None if "best_global_step" in state else 0
    last = state["log_history"][-1] if log.last_row and isinstance(state["log_history"], list) else {}
    if speed := _positive(last, "train_steps_per_second"):
        log.add_facts(seconds_per_step=1 / speed)


def describe_wandb_run(log: Log, name: Any, config: Any, summary: Any) -> None:
    """Take from a run's config and summary what its history does not say."""
    config = config if isinstance(config, Mapping) else {}
    summary = summary if isinstance(summary, Mapping) else {}
    if isinstance(name, str) and name:
        log.run = name
    flat = flatten(dict(config))
    log.planned_steps = next(filter(None, (_count(flat, key) for key in _LENGTHS)), None)
    for key in flat:
        name = setting_named(key) or ""
        value = 0 if "warmup" in name and flat[key] == 0 else _positive(flat, key)
        if value is not None and flat[key] is not True and ("warmup" in name or name in ("floor", "final")):
            log.stated.append((0, name, value))
    setup = {key: str(config[key]) for key in _SETUP if key in config}
    for key in ("opt", "optim", "optimizer"):
        if isinstance(config.get(key), str) and config[key].replace("-", "_").isidentifier():
            setup["optimizer"] = config[key]
    if "lrplan_version" in config:
        shares = {key[4:]: _positive(config, key) or 0 for key in config if key.startswith("mix/")}
        setup |= {key: str(config.get(key)) for key in ("batch_size", "seq_len")} | setup_of(config)
        setup["mix"] = describe_value(shares) or str(config.get("dataset"))
    log.add_facts(
        parameters=_count(summary, "parameters"),
        seconds_per_step=_positive(summary, STEP_SECONDS),
        weight_decay=0.0 if config.get("weight_decay") == 0 else _positive(config, "weight_decay"),
        setup=setup,
        config=flat,
    )
    log.last_step = _count(summary, "iter")
    factors = [_count(config, key) for key in ("batch_size", "acc_steps", "world_size", "sequence_length")]
    if None not in factors:
        log.add_facts(tokens_per_step=float(np.prod(np.array(factors, dtype=float))))
    branch = re.search(r"([^/]+)/ckpts/(\d+)/?$", str(config.get("resume_from")))
    if branch and int(branch[2]):
        log.parent, log.peak_lr = Origin(branch[1], int(branch[2])), _positive(config, "lr")


def _positive(mapping: Mapping[str, Any], key: str) -> float | None:
    """YAML reads 3e-5 as text, so a config may hold a number in quotes."""
    try:
        value = float(mapping[key])
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
    return value if 0 < value < 2**63 else None


def _count(mapping: Mapping[str, Any], key: str) -> int | None:
    value = _positive(mapping, key)
    return int(value) if value and value.is_integer() else None

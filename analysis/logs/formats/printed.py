"""A job's printed output: the lines that name a step, a loss or a learning rate, among all the others."""

import re
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from lrplan.analysis.logs.columns import STEP_SECONDS, ColumnSelection, is_validation
from lrplan.analysis.logs.formats.text import CUT_OFF, is_cut, open_text
from lrplan.analysis.logs.log import Log, NotALogError

_NUMBER = r"([-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan\b|inf(?:inity)?\b))"
_IS = r"""['"]?\s*[:=]?\s*['"\[]?(?:tensor\()?"""  # what stands between a name and its value
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_STEP = re.compile(
    rf"(?:^s(?=:)|(?<![\w-])(?:\w+/)?(?:global[_ ]?)?(step|iteration|iter)){_IS}(\d+(?:,\d{{3}}\b)*)"
)
_OF_STEPS = re.compile(_STEP.pattern + r"\s*(?:/|of )\s*(\d{1,9}(?:,\d{3}\b)*)\b(?![.\w])")
_LOSS = re.compile(
    rf"(?<![\w/-])((?:[a-z_]\w* |[\w/-]*[_/])?(?:loss(?: value|[_/]\w+)?|trl|tel)){_IS}{_NUMBER}"
)
_LR = re.compile(rf"(?<!max )(?<!min )(?<!peak )(?<!base )\b(?:lr|learning[ _-]rate){_IS}{_NUMBER}")
_DURATION = re.compile(r"(?:\btime|\bdt|[|(])[:= ]*([\d.]+) ?ms\b|per iteration \(ms\): ([\d.]+)")
_CLOCK = re.compile(r"\d{4}-\d\d-\d\d[ t]\d\d:\d\d:\d\d(?:[.,]\d+)?")
_BARE = re.compile(rf"(\d+) (train|val) {_NUMBER}\s*")  # the log.txt of build-nanogpt
_VALIDATION = re.compile(r"\b(?:val|valid|validat\w+|eval)\b")
_QUALIFIERS = {"train", "training", "val", "valid", "validation", "eval", "test", "lm", "z", "aux", "best"}
_QUALIFIERS |= {"min", "max", "final", "router"}
_SHORT_NAMES = {"trl": "train loss", "tel": "val loss"}  # of llm.c's main.log


def read_file(path: Path, choice: ColumnSelection) -> list[Log]:
    log = Log(str(path), path.stem, choice)
    step, last_line = None, ""
    from_zero, resumed = False, _begins_late(path, choice)
    waiting: list[tuple[dict[str, float], int]] = []  # validation losses that name no step
    for number, line, row in _rows(path, log):
        if "step" in row:
            # A resumed job measures its checkpoint first, and that loss is not of the step printed above it.
            if not (resumed if step is None else row["step"] < step):
                for held in waiting:
                    log.add(*held)
            waiting.clear()
            step = row["step"]
            last_line = line if "lr" in row or not log.columns.get("lr") else last_line
            from_zero |= step == 0 and any("loss" in name and not is_validation(name) for name in row)
            if "consumed samples" in line:  # Megatron prints the learning rate after its scheduler's step
                log.lr_offset = 0
            log.add(row, number)
        elif all(is_validation(name) for name in row if "loss" in name) and "lr" not in row:
            # A validation loss on a line of its own belongs after the last update that was printed.
            waiting.append((row | {"step": 0 if step is None else step + from_zero}, number))
    for held in waiting:
        log.add(*held)
    if step is None:
        raise NotALogError(
            f"{path} has no table with a header, and no line that names a step and a loss, such as "
            "'step 100 | loss 3.21 | lr 6e-4'. For a run of transformers, give its trainer_state.json."
        )
    for _, done, planned in _OF_STEPS.findall(last_line):  # as in "step 9750/10000"
        if int(done.replace(",", "")) == _parse(last_line)["step"]:
            log.planned_steps = int(planned.replace(",", ""))
    return [log]


def _begins_late(path: Path, choice: ColumnSelection) -> bool:
    """Whether the first step is further from 0 than from the second."""
    steps = (row["step"] for _, _, row in _rows(path, Log("", "", choice)) if "step" in row)
    first = next(steps, 0)
    return first > next((step for step in steps if step > first), 2 * first) - first + 1


def _rows(path: Path, log: Log) -> Iterator[tuple[int, str, dict[str, float]]]:
    recent: dict[tuple[str, ...], deque[str]] = defaultdict(lambda: deque(maxlen=50))  # of each kind of line
    with open_text(path) as file:
        for number, raw in enumerate(file, 1):
            line = _COLOUR.sub("", raw[:4000]).casefold().strip("\0")
            row = _parse(line)
            if not row:
                continue
            above = recent[tuple(row)]
            if not raw.endswith("\n") and (not above or is_cut(_ending(line), list(map(_ending, above)))):
                log.notes.append(CUT_OFF)
                return
            above.append(line)
            yield number, line, row


def _ending(line: str) -> str:
    """The number at the very end of a line, if there is one."""
    found = re.search(r"\d[\d.e+-]*$", line.rstrip()[-40:])
    return found[0] if found else ""


def _parse(line: str) -> dict[str, float]:
    if bare := _BARE.fullmatch(line):
        return {"step": int(bare[1]), f"{bare[2]} loss": float(bare[3])}
    row: dict[str, float] = {}
    if ("loss" in line or line.startswith("s:")) and "on test set" not in line:
        losses = _LOSS.findall(line)
        for name, value in losses:
            if float(value) != -1:  # torchtitan's mark for a pipeline stage that has no loss
                row.setdefault(_loss_name(name, line, alone=len(losses) == 1), float(value))
    if lr := _LR.search(line):
        row["lr"] = float(lr[1])
    if not row:
        return row
    # A trainer that prints both counts its micro-batches in `iter`.
    if steps := sorted(_STEP.findall(line), key=lambda found: found[0] != "step"):
        row["step"] = float(steps[0][1].replace(",", ""))
    with suppress(ValueError):  # the time is optional, so an invalid one is skipped
        if duration := _DURATION.search(line):
            row[STEP_SECONDS] = float(duration[1] or duration[2]) / 1000
        elif clock := _CLOCK.search(line):
            row["wall time"] = (datetime.fromisoformat(clock[0]) - datetime(1970, 1, 1)).total_seconds()
    return row


def _loss_name(name: str, line: str, alone: bool) -> str:
    before, space, rest = name.removesuffix(" value").rpartition(" ")
    name = _SHORT_NAMES.get(rest) or (
        before + space + rest if before in _QUALIFIERS or "_" in before else rest
    )
    if alone and name in ("loss", "lm loss") and _VALIDATION.search(line.partition("|")[0]):
        return f"validation {name}"
    return name

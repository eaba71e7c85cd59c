"""Where a printed line has its step, losses and learning rate, judged by the words before each number."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from lrplan.analysis.logs import columns
from lrplan.analysis.logs.columns import STEP_SECONDS, ColumnSelection, words
from lrplan.analysis.logs.numbers import read_number
from lrplan.analysis.logs.stated import setting_named

STEP, BAR, BAR_TOTAL, EPOCHS = "step", "bar", "bar total", "epochs"

_INTEGER = r"\d+(?:,\d{3}\b)*"
_NUMBER = re.compile(
    rf"""(?:(?<![\w.])(?<!\w-)(?<!group\ )|(?<=step)|(?<=iter))
    (?P<number>[-+]?(?:(?:(?<=[:= ])\d+,(?:\d\d?|\d{{4,}})(?=[e\s|;]|$)|{_INTEGER}(?:\.\d+)?|\.\d+)
        (?:\.(?=e))?(?:e[-+]?\d+)?|(?:nan|inf(?:inity)?)(?!\w|\ iter)))
    (?:\s*(?:/|of\ )\s*(?P<total>(?:\d(?:\.\d+)?e\+?\d+|{_INTEGER})(?![.\w])|\?+))?
    (?:\ ?(?P<unit>ms|[kmb]|s(?:ec|econds)?)\b(?![:=]))?""",
    re.VERBOSE | re.ASCII,
)
# What stands between a name and its value, backwards, so that one match at the start finds it.
_IS = re.compile(
    r"""\s*(?:\(rosnet|\(\d\dtaolf\.pn)?(?:['"]\[|['"\[(])?\s*(?:=\s(?:tni|taolf)\s?)?[:=|]?[\s.]*['"]?"""
)
_LABEL = re.compile(r"[^|,;{}\[\]\t:='\"]*")  # backwards too
_WORTH_PARSING = re.compile(r"[a-z].*(?:\d|nan|inf)|\d.*[a-z[]")
_CLOCK = re.compile(r"\d{4}-\d\d-\d\d[ t]\d\d:\d\d:\d\d(?:[.,]\d+)?", re.ASCII)
_BAR = re.compile(r" \[\d+:\d\d")
_PROGRESS = re.compile(r"\s*(?:[\])|━]|batches|\[=|- |,? ?loss)")  # what follows a count, as in "(10/2000)"
_KEY = re.compile(r"""\b(?:key|name|tag|metric)['"]?[:=] ?['"]?([\w/. -]+?)['",]""")  # it names a "value"
_VALIDATION = re.compile(
    r"\b(?:val|valid|validat\w+|eval|evaluati\w+)\b"
    r"(?![ /](?:acc\w*|ppl|perplexity|time|bpb|in|every)\b|[ :=]*(?:\d+\.|n/a))"
)
_NUMBERED_SET = re.compile(r"valid\w*-\d+")
_TEST_SET = re.compile(r"on \W?test\W? s")
_SOURCE = re.compile(r"""^\s*(?:def|assert|return) |\(f['"]""")  # some trainers print their code first
_OPENS_WITH_STEP = re.compile(r"\d+ (?:\| loss|train|val) ", re.ASCII)  # as in llama2.c and build-nanogpt
_NESTED = re.compile(r"""['"]\{ ?:['"](\w+)""")  # backwards, the "val" of {"val": {"loss": 3}}
_OTHER_METRIC = re.compile(r"\b(?:acc\w*|ppl|perplexity|time|error|score)\b")
_SCALES = {"k": 1e3, "m": 1e6, "b": 1e9}
_EPOCH = datetime(1970, 1, 1)

_SPLITS = {"train", "val", "valid", "validation"}
_QUALIFIERS = columns.QUALIFIERS | {"learning", "rate", "lr", "grad", "gradient", "cross", "entropy"}
_QUALIFIERS |= {"batch", "consumed", "trained", "tokens", "acc", "accuracy"}
_NOT_A_COUNTER = {"per", "micro", "accumulation", "warmup", "max", "total", "skipped", "nan", "of", "best"}
_NOT_PROGRESS = _NOT_A_COUNTER | {"epoch", "epochs", "ep", "rank", "gpu", "shard", "samples", "tokens"}
_ALIASES = {"trl": "train loss", "tel": "val loss", "s": STEP, "it": "iter", "norm": "grad norm"}
_DURATIONS = re.compile(r"(?:^|(?<!val)(?<!eval)(?<!data) )(?:time|dt|(?:step|iter)_(?:time|avg))$|^$")
_STEP_DURATIONS = re.compile(r"(?:\bdt|(?:step|iter)[ _]time|per (?:iteration|step))$")


class Field(NamedTuple):
    name: str
    where: slice
    convert: Callable[[str], float]


@dataclass
class LineLayout:
    """What holds for every line that differs from one line only in its digits."""

    fields: list[Field] = field(default_factory=list)
    settings: list[Field] = field(default_factory=list)  # what the line states about the run
    fixed: list[tuple[slice, str]] = field(default_factory=list)  # digits that are part of a name
    names: tuple[str, ...] = ()
    unused: list[str] = field(default_factory=list)
    losses: tuple[str, ...] = ()
    measures: bool = False  # whether it has a loss or a learning rate
    validates: bool = False  # whether it speaks of validation, and of no training loss
    wording: str = ""  # the words up to its first loss


class _Number(NamedTuple):
    found: re.Match[str]
    label: list[str]  # the words before it
    start: int  # of the label
    unit: str
    decimal: str  # the mark that the line uses

    def field(self, name: str, group: str = "number", is_count: bool = False, scale: float = 1.0) -> Field:
        where, decimal = slice(*self.found.span(group)), self.decimal if is_count else ".,"
        scale *= _SCALES.get(self.unit, 1.0) if is_count else 1.0
        if scale == 1 and "," not in self.found[group] and decimal != ",":
            return Field(name, where, float)
        return Field(
            name, where, lambda text: round(read_number(text, decimal) * scale, 6 if is_count else 30)
        )


def layout_of(line: str, choice: ColumnSelection) -> LineLayout:
    """`line` is in lower case.

    >>> layout_of("iter 40 step 20 | loss train: 4.2, val: n/a | max lr 1 | lr 3e-4", ColumnSelection()).names
    ('loss train', 'lr', 'step', 'iter')
    """
    layout = LineLayout()
    if not _WORTH_PARSING.search(line[:200]) or _TEST_SET.search(line) or _SOURCE.search(line):
        return layout
    numbers = _numbers(line)
    names = [_name(number, choice) for number in numbers]
    layout.fields = _measures(line, numbers, names, choice, layout)
    layout.measures = bool(layout.fields)
    counters = _counters(line, numbers, names, choice, layout)
    if not (layout.losses and counters):
        layout.settings = _settings(line, numbers)
    others = _others(line, numbers, names)
    layout.fields = list({each.name: each for each in [*layout.fields, *counters, *others]}.values())
    layout.names = tuple(each.name for each in layout.fields)
    layout.unused = [name for name in names if name and name not in layout.names] * bool(counters)
    if not layout.losses:
        layout.validates = not layout.measures and bool(_VALIDATION.search(line))
    layout.fixed += [(slice(*found.span()), found[0]) for found in _NUMBERED_SET.finditer(line)]
    return layout


def _numbers(line: str) -> list[_Number]:
    numbers, end = [], 0
    decimal = "," if re.search(r"loss[:= ]+\d+,\d", line) else "."
    for found in _NUMBER.finditer(line):
        backwards = line[max(end, found.start() - 120) : found.start()][::-1]
        gap = _IS.match(backwards)
        label = _LABEL.match(backwards, gap.end() if gap else 0)
        assert gap and label
        text, unit = label[0][::-1].rpartition(" - ")[2], found["unit"] or ""
        unit = "s" if unit.startswith("s") else unit
        if outer := _NESTED.match(backwards, label.end()):
            text = f"{outer[1][::-1]} {text}"
        if text.endswith(("(ms)", "(s)")):
            text, _, unit = text[:-1].rpartition("(")
        if "|" in gap[0] and not line.startswith("|"):  # only a boxed table has a bar after the name
            text = ""
        if text.strip() == "value" and (key := _KEY.search(line)):
            text = key[1]
        numbers.append(_Number(found, text.split(), found.start() - label.end(), unit, decimal))
        end = found.end()
    return numbers


def _name(number: _Number, choice: ColumnSelection) -> str:
    """The last word of the label, with those before it that qualify it."""
    label = number.label
    for wanted in filter(None, (choice.loss, choice.lr, choice.step)):
        for start in range(max(len(label) - 5, 0), len(label)):
            name = " ".join(label[start:])
            if columns.matches(wanted, name) and not (start and _qualifies(label[start - 1], label[start])):
                return name
    label = label[:-1] if label[-1:] == ["value"] else label
    start = max(len(label) - (3 if label[-2:-1] == ["(group"] else 1), 0)
    while start and _qualifies(label[start - 1], label[start]):
        start -= 1
    name = " ".join(label[start:]).lstrip("(-")
    if name in ("s", "it", "norm") and len(label) > 1:
        return name
    return _ALIASES.get(name, name)


def _qualifies(word: str, following: str) -> bool:
    if columns.step_rank(following) is not None:
        return word in ("global", "optimizer")
    is_compound = following == "loss" and ("_" in word or "/" in word.strip("/")) and word[0].isalpha()
    parts = words(word.rpartition("/")[2])
    return (is_compound and not word.endswith("/s")) or (bool(parts) and _QUALIFIERS.issuperset(parts))


def _measures(
    line: str, numbers: list[_Number], names: list[str], choice: ColumnSelection, layout: LineLayout
) -> list[Field]:
    """The losses and learning rates. It fills in what `layout` says about them."""
    losses: list[tuple[_Number, str]] = []
    lrs: dict[str, Field] = {}
    lr_end = -1  # of the last learning rate
    for number, name in zip(numbers, names, strict=True):
        named = [bool(wanted and columns.matches(wanted, name)) for wanted in (choice.loss, choice.lr)]
        if number.unit in ("ms", "s"):
            continue
        if named[0] or columns.loss_rank(name) is not None or _is_bare_loss(line, number, name):
            losses.append((number, name))
        elif named[1] or columns.lr_rank(name) is not None or _continues_list(line, lr_end, number):
            name = name if named[1] or columns.lr_rank(name) not in (1, None) else "lr"
            if name in lrs:  # another optimiser's or group's
                longer = " ".join(number.label[-2:])
                is_new = len(number.label) > 1 and longer not in lrs and columns.lr_rank(longer) == 2
                name = longer if is_new else f"{name} {len(lrs) + 1}"
            lrs[name], lr_end = number.field(name), number.found.end()
        else:
            continue
        if re.search(r"\d", name):
            where = slice(number.start, number.found.start())
            layout.fixed.append((where, line[where]))
    counts = Counter(name for _, name in losses)
    trained = sum(not columns.is_validation(name) for _, name in losses)
    fields: dict[str, Field] = {}
    for number, name in losses:
        context = line[: max(number.found.start(), len(line.partition("|")[0]))]
        if counts[name] > 1 or (name == "loss" and trained > 1):  # the word before it tells them apart
            name = " ".join(number.label[-len(name.split()) - 1 :])
        elif _is_plain(name) and all(map(_is_plain, counts)) and _VALIDATION.search(context):
            name = f"validation {name}"
        fields.setdefault(name, number.field(name))
    if losses:
        before = _CLOCK.sub("", line[: losses[0][0].found.start()])
        layout.wording = " ".join(re.findall(r"valid\w*-\d+|[^\W\d]{2,}", before))
        layout.losses = tuple(fields)
        layout.validates = all(map(columns.is_validation, fields))
    return [*fields.values(), *lrs.values()]


def _continues_list(line: str, end: int, number: _Number) -> bool:
    """Whether it follows the number that ends at `end` inside brackets, as in "lr [0.02, 0.0003]"."""
    is_next = end >= 0 and line[end : number.found.start()].strip("'\" ") == ","
    return is_next and line.startswith(("]", ",", "'", '"'), number.found.end()) and "[" in line[:end]


def _is_plain(name: str) -> bool:
    return not columns.is_validation(name) and "train" not in name


def _is_bare_loss(line: str, number: _Number, name: str) -> bool:
    """As in "train 3.20 val 3.25", unless the line is about another metric."""
    is_decimal = "." in number.found["number"] or number.found["number"].isalpha()
    is_percent = line.startswith("%", number.found.end())
    if name not in _SPLITS or not is_decimal or number.unit or is_percent:
        return False
    return not _OTHER_METRIC.search(line[: number.found.start()].rpartition("|")[2])


def _counters(
    line: str, numbers: list[_Number], names: list[str], choice: ColumnSelection, layout: LineLayout
) -> list[Field]:
    """The best count of updates as "step", with its total. Other counters keep their names."""
    found: list[tuple[float, str, _Number]] = []
    has_loss = bool(layout.losses)
    for number, name in zip(numbers, names, strict=True):
        rank: float | None = columns.step_rank(re.sub(r"^(?:valid|val|eval)[_/]", "", name))
        if choice.step and columns.matches(choice.step, name):
            found.append((-1, name, number))
        elif rank is not None and _counts_updates(number, name, has_loss):
            found.append((rank + 2 * (name in ("steps", "iters", "iterations")), name, number))
    if not found and has_loss and _OPENS_WITH_STEP.match(line) and not numbers[0].label:
        found.append((0, STEP, numbers[0]))
    trains = has_loss and not layout.validates and not found
    shown = [number for number in numbers if number.found["total"] and _shows_progress(line, number, trains)]
    bars = [shown[-1].field(BAR, is_count=True), *_total(shown[-1], BAR_TOTAL)] if shown else []
    if not found:
        return bars
    (rank, name, best), *rest = sorted(found, key=lambda each: each[0])
    others = [number.field(other, is_count=True) for _, other, number in rest if other not in (STEP, name)]
    if choice.step:
        others = [best.field(choice.step, is_count=True)] * (rank < 0)
    elif name in ("iter", "iteration"):  # so that it can be converted, if other lines show both counters
        others.append(best.field(name, is_count=True))
    return [best.field(STEP, is_count=True), *_total(best, columns.PLANNED_STEPS), *others, *bars[:1]]


def _shows_progress(line: str, number: _Number, trains: bool) -> bool:
    """Whether "10/2000" is the count of a progress bar, or a bare count of batches beside a training loss."""
    if _BAR.match(line, number.found.end()):
        return True
    is_count = number.found["number"].isdigit() and _NOT_PROGRESS.isdisjoint(
        words(" ".join(number.label[-2:]))
    )
    return trains and is_count and bool(_PROGRESS.match(line, number.found.end()))


def _counts_updates(number: _Number, name: str, has_loss: bool) -> bool:
    before = number.label[-len(name.split()) - 1 :][:-1]
    is_integer = re.fullmatch(r"[\d,]+|[\d.]+e\+?\d+", number.found["number"]) or number.unit in _SCALES
    is_integer = is_integer or (has_loss and (name == STEP or "_" in name))  # as in "global_step 100.0"
    is_setting = name.endswith("s") and name != "num_updates" and not has_loss
    is_duration = number.unit in ("ms", "s")
    return bool(is_integer) and not is_setting and not is_duration and _NOT_A_COUNTER.isdisjoint(before)


def _total(number: _Number, name: str) -> list[Field]:
    return [number.field(name, "total", is_count=True)] if (number.found["total"] or "?")[0] != "?" else []


def _others(line: str, numbers: list[_Number], names: list[str]) -> list[Field]:
    """The fields that a curve can do without."""
    fields: dict[str, Field] = {}
    for number, name in zip(numbers, names, strict=True):
        label = " ".join(number.label).strip("()")
        if number.unit == "ms" and (_DURATIONS.search(label) or _STEP_DURATIONS.search(label)):
            fields.setdefault(STEP_SECONDS, number.field(STEP_SECONDS, scale=1e-3))
        elif number.unit == "s" and _STEP_DURATIONS.search(label):
            fields.setdefault(STEP_SECONDS, number.field(STEP_SECONDS))
        elif columns.is_gradient_norm(name) or name == "epoch":
            fields.setdefault(name, number.field(name))
            fields |= {total.name: total for total in _total(number, EPOCHS) if name == "epoch"}
        elif columns.is_count(name) and (columns.is_batch_size(name) or not number.unit):
            fields.setdefault(name, number.field(name, is_count=True))
    if STEP_SECONDS not in fields and (clock := _CLOCK.search(line)):
        fields["wall time"] = Field("wall time", slice(*clock.span()), _seconds)
    return list(fields.values())


def _seconds(clock: str) -> float:
    try:
        return (datetime.fromisoformat(clock) - _EPOCH).total_seconds()
    except ValueError:
        return float("nan")


def _settings(line: str, numbers: list[_Number]) -> list[Field]:
    if line.lstrip().startswith("#"):
        return []
    fields = []
    for number in numbers:
        after = line[number.found.end() : number.found.end() + 40]
        setting = setting_named(" ".join(number.label), after)
        if setting and not re.match(r"\s*[*/+]", after):
            fields.append(number.field(setting.name, is_count=setting.is_count, scale=setting.scale))
    return fields

"""Where a printed line has its step, losses and learning rate, judged by the words before each number."""

import re
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import NamedTuple

from lrplan.analysis.logs import columns
from lrplan.analysis.logs.columns import STEP_SECONDS, ReadOptions, words
from lrplan.analysis.logs.numbers import read_number
from lrplan.analysis.logs.stated import FRACTIONS, setting_named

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
_BAR = re.compile(r" \[\d+:\d\d")  # what follows the count of tqdm
_PROGRESS = re.compile(r"\s*(?:[\])|━]|batches|\[=|- |,? ?loss)")  # what follows a count, as in "(10/2000)"
_KEY = re.compile(r"""\b(?:key|name|tag|metric)['"]?[:=] ?['"]?([\w/. -]+?)['",]""")  # it names a "value"
_VALIDATION = re.compile(
    r"\b(?:val|valid|validat\w+|eval|evaluati\w+)\b"
    r"(?![ /](?:acc\w*|ppl|perplexity|time|bpb|in|every)\b|[ :=]*(?:\d+\.|n/a))"
)
_WORD = re.compile(r"valid\w*-\d+|[^\W\d]{2,}")  # the number of a validation set is part of its name
_NO_ROW = re.compile(r"""on \W?test\W? s|^\s*(?:def|assert|return) |\(f['"]""")  # a test set, or source code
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


class _Number(NamedTuple):
    found: re.Match[str]
    label: list[str]  # the words before it
    name: str
    start: int  # of the label
    unit: str

    @property
    def after(self) -> str:
        return self.found.string[self.found.end() :][:40]

    def field(self, name: str, scale: float = 1.0) -> Field:
        where = slice(*self.found.span("number"))
        plain = scale == 1 and "," not in self.found["number"]
        return Field(name, where, float if plain else lambda text: read_number(text) * scale)


class LineLayout:
    """What holds for every line that differs from one line, which is in lower case, only in its digits.

    >>> line = "iter 40 step 20 | loss train: 4.2, val: n/a | max lr 1 | lr 3e-4"
    >>> list(LineLayout(line, ReadOptions()).fields)
    ['loss train', 'lr', 'step', 'iter']
    """

    def __init__(self, line: str, options: ReadOptions) -> None:
        self._line, self._options = line, options
        self._mark = "," if re.search(r"loss[:= ]+\d+,\d", line) else "."
        is_row = _WORTH_PARSING.search(line[:200]) and not _NO_ROW.search(line)
        self._numbers = list(_numbers(line, options)) if is_row else []
        measured = [number for number in self._numbers if number.unit not in ("ms", "s")]
        losses = [number for number in measured if options.is_loss(number.name) or _is_bare_loss(number)]
        self.losses = self._losses(losses)
        lrs = self._lrs([number for number in measured if number not in losses])
        self.measures, self.is_bar = bool(losses or lrs), bool(_BAR.search(line))
        # Whether it speaks of validation, and of no training loss.
        self.validates = all(map(columns.is_validation, self.losses))
        if not losses:
            self.validates = bool(is_row and not lrs and _VALIDATION.search(line))
        counters = self._counters()
        self.fields = self.losses | lrs | {each.name: each for each in counters}
        for each in self._others():
            self.fields.setdefault(each.name, each)
        self.settings = [] if losses and counters else list(self._settings())  # what it states about the run
        self.unused = {number.name for number in self._numbers if losses and counters} - {"", *self.fields}
        before = line[: losses[0].found.start()] if losses else ""
        self.wording = " ".join(_WORD.findall(_CLOCK.sub("", before)))  # the words up to its first loss
        named = [n for n in measured if re.search(r"\d", n.name) and options.wants(n.name)]
        spans = [slice(n.start, n.found.start()) for n in named] + [
            slice(*w.span()) for w in _WORD.finditer(before)
        ]
        self.fixed = [(at, line[at]) for at in spans if re.search(r"\d", line[at])]  # digits within a name

    def _count(self, number: _Number, name: str, group: str = "number") -> Field:
        where, scale = slice(*number.found.span(group)), _SCALES.get(number.unit, 1.0)
        plain = scale == 1 and number.found[group].isdigit()
        return Field(name, where, float if plain else lambda s: round(read_number(s, self._mark) * scale, 6))

    def _total(self, number: _Number, name: str) -> list[Field]:
        return [self._count(number, name, "total")] if (number.found["total"] or "?")[0] != "?" else []

    def _losses(self, losses: list[_Number]) -> dict[str, Field]:
        names, found = [number.name for number in losses], dict[str, Field]()
        trained = [name for name in names if not columns.is_validation(name)]
        plain = trained == names and not any("train" in name for name in names)
        for number, name in zip(losses, names, strict=True):
            context = self._line[: max(number.found.start(), len(self._line.partition("|")[0]))]
            if names.count(name) > 1 or (name == "loss" and len(trained) > 1):  # the word before it tells
                name = " ".join(number.label[-len(name.split()) - 1 :])
            elif plain and _VALIDATION.search(context):
                name = f"validation {name}"
            # A bare "val 3.2" ranks below a loss that is printed under its full name.
            name = name if self._options.is_loss(name) else f"bare {name} loss"
            found.setdefault(name, number.field(name))
        return found

    def _lrs(self, numbers: list[_Number]) -> dict[str, Field]:
        lrs: dict[str, Field] = {}
        for number in numbers:
            name, rank = number.name, columns.lr_rank(number.name)
            named = bool(self._options.lr and columns.matches(self._options.lr, name))
            if named or rank is not None:
                name = name if named or rank != 1 else "lr"
                name = f"{name} {len(lrs) + 1}" if name in lrs else name  # another optimiser's or group's
                lrs[name] = number.field(name)
        return lrs

    def _counters(self) -> list[Field]:
        """The best count of updates as "step", with its total. Other counters keep their names."""
        found: list[tuple[int, _Number]] = []
        wanted, has_loss = self._options.step, bool(self.losses)
        for number in self._numbers:
            rank = columns.step_rank(re.sub(r"^(?:valid|val|eval)[_/]", "", number.name))
            if wanted and columns.matches(wanted, number.name):
                found.append((-1, number))
            elif rank is not None and _counts_updates(number, has_loss):
                found.append((rank + 2 * (number.name in ("steps", "iters", "iterations")), number))
        if not found and has_loss and _OPENS_WITH_STEP.match(self._line) and not self._numbers[0].label:
            found.append((0, self._numbers[0]))
        trains = has_loss and not self.validates and not found
        with_total = (n for n in self._numbers if n.found["total"])
        shown = [n for n in with_total if _BAR.match(n.after) or (trains and _is_batch(n))]
        bars = [self._count(shown[-1], BAR), *self._total(shown[-1], BAR_TOTAL)] if shown else []
        if not found:
            return bars
        (rank, best), *rest = sorted(found, key=lambda each: each[0])
        others = [self._count(n, n.name) for _, n in rest if n.name not in (STEP, best.name)]
        if wanted:
            others = [self._count(best, wanted)] * (rank < 0)
        elif best.name in ("iter", "iteration"):  # so that it can be converted, if other lines show both
            others.append(self._count(best, best.name))
        return [self._count(best, STEP), *self._total(best, columns.PLANNED_STEPS), *others, *bars[:1]]

    def _others(self) -> Iterator[Field]:
        """The fields that a curve can do without."""
        timed = False
        for number in self._numbers:
            name, unit, label = number.name, number.unit, " ".join(number.label).strip("()")
            role = columns.role_of(name)
            if (unit in ("ms", "s") and _STEP_DURATIONS.search(label)) or (
                unit == "ms" and _DURATIONS.search(label)
            ):
                timed = True
                yield number.field(STEP_SECONDS, scale=1e-3 if unit == "ms" else 1)
            elif role == "grad norm":
                yield number.field(name)
            elif name == "epoch":
                yield from (number.field(name), *self._total(number, EPOCHS))
            elif role == "batch size" or (role in columns.COUNTS and not unit):
                yield self._count(number, name)
        if self._numbers and not timed and (clock := _CLOCK.search(self._line)):
            yield Field("wall time", slice(*clock.span()), _seconds)

    def _settings(self) -> Iterator[Field]:
        for number in self._numbers if not self._line.lstrip().startswith("#") else ():
            setting = setting_named(" ".join(number.label), number.after)
            if setting and not re.match(r"\s*[*/+]", number.after):
                yield number.field(setting) if setting in FRACTIONS else self._count(number, setting)


def _numbers(line: str, options: ReadOptions) -> Iterator[_Number]:
    end = 0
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
        yield _Number(found, text.split(), _name(text.split(), options), found.start() - label.end(), unit)
        end = found.end()


def _name(label: list[str], options: ReadOptions) -> str:
    """The last word of the label, with those before it that qualify it."""
    for wanted in filter(None, (options.loss, options.lr, options.step)):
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


def _is_bare_loss(number: _Number) -> bool:
    """As in "train 3.20 val 3.25", unless the line is about another metric."""
    is_decimal = "." in number.found["number"] or number.found["number"].isalpha()
    if number.name not in _SPLITS or not is_decimal or number.unit or number.after.startswith("%"):
        return False
    return not _OTHER_METRIC.search(number.found.string[: number.found.start()].rpartition("|")[2])


def _is_batch(number: _Number) -> bool:
    """Whether a "10/2000" with no name counts batches."""
    said = words(" ".join(number.label[-2:]))
    return (
        bool(_PROGRESS.match(number.after)) and "." not in number.found[0] and _NOT_PROGRESS.isdisjoint(said)
    )


def _counts_updates(number: _Number, has_loss: bool) -> bool:
    name, before = number.name, number.label[-len(number.name.split()) - 1 :][:-1]
    is_integer = re.fullmatch(r"[\d,]+|[\d.]+e\+?\d+", number.found["number"]) or number.unit in _SCALES
    is_integer = is_integer or (has_loss and (name == STEP or "_" in name))  # as in "global_step 100.0"
    is_setting = name.endswith("s") and name != "num_updates" and not has_loss
    is_duration = number.unit in ("ms", "s")
    return bool(is_integer) and not is_setting and not is_duration and _NOT_A_COUNTER.isdisjoint(before)


def _seconds(clock: str) -> float:
    try:
        return (datetime.fromisoformat(clock) - _EPOCH).total_seconds()
    except ValueError:
        return float("nan")

"""A job's printed output: the lines that name a step, a loss or a learning rate, among all the others."""

import re
import unicodedata
from array import array
from collections import deque
from collections.abc import Iterator
from math import nan
from pathlib import Path

import numpy as np

from lrplan.analysis.logs.columns import PLANNED_STEPS, STEP_SECONDS, ReadOptions, is_validation
from lrplan.analysis.logs.formats.printed.fields import BAR, BAR_TOTAL, EPOCHS, STEP, LineLayout
from lrplan.analysis.logs.formats.printed.placing import place_rows
from lrplan.analysis.logs.formats.text import CUT_OFF, is_cut, open_text, uncompressed
from lrplan.analysis.logs.log import WORDING, Column, Log, NotALogError

MAX_LINE = 20_000  # characters of a line that are looked at
_MAX_LAYOUTS = 20_000
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_THOUSANDS = re.compile(r"(?<=\d)[\u00a0\u202f](?=\d{3}(?![\d.]))")
_ZEROS = bytes.maketrans(b"123456789", b"000000000")

Values = dict[str, float]


def read_file(path: Path, options: ReadOptions) -> list[Log]:
    log = Log(str(path), uncompressed(path).stem, options)
    _LineReader(log).read(_lines(path, log))
    if not log.last_row:
        raise NotALogError(
            f"{path} has no table with a header, and no line that names a step and a loss, such as "
            "'step 100 | loss 3.21 | lr 6e-4'. Name other words for them with --step-column and "
            "--loss-column. For a run of transformers, give its trainer_state.json."
        )
    return [log]


def _lines(path: Path, log: Log) -> Iterator[tuple[LineLayout, str, Values]]:
    """Lines that differ only in their digits are parsed once, which makes a long log quick to read."""
    layouts: dict[bytes, LineLayout] = {}
    recent: deque[tuple[LineLayout, str]] = deque(maxlen=500)
    with open_text(path) as file:
        for raw in file:
            line = raw[:MAX_LINE].lower().strip("\0")
            if "\x1b" in line:
                line = _COLOUR.sub("", line)
            if not line.isascii():
                line = unicodedata.normalize("NFKC", _THOUSANDS.sub(",", line))[:MAX_LINE]
                line = line.replace("−", "-").replace("\ufeff", "")
            shape = line.encode().translate(_ZEROS)
            layout = layouts.get(shape)
            if layout is None or (layout.fixed and any(line[at] != text for at, text in layout.fixed)):
                if len(layouts) >= _MAX_LAYOUTS or len(shape) > 2000:
                    layouts.clear()
                layout = layouts[shape] = LineLayout(line, log.options)
                log.ignored.update(layout.unused if len(log.ignored) < 100 else ())
            if layout.measures:
                if raw[-1] != "\n" and _is_cut(layout, line, recent):
                    log.notes.append(CUT_OFF)
                    return
                recent.append((layout, line))
            yield layout, line, {name: convert(line[at]) for name, at, convert in layout.fields.values()}


def _is_cut(layout: LineLayout, line: str, recent: deque[tuple[LineLayout, str]]) -> bool:
    """Judged by the number at the very end of it, and of the lines like it."""
    alike = [text for other, text in recent if list(other.fields) == list(layout.fields)][-50:]
    *above, last = ("".join(re.findall(r"\d[\d.e+-]*$", text.rstrip()[-40:])) for text in [*alike, line])
    return not above or is_cut(last, above)


class _Epochs:
    """Counts on from the start of the run, where a count starts again with each epoch."""

    def __init__(self) -> None:
        self.before: dict[float, float] = {}  # the steps before each epoch
        self.epoch = self.count = self.length = nan  # of the last line

    def count_on(self, values: Values, total: float) -> None:
        epoch, count, epochs = values["epoch"], values[STEP], values.pop(EPOCHS, nan)
        if epoch not in self.before:
            starts_again = epoch == self.epoch + 1 and count <= self.count
            self.before[epoch] = self.before.get(self.epoch, 0) + (self.length if starts_again else 0)
        self.epoch, self.count, self.length = epoch, count, total if total > count else count
        values[STEP] += self.before[epoch]
        if self.before[epoch] or epochs == 1:
            values.pop(PLANNED_STEPS, None)
            if total > 0 and epochs >= epoch and 0 not in self.before:
                values[PLANNED_STEPS] = self.before[epoch] + total * (epochs - epoch + 1)


class _LineReader:
    """Makes a row of each line that measures something. Those with no step get one at the end."""

    def __init__(self, log: Log) -> None:
        self.log, self.epochs = log, _Epochs()
        self.wordings = log.labels[WORDING] = Column()
        self.continued: list[int] = []  # the rows that have the step of a line above
        self.evaluated: list[tuple[int, float]] = []  # a row, and the step of the evaluation
        self.bars = array("d")  # of each progress bar: the row above it, its count, its total
        self.record: tuple[LineLayout, Values] | None = None  # a line with a step, which others may add to
        self.redrawn: tuple[LineLayout, Values] | None = None  # the last drawing of a progress bar
        self.micro_batches = 1.0  # in one update
        self.total = self.trained = 0.0  # the planned steps, and the last named step with a training loss

    def read(self, lines: Iterator[tuple[LineLayout, str, Values]]) -> None:
        log, last_epoch = self.log, None
        for layout, line, values in lines:
            log.stated += [(log.last_row, name, convert(line[at])) for name, at, convert in layout.settings]
            if BAR in values:
                self._take_bar(layout, values)
            elif STEP in values:
                self._take_step(layout, line, values)
            elif self.record and (values or line[:1] in " \t"):
                self._continue_record(*self.record, layout, line, values)
            else:
                self.record = None
                if layout.measures:
                    self._add(layout, values | {STEP: nan})
                    if "train_runtime" in line:  # the summary with which transformers ends
                        last_epoch = values.get("epoch")
        self._flush()
        if log.last_row:
            place_rows(log, self.continued, self.evaluated, np.reshape(self.bars, (-1, 3)), last_epoch)

    def _take_step(self, layout: LineLayout, line: str, values: Values) -> None:
        # A trainer that prints both counts micro-batches in `iter`, and may print that alone too.
        if (count := values.get("iter", nan)) > values[STEP] > 0:
            self.micro_batches = count / values[STEP]
            if STEP_SECONDS in values:
                values[STEP_SECONDS] *= self.micro_batches
        elif count == values[STEP]:
            values[STEP] = (values.pop("iter") / self.micro_batches + 0.5) // 1
        if layout.losses and not layout.validates:
            self.trained = values[STEP]
        if (total := values.get(PLANNED_STEPS)) is not None:
            if not layout.validates:
                self.total = total
            elif not layout.losses or (total != self.total if self.total else total < self.trained):
                self.record = None  # it counts the batches of one evaluation
                return
        if layout.validates:
            values[STEP] += self.epochs.before.get(values.get("epoch", nan), 0)
        elif "epoch" in values and self.total and layout.losses:
            self.epochs.count_on(values, self.total)
        self.record = layout, values
        if layout.measures:
            if "consumed samples" in line:  # Megatron prints the learning rate after its scheduler's step
                self.log.lr_offset = 0
            elif "train_inner" in line:  # fairseq
                self.log.unit = "bits"
            self._add(layout, values)

    def _continue_record(
        self, opening: LineLayout, record: Values, layout: LineLayout, line: str, values: Values
    ) -> None:
        indented = line[:1] in " \t"
        if "in-loop eval" in line:
            self.evaluated.append((self.log.last_row, record[STEP]))
        if layout.validates and layout.losses and opening.measures:
            self._add(layout, values | {STEP: nan})
        elif "wall time" in values and not layout.measures:
            self.record = None  # another message of the logger
        elif layout.losses and opening.losses and not indented:
            self.record = None  # the loss of a later step, which the line does not name
        elif values and (layout.measures or (indented and not opening.measures)):
            if opening.validates:
                plain = {name for name in layout.losses if not is_validation(name)}
                values = {f"validation {k}" if k in plain else k: value for k, value in values.items()}
            shared = (STEP, PLANNED_STEPS, "epoch", "wall time", self.log.options.step)
            self._add(layout, values | {k: v for k, v in record.items() if k in shared}, continued=True)

    def _take_bar(self, layout: LineLayout, values: Values) -> None:
        """A progress bar is drawn many times at one count, and the last drawing has that count's loss."""
        count, total, self.record = values.pop(BAR), values.pop(BAR_TOTAL, nan), None
        if STEP not in values:
            if not layout.measures:
                self.bars.extend((self.log.last_row, count, total))
            # At 0 it still shows the last epoch's loss. Beside named steps, a bare count is no step.
            if not (layout.measures and count) or (self.trained and not layout.is_bar):
                return
            values[STEP], self.log.by_progress = count, True
            if "epoch" in values:
                self.epochs.count_on(values, total)
            elif total > 0:
                values[PLANNED_STEPS] = total
        if layout.measures:
            if self.redrawn and self.redrawn[1][STEP] != values[STEP]:
                self._flush()
            self.redrawn = layout, values

    def _flush(self) -> None:
        if redrawn := self.redrawn:
            self.redrawn = None
            self._add(*redrawn)

    def _add(self, layout: LineLayout, values: Values, continued: bool = False) -> None:
        self._flush()
        if -1 in map(values.get, layout.losses):  # torchtitan's mark for a pipeline stage that has no loss
            return
        self.log.last_row += 1
        for name, value in values.items():
            column = self.log.columns.get(name) or self.log.columns.setdefault(name, Column())
            column.add(self.log.last_row, value)
        self.wordings.add_label(self.log.last_row, layout.wording)
        if continued:
            self.continued.append(self.log.last_row)

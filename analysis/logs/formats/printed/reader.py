"""A job's printed output: the lines that name a step, a loss or a learning rate, among all the others."""

import re
import unicodedata
from collections import deque
from collections.abc import Iterator
from math import nan
from pathlib import Path

from lrplan.analysis.logs.columns import PLANNED_STEPS, STEP_SECONDS, ColumnSelection, is_validation
from lrplan.analysis.logs.formats.printed.fields import BAR, BAR_TOTAL, STEP, LineLayout, layout_of
from lrplan.analysis.logs.formats.printed.placing import Bars, Places, place_rows
from lrplan.analysis.logs.formats.text import CUT_OFF, is_cut, open_text, uncompressed
from lrplan.analysis.logs.log import WORDING, Column, Log, NotALogError

MAX_LINE = 20_000  # characters of a line that are looked at
_MAX_LAYOUTS = 20_000
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_THOUSANDS = re.compile(r"(?<=\d)[\u00a0\u202f](?=\d{3}(?![\d.]))")
_ZEROS = bytes.maketrans(b"123456789", b"000000000")

Values = dict[str, float]


def read_file(path: Path, choice: ColumnSelection) -> list[Log]:
    reader = _LineReader(Log(str(path), uncompressed(path).stem, choice))
    for layout, line, values in _lines(path, reader.log):
        reader.take(layout, line, values)
    log = reader.finish()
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
                layout = layouts[shape] = layout_of(line, log.choice)
                log.ignored.update(layout.unused if layout.losses and len(log.ignored) < 100 else ())
            if layout.measures:
                if raw[-1] != "\n" and _is_cut(layout, line, recent):
                    log.notes.append(CUT_OFF)
                    return
                recent.append((layout, line))
            yield layout, line, {name: convert(line[at]) for name, at, convert in layout.fields}


def _is_cut(layout: LineLayout, line: str, recent: deque[tuple[LineLayout, str]]) -> bool:
    above = [_ending(text) for other, text in recent if other.names == layout.names][-50:]
    return not above or is_cut(_ending(line), above)


def _ending(line: str) -> str:
    """The number at the very end of a line, if there is one."""
    found = re.search(r"\d[\d.e+-]*$", line.rstrip()[-40:])
    return found[0] if found else ""


class _LineReader:
    """Makes a row of each line that measures something. Those with no step get one in `finish`."""

    def __init__(self, log: Log) -> None:
        self.log, self.bars, self.places = log, Bars(), Places()
        self.wordings = log.labels[WORDING] = Column()
        self.record: Values | None = None  # the step of the lines just above, which further lines may add to
        self.opened_by_validation = self.record_measures = self.record_has_loss = False
        self.iters = (1.0, 1.0)  # the last `iter` and `step` that stood on one line
        self.total = self.trained = 0.0  # the planned steps, and the last step with a training loss
        self.redrawn: tuple[LineLayout, Values] | None = None

    def take(self, layout: LineLayout, line: str, values: Values) -> None:
        log = self.log
        for name, at, convert in layout.settings:
            log.stated.append((log.last_row, name, convert(line[at])))
        if BAR in values:
            self._take_bar(layout, values)
        elif STEP in values:
            self._take_step(layout, line, values)
        elif self.record is not None and (values or line[:1] in " \t"):
            self._continue_record(self.record, layout, line, values)
        else:
            self.record = None
            if layout.measures:
                self._add(layout, values | {STEP: nan})
                if "train_runtime" in line:
                    self.places.last_epoch = values.get("epoch")

    def _take_step(self, layout: LineLayout, line: str, values: Values) -> None:
        if "iter" in values:
            self._count_updates(layout, values)
        if layout.losses and not layout.validates:
            self.trained = values[STEP]
        if (total := values.get(PLANNED_STEPS)) is not None:
            if not layout.validates:
                self.total = total
            elif not layout.losses or (total != self.total if self.total else total < self.trained):
                self.record = None  # it counts the batches of one evaluation
                return
        self.record, self.opened_by_validation, self.record_measures = (
            values,
            layout.validates,
            layout.measures,
        )
        self.record_has_loss = bool(layout.losses)
        if layout.measures:
            if self.log.last_row < 1000:
                self._recognise(line)
            self._add(layout, values)

    def _recognise(self, line: str) -> None:
        if "consumed samples" in line:  # Megatron prints the learning rate after its scheduler's step
            self.log.lr_offset = 0
        elif "train_inner" in line:  # fairseq
            self.log.unit = "bits"

    def _count_updates(self, layout: LineLayout, values: Values) -> None:
        """A trainer that prints both counts micro-batches in `iter`, and may print that alone too."""
        if values["iter"] != values[STEP]:
            self.iters = (values["iter"], values[STEP]) if values["iter"] > values[STEP] > 0 else self.iters
            if STEP_SECONDS in values:
                values[STEP_SECONDS] *= self.iters[0] / self.iters[1]
        elif self.iters[0] != self.iters[1] and "step" not in layout.wording:
            values[STEP] = (values["iter"] * self.iters[1] / self.iters[0] + 0.5) // 1
        else:
            del values["iter"]

    def _continue_record(self, record: Values, layout: LineLayout, line: str, values: Values) -> None:
        opened_alone = not self.record_measures
        if "in-loop eval" in line:
            self.places.evaluated.append((self.log.last_row, record[STEP]))
        if layout.validates and layout.losses and not opened_alone:
            self._add(layout, values | {STEP: nan})
        elif "wall time" in values and not layout.measures:
            self.record = None  # another message of the logger
        elif layout.losses and self.record_has_loss and line[0] not in " \t":
            self.record = None  # the loss of a later step, which the line does not name
        elif values and (layout.measures or (opened_alone and line[:1] in " \t")):
            if self.opened_by_validation:
                plain = {name for name in layout.losses if not is_validation(name)}
                values = {f"validation {k}" if k in plain else k: value for k, value in values.items()}
            shared = {name: record[name] for name in _OF_A_RECORD if name in record}
            if self.log.choice.step in record:
                shared[str(self.log.choice.step)] = record[STEP]
            self._add(layout, values | shared, record)

    def _take_bar(self, layout: LineLayout, values: Values) -> None:
        """A progress bar is drawn many times at one count, and the last drawing has that count's loss."""
        count, total, self.record = values.pop(BAR), values.pop(BAR_TOTAL, nan), None
        if not layout.measures:
            if STEP not in values:
                self.bars.add(self.log.last_row, count, total)
            return
        if STEP not in values:
            if not count:  # it still shows the last epoch's loss
                return
            values[STEP] = self.bars.over_epochs(count, total, values.get("epoch"))
            if "epoch" not in values and total > 0:
                values[PLANNED_STEPS] = total
        if self.redrawn and self.redrawn[1][STEP] == values[STEP]:
            self.redrawn = None
        self._flush()
        self.redrawn = layout, values

    def _flush(self) -> None:
        if redrawn := self.redrawn:
            self.redrawn = None
            self._add(*redrawn)

    def _add(self, layout: LineLayout, values: Values, record: Values | None = None) -> None:
        if self.redrawn:
            self._flush()
        for name in layout.losses:
            if values.get(name) == -1:  # torchtitan's mark for a pipeline stage that has no loss
                return
        log = self.log
        log.add_numbers(values)
        self.wordings.add_label(log.last_row, layout.wording)
        if record:
            self.places.continued.append(log.last_row)

    def finish(self) -> Log:
        self._flush()
        log = self.log
        if self.bars.counted:
            log.note(
                "row_counter",
                "The steps are the counts of a progress bar. If gradients were accumulated, those are not "
                "updates: give a log that names its steps, such as Lightning's metrics.csv.",
            )
        if log.last_row:
            place_rows(log, self.places, self.bars)
        return log


_OF_A_RECORD = (STEP, PLANNED_STEPS, "epoch", "wall time")

"""What `lrplan scale` says: the settings, the command, and then how far to trust them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from lrplan.analysis.sweeps.scale.advice import NEAR, WASTE, ScaleAdvice
from lrplan.analysis.sweeps.scale.trials import LABELS, NAMES
from lrplan.analysis.wording import counted, lr_text, short
from lrplan.cli.render.output import table, wrap

_HEADINGS = LABELS | {"best_lr": "best LR", "best_batch_tokens": "best batch", "excess": "nats above best"}
_BEFORE = ("shortage", "command")  # the notes to read before running the command
_FORMATS = {"loss": ".3f", "weight_decay": ".3g", "steps": ",", "excess": "+.4f", "loss_error": "+.4f"}


def page(advice: ScaleAdvice, command: str | None) -> str:
    size = f"{short(advice.parameters)} parameters ({advice.laws.trials.counting})"
    parts = [f"For {size} and {short(advice.tokens)} tokens:", _settings(advice)]
    parts += [
        note if note.kind == "shortage" else wrap(note) for note in advice.notes if note.kind in _BEFORE
    ]
    parts += [f"  {command}"] if command else []
    parts.append(wrap(" ".join(_basis(advice))))
    if advice.largest_batch:
        text = f"Batches of up to {short(advice.largest_batch)} tokens waste under {WASTE:.0%} of compute:"
        rows = [row for row in advice.batch_costs if row["batch_tokens"] > (advice.batch_tokens or 0) / 5]
        parts.append(f"{text}\n{_table(rows)}")
    if advice.checks:
        text = f"As a test, the advice for {short(advice.checks[0]['parameters'])} without its own runs:"
        parts.append(f"{text}\n{_table([check | {'parameters': None} for check in advice.checks])}")
    for axis in NAMES:
        if grids := [each._asdict() | {"settles": None} for each in advice.needed if each.settles == axis]:
            parts.append(f"To find the best {NAMES[axis]}, add these runs:\n{_table(grids)}")
    parts.append("\n".join(wrap(note, "- ", "  ") for note in advice.notes if note.kind not in _BEFORE))
    return "\n\n".join(filter(None, parts))


def _number(name: str, value: Any) -> str:
    if isinstance(value, tuple):  # to be pasted into a flag
        return ",".join(f"{each:.10g}" for each in value)
    if value is None or name in _FORMATS:
        return "-" if value is None else format(value, _FORMATS[name])
    return lr_text(value) if name.endswith("lr") else short(value)


def _table(rows: Sequence[Mapping[str, Any]]) -> str:
    """Without the columns that are empty."""
    names = [name for name in rows[0] if any(row[name] not in (None, ()) for row in rows)]
    headings = [_HEADINGS.get(name, name.replace("_", " ")) for name in names]
    return table([headings, *([_number(name, row[name]) for name in names] for row in rows)])


def _settings(advice: ScaleAdvice) -> str:
    rows = [["", "advice", "90% interval", f"within {NEAR} nats"]]
    for name, label in LABELS.items():
        value, spans = getattr(advice, name), (advice.interval[name], advice.near_best.get(name))
        cells = [" to ".join(_number(name, end) for end in span or ()) for span in spans]
        if name in advice.held:
            is_tried = any(getattr(trial, name) == value for trial in advice.laws.trials.trials)
            cells[0] = "unknown: the best tried" if is_tried else "unknown: from the trend"
        rows.append([label, "unknown" if value is None else _number(name, value), *cells])
    return table(rows)


def _basis(advice: ScaleAdvice) -> Iterator[str]:
    if span := advice.near_best.get("parameters"):
        yield f"Sizes from {short(span[0])} to {short(span[1])} waste under 1% of the budget."
    trials = advice.laws.trials
    sizes = counted(len(set(trials.logs["parameters"])), "size")
    yield f"The advice rests on {counted(len(trials.losses), 'run')} of {sizes}."
    ends = {"parameters": ("smallest size", "largest size"), "tokens": ("shortest length", "longest length")}
    ends["batch_tokens"] = ("smallest batch", "largest batch")
    far = [f"{f:.3g} times the {ends[name][f > 1]}" for name, f in advice.beyond.items() if abs(f - 1) > 0.03]
    compute = advice.parameters * advice.tokens / max(run.parameters * run.tokens for run in trials.trials)
    far += [f"{compute:.3g} times the most compute"] * (compute > 1.03)
    yield f"The target is {' and '.join(far)}." if far else "The target is within their range."
    if advice.diverges_at:
        yield f"Judging by the failed runs, it would diverge near {lr_text(advice.diverges_at)}."
    elif advice.lr:
        yield "No learning rate was high enough to diverge, so that limit is unknown."

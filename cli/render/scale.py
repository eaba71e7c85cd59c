"""What `lrplan scale` says: the settings, the command, and then how far to trust them."""

from collections.abc import Iterator

from lrplan.analysis.sweeps.scale.advice import NEAR, ScaleAdvice
from lrplan.analysis.sweeps.scale.trials import LABELS, NAMES, SITE
from lrplan.analysis.wording import counted, lr_text, short
from lrplan.cli.render.output import table, wrap
from lrplan.train.sweep.scaled import Scaled


def page(scaled: Scaled) -> str:
    advice = scaled.advice
    size = f"{short(advice.parameters)} parameters ({advice.laws.trials.counting})"
    parts = [
        f"For {size} and {short(advice.tokens)} tokens:",
        _settings(advice),
    ]
    parts += [scaled.shortage] if scaled.shortage else []
    parts += [f"  {scaled.command}"] if scaled.command else []
    parts += [wrap(" ".join(_basis(advice))), *_checks(advice), *_needed(advice)]
    parts += ["\n".join(wrap(note.text, "- ", "  ") for note in advice.notes)] if advice.notes else []
    return "\n\n".join(parts)


def _number(name: str, value: float) -> str:
    if name == "lr":
        return lr_text(value)
    return short(value) if name == "batch_tokens" else f"{value:.3f}" if name == "loss" else f"{value:.3g}"


def _settings(advice: ScaleAdvice) -> str:
    rows = [["", "advice", "90% interval", f"within {NEAR} nats"]]
    for name, label in LABELS.items():
        value, spans = getattr(advice, name), (advice.interval[name], advice.near_best.get(name))
        cells = [" to ".join(_number(name, end) for end in span or ()) for span in spans]
        if value is None and name in advice.held and advice.lr:
            cells[0] = f"kept at {_number(name, advice.held[name])}"
        elif value is not None:
            cells[0] = cells[0] or "as given"
        rows.append([label, "unknown" if value is None else _number(name, value), *cells])
    return table(rows)


def _basis(advice: ScaleAdvice) -> Iterator[str]:
    trials = advice.laws.trials
    sizes, diverged = len(set(trials.logs["parameters"])), int((trials.losses == float("inf")).sum())
    yield f"The advice rests on {counted(len(trials.losses), 'run')} of {counted(sizes, 'size')}."
    ends = {"parameters": ("smallest size", "largest size"), "tokens": ("shortest length", "longest length")}
    ends["batch_tokens"] = ("smallest batch", "largest batch")
    far = [f"{f:.3g} times the {ends[name][f > 1]}" for name, f in advice.beyond.items() if abs(f - 1) > 0.03]
    yield f"The target is {' and '.join(far)}." if far else "The target is within their range."
    if advice.edge and advice.lr:
        at = advice.edge.diverged
        yield f"Judging by {counted(diverged, 'diverged run')}, the target would diverge near {lr_text(at)},"
        yield f"{at / advice.lr:.1f} times the advised learning rate."
    elif advice.lr:
        yield "No learning rate was high enough to diverge, so that limit is unknown."


def _checks(advice: ScaleAdvice) -> Iterator[str]:
    if not advice.checks:
        if advice.lr:
            yield "The advice is untested, since the smaller sizes alone cannot predict the largest."
        return
    rows = [
        ["tokens", "advised LR", "best LR", "advised batch", "best batch", "nats above best", "loss error"]
    ]
    for check in advice.checks:
        errors = (check.excess, check.loss_error)
        settings = [lr_text(check.lr), lr_text(check.best_lr), short(check.batch_tokens)]
        cells = ["-" if error is None else f"{error:+.4f}" for error in errors]
        rows.append([short(check.tokens), *settings, short(check.best_batch_tokens), *cells])
    size = short(advice.checks[0].parameters)
    yield f"As a test, the advice for the {size} model with its own runs left out:\n{table(rows)}"


def _needed(advice: ScaleAdvice) -> Iterator[str]:
    trials = advice.laws.trials.trials
    spent = sum(trial.parameters * trial.tokens for trial in trials)
    for axis in dict.fromkeys(each.settles for each in advice.needed):
        grids = [each for each in advice.needed if each.settles == axis]
        cost = sum(each.runs * each.parameters * each.tokens for each in grids) / spent
        keys = ("batch_tokens", "weight_decay", "lr") if grids[0].weight_decay else ("batch_tokens", "lr")
        rows = [[*SITE, *(LABELS[key] for key in keys)]]
        for each in grids:
            lists = (",".join(f"{value:.10g}" for value in getattr(each, key)) for key in keys)
            rows.append([short(each.parameters), short(each.tokens), *lists])
        count = sum(each.runs for each in grids)
        runs = "this run" if count == 1 else f"these {count} runs"
        yield (
            wrap(f"To find the best {NAMES[axis]}, add {runs}, for {cost:.1%} more compute:")
            + f"\n{table(rows)}"
        )

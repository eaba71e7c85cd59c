"""An outlook in words and in JSON, as both `plan` and `forecast` give it."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from lrplan.cli.render.command_lines import Origin

if TYPE_CHECKING:
    from lrplan.analysis.planning.comparison import Ending, Outlook

_UNBACKED = "not backed by data"


def loss_text(ending: "Ending | None", part: str = "value") -> str:
    """Empty where there is no forecast."""
    return f"{getattr(ending.loss, part):.3f}" if ending and ending.loss else ""


def interval_text(ending: "Ending") -> str:
    return f"{loss_text(ending, 'low')} to {loss_text(ending, 'high')}"


def hours_text(ending: "Ending | None") -> str:
    """Empty where the log has no times."""
    if ending is None or ending.hours is None:
        return ""
    hours = ending.hours
    if hours < 0.01:
        return "<0.01" if hours else "0"
    return f"{hours:,.{2 if hours < 1 else 1 if hours < 100 else 0}f}"


def cost_text(ending: "Ending") -> str:
    hours = hours_text(ending)
    return f"{ending.steps_to_train:,} steps to train" + (f", {hours} hours" if hours else "")


def as_clause(sentences: str) -> str:
    """What follows a colon."""
    return sentences[0].lower() + sentences[1:] if sentences.startswith(("A ", "The ")) else sentences


def recommendation(outlook: "Outlook") -> str:
    return f"Recommended: {outlook.recommended.method}. {outlook.reason}" if outlook.recommended else ""


def other_endings(outlook: "Outlook") -> list[str]:
    """Sentences on what the ways are to be compared with."""
    planned, now = outlook.as_planned, outlook.cool_now
    lines = [f"The forecasts are of {outlook.history.curve.column!r}, in nats."]
    if planned.steps_to_train:
        lines.append(f"As planned, the run ends at {loss_text(planned)} ({interval_text(planned)}).")
    else:
        lines.append(f"Without an extension, the run ends at {loss_text(planned)}.")
    if now:
        lines.append(
            f"Cooled down now, from step {now.start:,} to {now.schedule.steps:,}, it ends at "
            f"{loss_text(now)} ({interval_text(now)}; {cost_text(now)})."
        )
    return lines


def gains(outlook: "Outlook") -> list[str]:
    """Sentences on what the recommended way gains on keeping the rate, and what that is worth."""
    from lrplan.analysis.planning.gain import gain_of

    gain = gain_of(outlook)
    if gain is None or outlook.recommended is None:
        return []
    worth = []
    if gain.extra_steps:
        worth.append(f"{float(f'{gain.extra_steps:.2g}'):,.0f} more steps (at the slope of its forecast)")
    law = [
        f"{_short(extra)} more {unit} than its {_short(size)}"
        for extra, size, unit in [
            (gain.extra_tokens, gain.tokens, "tokens"),
            (gain.extra_parameters, gain.parameters, "parameters"),
        ]
        if extra and size
    ]
    if law:
        worth.append(f"{', or '.join(law)} (by the scaling law)")
    lines = [f"For equal cost, '{outlook.recommended.method}' ends {gain.nats:.3f} below 'same'."]
    return [*lines, f"To match that, 'same' would need about {', or '.join(worth)}."] if worth else lines


def general_notes(outlook: "Outlook") -> list[str]:
    return [*outlook.notes, *own_notes(outlook.cool_now, list(outlook.notes))]


def own_notes(ending: "Ending | None", said: list[str]) -> list[str]:
    """The notes on an ending's forecast, but for the one that the fit has already made for all."""
    unbacked = any(_UNBACKED in note for note in said)
    return [note for note in (ending.notes if ending else ()) if not (unbacked and _UNBACKED in note)]


def cooldown_command(ending: "Ending", origin: Origin) -> str | None:
    return origin.cool_down(ending.start, ending.schedule.steps)


def ending_json(ending: "Ending | None") -> dict[str, Any]:
    loss = ending.loss if ending else None
    return {
        "loss": loss.value if loss else None,
        "interval": [loss.low, loss.high] if loss else None,
        "steps_to_train": ending.steps_to_train if ending else None,
        "hours": ending.hours if ending else None,
    }


def whole_ending_json(ending: "Ending", command: str | None = None) -> dict[str, Any]:
    where = {"start": ending.start, "steps": ending.schedule.steps}
    return where | ending_json(ending) | {"notes": list(ending.notes), "command": command}


def outlook_json(outlook: "Outlook", origin: Origin) -> dict[str, Any]:
    from lrplan.analysis.planning.comparison import LEVEL
    from lrplan.analysis.planning.gain import gain_of

    history, now, gain = outlook.history, outlook.cool_now, gain_of(outlook)
    return {
        "run": history.curve.name,
        "column": history.curve.column,
        "step": history.done,
        "level": LEVEL,
        "as_planned": whole_ending_json(outlook.as_planned),
        "cool_now": whole_ending_json(now, cooldown_command(now, origin)) if now else None,
        "recommended": outlook.recommended.method if outlook.recommended else None,
        "reason": outlook.reason or None,
        "gain": asdict(gain) if gain else None,
        "notes": [*history.curve.notes, *outlook.notes],
    }


def _short(count: float) -> str:
    """1.2e9 as 1.2B."""
    count = float(f"{count:.3g}")
    unit, letter = next((u for u in ((1e12, "T"), (1e9, "B"), (1e6, "M")) if count >= u[0]), (1e3, "k"))
    return f"{count / unit:g}{letter}"

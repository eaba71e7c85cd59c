"""What `plan --json` and `forecast --json` print."""

from dataclasses import asdict
from typing import Any

from lrplan.analysis.planning.candidate import LEVEL, Candidate
from lrplan.analysis.planning.comparison import Comparison
from lrplan.analysis.planning.gain import gain_of
from lrplan.analysis.planning.target import Target
from lrplan.cli.render.command_lines import Commands, rollback_of


def plan_json(comparison: Comparison, commands: Commands) -> dict[str, Any]:
    best = comparison.recommended
    return {
        "recommended": best.method if best else None,
        "reason": comparison.reason or None,
        "plans": [_extension(candidate, commands) for candidate in comparison.candidates],
        "forecast": _forecast(comparison, commands) if comparison.forecast else None,
        "rollback": rollback_of(comparison.history)[1],
        "save": commands.save(),
        "why_no_forecast": comparison.why_no_forecast,
        "notes": comparison.history.notes,
    }


def forecast_json(comparison: Comparison, commands: Commands, target: Target | None) -> dict[str, Any]:
    return plan_json(comparison, commands) | {
        "end_early": _candidate(comparison.end_early, commands),
        "target": target
        and {
            "loss": target.loss,
            "method": target.method,
            "reached_at": target.reached_at,
            "ending": _candidate(target.candidate, commands),
            "steps_interval": [target.soonest, target.latest],
            "searched_to": target.searched_to,
        },
    }


def _candidate(candidate: Candidate | None, commands: Commands) -> dict[str, Any] | None:
    if candidate is None:
        return None
    loss = candidate.loss
    return {
        "start": candidate.start,
        "steps": candidate.schedule.steps,
        "loss": loss.value if loss else None,
        "interval": [loss.low, loss.high] if loss else None,
        "steps_to_train": candidate.steps_to_train,
        "hours": candidate.hours,
        "notes": candidate.notes,
        "command": commands(candidate),
        "shortage": commands.shortage(candidate) or None,
        "first": commands.first(candidate),
    }


def _extension(candidate: Candidate, commands: Commands) -> dict[str, Any]:
    plan, history = candidate.plan, commands.history
    on_norms = [note for note in history.notes if note.kind == "gradient norms"]
    return {
        **{key: getattr(plan, key) for key in ("method", "rho", "ramp", "cooldown_steps", "shape")},
        "lr": history.lr(plan.rho),
        "final_lr": history.lr(plan.schedule(plan.schedule.steps)),
        "cooldown_start": plan.schedule.steps - plan.cooldown_steps,
        "bound_ratio": plan.bound_ratio,
        "regret": candidate.regret,
        "given_up": candidate.given_up,
        "extendable": plan.extendable,
        **(_candidate(candidate, commands) or {}),
        "notes": [*on_norms, *candidate.notes],
    }


def _forecast(comparison: Comparison, commands: Commands) -> dict[str, Any]:
    curve, gain = comparison.history.curve, gain_of(comparison)
    assert curve is not None
    return {
        "run": curve.name,
        "column": curve.column,
        "unit": curve.unit,
        "step": comparison.history.done,
        "level": LEVEL,
        "as_planned": _candidate(comparison.as_planned, commands),
        "cool_now": _candidate(comparison.cool_now, commands),
        "gain": asdict(gain) if gain else None,
        "notes": [*curve.notes, *comparison.notes],
    }

"""The page that `transfer` prints, and its JSON."""

from typing import TYPE_CHECKING, Any

from lrplan.analysis.wording import lr_text
from lrplan.cli.render.output import wrap
from lrplan.scheduler import Schedule

if TYPE_CHECKING:
    from lrplan.analysis.planning.transfer import Support
    from lrplan.analysis.sweeps.fit import HorizonFit


def as_json(
    best: float, others: dict[float, float], found: "Support", sweep: "HorizonFit | None"
) -> dict[str, Any]:
    result: dict[str, Any] = {"lr": best, "lr_range": found.lrs}
    if found.lr_by_evidence:
        result["lr_by_evidence"] = found.lr_by_evidence
    if others:
        result["lr_by_exponent"] = {f"{e:g}": lr for e, lr in others.items()}
        result |= {"exponent_range": found.exponents, "sweep_exponent": sweep and sweep.exponent}
    return result


def page(
    lr: float,
    best: float,
    source: Schedule,
    target: Schedule,
    others: dict[float, float],
    found: "Support",
    sweep: "HorizonFit | None",
) -> str:
    low, high = found.lrs
    outside = "" if 0.999 * low <= best <= 1.001 * high else " They disagree, so prefer the range."
    notes = [f"Both assume that {lr_text(lr)} was best for the same model, data and batch size.{outside}"]
    if found.lr_by_evidence:
        notes.append(f"Within the range, the run's own evidence points to {lr_text(found.lr_by_evidence)}.")
    if others:
        choices = ", ".join(f"{exponent:g} gives {lr_text(each)}" for exponent, each in others.items())
        notes.append(f"{_length(found, sweep)} For the first figure, --horizon-exponent {choices}.")
    lines = [
        f"Best learning rate for the new schedule: {lr_text(best)}",
        f"The range that measured sweeps support:  {lr_text(low)} to {lr_text(high)}",
        "",
        wrap(f"{source.describe(lr)}.", "Tuned: ", " " * 7),
        wrap(f"{target.describe(best)}.", "New:   ", " " * 7),
        "",
        wrap(" ".join(notes)),
    ]
    return "\n".join(lines)


def _length(found: "Support", sweep: "HorizonFit | None") -> str:
    exponents = "{:.2f} to {:.2f}".format(*found.exponents)
    if sweep:
        return (
            f"Your sweep determines how the best learning rate falls with the length: its exponent is "
            f"{sweep.exponent:.2f}, for {sweep.kind} from {min(sweep.steps):,} to {max(sweep.steps):,} "
            f"steps. The range uses its 90% interval, {exponents}."
        )
    batch = found.tokens_per_step
    where = f" for {batch:,.0f} tokens a step" if batch else " (a small --tokens-per-step narrows that)"
    return (
        "The theory has the best learning rate fall as steps^-0.5. In sweeps it falls more slowly, or even "
        f"rises, so the range uses exponents of {exponents}{where}."
    )

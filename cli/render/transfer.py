"""The page that `transfer` prints, and its JSON."""

from typing import TYPE_CHECKING, Any

from lrplan.cli.render.output import wrap

if TYPE_CHECKING:
    from lrplan.analysis.planning.transfer import Support
    from lrplan.analysis.sweeps.horizon_fit import HorizonFit

EXPONENTS = {
    0.5: "what the theory gives",
    0.25: "seen in sweeps with small batches",
    0.0: "length does not matter",
}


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
    source: str,
    target: str,
    others: dict[float, float],
    chosen: float,
    found: "Support",
    sweep: "HorizonFit | None",
) -> str:
    low, high = found.lrs
    basis = f"at exponent {chosen:g}" if others and chosen != 0.5 else "by the theory"
    outside = "" if 0.999 * low <= best <= 1.001 * high else " They disagree, so prefer the range."
    lines = [
        f"Best learning rate for the new schedule: {best:.4e} {basis}",
        f"The range that measured sweeps support:  {low:.2e} to {high:.2e}",
        "",
        wrap(f"{source}.", "Tuned: ", " " * 7),
        wrap(f"{target}.", "New:   ", " " * 7),
        "",
        wrap(
            f"The first figure is {best / lr:.4g} times {lr:g}, and the range {low / lr:.2f} to "
            f"{high / lr:.2f} times.{outside} Both assume that {lr:g} was the best learning rate, for the "
            "same model, data and batch size."
        ),
    ]
    if found.lr_by_evidence:
        evidence = (
            f"Within the range, the evidence that `auto` uses points to {found.lr_by_evidence:.2e}. "
            "On real sweeps that was no more accurate than --horizon-exponent 0.25."
        )
        lines += ["", wrap(evidence)]
    if others:
        lines += ["", wrap(f"{_length(found, sweep)} --horizon-exponent chooses:"), "", "  exponent  lr"]
        for exponent, lr in others.items():
            remark = EXPONENTS.get(exponent, "yours") + (" (used above)" if exponent == chosen else "")
            lines.append(f"  {exponent:<8g}  {lr:.4e}  {remark}")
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

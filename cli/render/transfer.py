"""The page that `transfer` prints."""

from lrplan.cli.render.output import wrap

EXPONENTS = {
    0.5: "what the theory gives",
    0.25: "seen in sweeps with small batches",
    0.0: "length does not matter",
}


def page(lr: float, best: float, source: str, target: str, others: dict[float, float], chosen: float) -> str:
    lines = [
        f"Best learning rate for the new schedule: {best:.4e} ({best / lr:.4g} times {lr:g})",
        "",
        wrap(f"{source}.", "Tuned: ", " " * 7),
        wrap(f"{target}.", "New:   ", " " * 7),
        "",
        wrap(
            f"This assumes that {lr:g} was the best learning rate, for the same model, data and batch size."
        ),
    ]
    if others:
        why = (
            "The length changes too, and there the theory is less sure. It has the best learning rate fall "
            "as steps^-0.5. In published sweeps it falls more slowly, and with large batches it can even "
            "rise. --horizon-exponent chooses:"
        )
        lines += ["", wrap(why), "", "  exponent  lr"]
        for exponent, lr in others.items():
            remark = EXPONENTS.get(exponent, "yours") + (" (used above)" if exponent == chosen else "")
            lines.append(f"  {exponent:<8g}  {lr:.4e}  {remark}")
    return "\n".join(lines)

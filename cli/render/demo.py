"""What `lrplan demo` says."""

from typing import Any

from lrplan.analysis.wording import loss_text, lr_text
from lrplan.cli.render.output import console, table, wrap


def announce(title: str, command: str) -> None:
    errors = console(stderr=True)
    errors.print(f"\n{title}", style="bold")
    errors.print(f"$ {command}", style="cyan", soft_wrap=True)


def result_text(result: dict[str, Any]) -> str:
    rows = [("run", "steps", "LR before the cooldown", "bound", "validation loss")]
    for run in result["runs"]:
        bound, loss = f"{run['bound']:.4f}", loss_text(run["val_loss"])
        rows.append((run["name"], f"{run['steps']:,}", lr_text(run["lr"]), bound, loss))
    *others, advised = result["runs"][1:]
    lead = {run["name"]: run["val_loss"] - advised["val_loss"] for run in others}
    gaps = [
        f"{loss_text(abs(gap))} nats {'below' if gap > 0 else 'above'} {name}" for name, gap in lead.items()
    ]
    summary = (
        f"The advised extension, auto, ended {' and '.join(gaps)}. This is one seed of a very small model. "
        f"Knowing only how common each token is would give a loss of {loss_text(result['token_entropy'])}."
    )
    return f"\n{table(rows)}\n\n{wrap(summary)}\nThe plot is {result['plot']}"

"""What `lrplan rank` prints: the answer, each setting's difference from the best, and how to settle it."""

import math
from typing import Any

from lrplan.analysis.sweeps.ranking import Group, Ranking
from lrplan.analysis.wording import loss_text, lr_text
from lrplan.cli.render.output import table, wrap


def as_text(ranking: Ranking) -> str:
    header = ("setting", "LR", "seeds", "mean", "range", "difference", "90% interval", "compute", "verdict")
    rows = table([header, *map(_row, ranking.groups)])
    parts = [wrap(ranking.answer), f"{wrap(f'This compares {ranking.measure}.')}\n{rows}"]
    return "\n\n".join([*parts, *map(wrap, ranking.notes)])


def _row(group: Group) -> list[str]:
    losses = group.seeds.values()
    row = [group.name, lr_text(group.lr) + " (edge)" * group.edge, str(len(losses))]
    if math.isnan(group.loss):
        return [*row, "", f"{sum(map(math.isnan, losses))} diverged", "", "", "", group.verdict]
    row += [loss_text(group.loss), f"{min(losses):.4f} to {max(losses):.4f}" * (len(losses) > 1)]
    if group.verdict == "best":
        return [*row, "", "", "", "best"]
    interval = "{:+.4f} to {:+.4f}".format(*group.interval) if group.interval else "unknown"
    compute = f"{group.compute:.2f}x" if group.compute else ""
    return [*row, f"{group.difference:+.4f}", interval, compute, group.verdict]


def as_json(ranking: Ranking) -> dict[str, Any]:
    def finite(loss: float) -> float | None:
        return None if math.isnan(loss) else loss

    groups = [
        vars(group)
        | {"runs": [run.name for run in group.runs], "loss": finite(group.loss)}
        | {"seeds": {seed: finite(loss) for seed, loss in group.seeds.items()}}
        for group in ranking.groups
    ]
    return vars(ranking) | {"groups": groups}

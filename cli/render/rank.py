"""What `lrplan rank` prints: the answer, each setting's difference from the best, and how to settle it."""

import math
from typing import Any

from lrplan.analysis.sweeps.ranking import Ranking
from lrplan.cli.render.output import table, wrap


def as_text(ranking: Ranking) -> str:
    rows = table([ranking.HEADER, *(group.cells() for group in ranking.groups)])
    parts = [wrap(ranking.answer), f"{wrap(f'This compares {ranking.measure}.')}\n{rows}"]
    return "\n\n".join([*parts, *map(wrap, ranking.notes)])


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

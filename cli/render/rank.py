"""What `lrplan rank` prints: the answer, each setting's difference from the best, and how to settle it."""

import math
import shlex
from typing import Any

from lrplan.analysis.sweeps.ranking import Ranking
from lrplan.cli.render.output import table, wrap
from lrplan.records import Run
from lrplan.records.files import read_json
from lrplan.records.run import SWEEP_FLAGS
from lrplan.train.settings.declare import command_line

MOST_SEEDS = 20


def as_text(ranking: Ranking, column: str | None = None) -> str:
    rows = table([ranking.HEADER, *(group.cells() for group in ranking.groups)])
    advice, commands = _to_settle(ranking, column)
    answer = "\n  ".join([wrap(f"{ranking.answer} {advice}"), *commands])
    measure = wrap(f"This compares {ranking.measure}.")
    return "\n\n".join([answer, f"{measure}\n{rows}", *map(wrap, ranking.notes)])


def _to_settle(ranking: Ranking, column: str | None) -> tuple[str, list[str]]:
    """A sentence and, for a sweep, its commands with more seeds at the learning rates that still matter."""
    groups = [group for group in ranking.groups if group.verdict != "worse"]
    if len(groups) < 2:
        return "", []
    have = max(len(group.seeds) for group in groups)
    count = max(have + 2, *(group.seeds_needed or 0 for group in groups))
    advice = f"About {count} seeds of each should settle it."
    if have == 1:
        count, advice = 3, "Three seeds of each would measure the noise."
    elif count > MOST_SEEDS:
        count, advice = 2 * have, f"More seeds would narrow it, but settling it may take over {MOST_SEEDS}."
    runs = [each.run for group in groups for each in group.runs if isinstance(each.run, Run)]
    if "name" in groups[0].setting:
        advice += " Runs count as seeds if their names differ only in a part like seed1."
    out, commands = runs[0].path.parent if runs else None, []
    if not (out and all(run.path.parent == out and (run.path / SWEEP_FLAGS).exists() for run in runs)):
        return advice, []
    seeds = list(dict.fromkeys([*(run.settings.seed for run in runs), *range(count)]))[:count]
    more = {"lrs": sorted({group.lr for group in groups}), "seeds": sorted(seeds), "out": out}
    for flags in (read_json(run.path / SWEEP_FLAGS) for run in runs):  # several commands may have grown it
        axes = "".join(f" --vary {shlex.quote(axis)}" for axis in flags.pop("vary", ()))
        commands.append(command_line("sweep", **flags | more) + axes)
    return advice, [*dict.fromkeys(commands), command_line("rank", out, loss_column=column)]


def as_json(ranking: Ranking) -> dict[str, Any]:
    def finite(loss: float) -> float | None:
        return None if math.isnan(loss) else loss

    groups = [
        {key: value for key, value in vars(group).items() if key != "tries"}
        | {"runs": [run.name for run in group.runs], "loss": finite(group.loss), "lr": group.lr or None}
        | {"seeds": {seed: finite(loss) for seed, loss in group.seeds.items()}}
        for group in ranking.groups
    ]
    return vars(ranking) | {
        "groups": groups,
        "command": " && ".join(_to_settle(ranking, None)[1][:-1]) or None,
    }

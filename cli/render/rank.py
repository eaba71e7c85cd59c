"""What `lrplan rank` prints: the answer, each setting's difference from the best, and how to settle it."""

import json
import math
import shlex
from pathlib import Path
from typing import Any

from lrplan.analysis.sweeps.ranking import Ranking
from lrplan.cli.render.output import table, wrap
from lrplan.records import Run
from lrplan.records.files import read_json, write_atomically
from lrplan.train.settings.declare import command_line

SWEEP_FLAGS = "sweep.json"
_REPLACED = ("lr", "seed", "refine", "stop_at")
MOST_SEEDS = 20


def as_text(ranking: Ranking) -> str:
    rows = table([ranking.HEADER, *(group.cells() for group in ranking.groups)])
    advice, commands = _to_settle(ranking)
    answer = "\n  ".join([wrap(f"{ranking.answer} {advice}"), *commands])
    return "\n\n".join(
        [answer, f"{wrap(f'This compares {ranking.measure}.')}\n{rows}", *map(wrap, ranking.notes)]
    )


def save_flags(flags: dict[str, Any], runs: list[Path]) -> None:
    """Leave a sweep's flags in its runs, for the command that adds seeds to it."""
    kept = {key: value for key, value in flags.items() if value is not None and key not in _REPLACED}
    for file in (run / SWEEP_FLAGS for run in runs if not (run / SWEEP_FLAGS).exists()):
        write_atomically(file, json.dumps(kept, default=str))


def _to_settle(ranking: Ranking) -> tuple[str, list[str]]:
    """A sentence and, for a sweep, its command with more seeds at the learning rates that still matter."""
    groups = [group for group in ranking.groups if group.verdict != "worse"]
    if len(groups) < 2:
        return "", []
    have = max(len(group.seeds) for group in groups)
    count = max(have + 2, *(group.seeds_needed or 0 for group in groups))
    advice = f"About {count} seeds of each should settle it."
    if have == 1:
        count, advice = 3, "Three seeds of each would measure the noise."
    elif count > MOST_SEEDS:
        count, advice = (
            2 * have,
            f"To settle it may take over {MOST_SEEDS} seeds of each. More would narrow it.",
        )
    runs = [each.run for group in groups for each in group.runs if isinstance(each.run, Run)]
    files = [file for run in runs if (file := run.path / SWEEP_FLAGS).exists()]
    if len(files) < len(runs) or len({file.parents[1] for file in files}) != 1:
        return advice, []
    flags, out = read_json(max(files, key=lambda file: file.stat().st_mtime)), files[0].parents[1]
    seeds = list(dict.fromkeys([*(run.config["seed"] for run in runs), *range(count)]))[:count]
    axes = [
        word
        for axis in flags.pop("vary", ())
        if not axis.startswith(("lr=", "seed="))
        for word in ("--vary", axis)
    ]
    flags |= {"lrs": sorted({group.lr for group in groups}), "seeds": sorted(seeds), "out": out}
    return advice, [f"{command_line('sweep', **flags)} {shlex.join(axes)}".strip(), command_line("rank", out)]


def as_json(ranking: Ranking) -> dict[str, Any]:
    def finite(loss: float) -> float | None:
        return None if math.isnan(loss) else loss

    groups = [
        {key: value for key, value in vars(group).items() if key != "tries"}
        | {"runs": [run.name for run in group.runs], "loss": finite(group.loss)}
        | {"seeds": {seed: finite(loss) for seed, loss in group.seeds.items()}}
        for group in ranking.groups
    ]
    return vars(ranking) | {"groups": groups, "command": next(iter(_to_settle(ranking)[1]), None)}

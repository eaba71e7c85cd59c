"""Numbers that were mistyped or are in another unit, in runs that lrplan did not measure and in a target."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from lrplan.analysis.logs.columns import listing
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.notes import Note
from lrplan.analysis.sweeps.scale.coverage import at_origin, reaches
from lrplan.analysis.sweeps.scale.trials import SITE, Indices, Trial, Trials, short

MOST_STEPS = 10_000_000  # the longest run of Step Law has 1.5 million
SMALL_BATCH = 1024  # tokens
FAR_BELOW = 100  # times the smallest size, length or batch
_UNIFORM, _UNIGRAM, _HIGH = 13.0, 7.0, 4.5  # nats. A guess among 440,000 tokens has the first
_SEQUENCES = "If that counts sequences, multiply it by their length."
_PERPLEXITIES = "If the losses are perplexities, give their natural logarithms"


def check_units(trials: Sequence[Trial], in_nats: bool = True) -> Iterator[Note]:
    """Of one table, or of logs. What cannot be right is an error, and what is unlikely a note."""
    for trial in trials:
        steps, length = trial.tokens / trial.batch_tokens, int(dict(trial.recipe).get("seq_len", 1))
        if trial.parameters < 1000:
            raise LogError(f"{trial.where}: parameters is {trial.parameters:g}. Add its unit, as in 215M.")
        if trial.batch_tokens < 0.97 * length or steps > MOST_STEPS:
            why = f"makes {short(steps)} steps" if steps > MOST_STEPS else "is less than one sequence"
            raise LogError(f"{trial.where}: a batch of {trial.batch_tokens:g} tokens {why}. {_SEQUENCES}")
    least = min(trials, key=lambda trial: trial.batch_tokens)
    if least.batch_tokens <= SMALL_BATCH:
        yield Note("unit", f"{least.where} has only {least.batch_tokens:g} tokens in a batch. {_SEQUENCES}")
    ended = [trial for trial in trials if math.isfinite(trial.loss)]
    if in_nats and (best := min(ended, key=lambda trial: trial.loss, default=None)):
        found = f"{best.where} has the lowest loss, {best.loss:g}, which is"
        if best.loss > (_UNIGRAM if best.tokens >= 1e8 and best.parameters >= 1e6 else _UNIFORM):
            raise LogError(
                f"{found} too high for nats per token after {short(best.tokens)} tokens. {_PERPLEXITIES}. "
                "If every run diverged, add lower learning rates."
            )
        if best.loss > (_HIGH if best.tokens >= 1e8 and best.parameters >= 1e7 else _UNIGRAM):
            yield Note("unit", f"{found} high for nats per token. {_PERPLEXITIES}; if bits, times 0.693.")


def check_target(trials: Trials, name: str, value: float) -> None:
    least = min(getattr(trial, name) for trial in trials.trials)
    if value < least / FAR_BELOW:
        fix = _SEQUENCES if name == "batch_tokens" else "Add its unit, as in 350M or 60B."
        raise LogError(
            f"The target has {value:,.0f} {name.replace('_', ' ')}, and no run has fewer than "
            f"{short(least)}. {fix}"
        )


def without_too_low(given: Sequence[Trial]) -> tuple[list[Trial], list[Note]]:
    """A loss far too low would be the floor of its size and length, and sound runs would seem diverged."""
    trials = Trials.as_given(given)
    sites, notes, dropped = list(trials.groups()), [], set()
    for rows in sites:
        count = _too_low(trials, rows, [other[0] for other in sites if other is not rows])
        for row in rows[:count]:
            if (trial := trials.trials[row]).folder is None:
                dropped.add(row)
                text = (
                    f"Left out {trial.where}: its loss of {trial.loss:g} is far below the others of its size "
                    f"and length, which begin at {trials.losses[rows[count]]:g}. Check it for a typing error."
                )
                notes.append(Note("suspect", text))
    return [trial for row, trial in enumerate(trials.trials) if row not in dropped], notes


def _too_low(trials: Trials, rows: Indices, bests: list[int]) -> int:
    """How many of the lowest `rows`, up to three, stand apart. `bests` are of the other sizes and lengths."""
    losses, points, here = np.log(trials.losses[rows]), list(map(trials.point, bests)), trials.point(rows[0])
    settings = np.column_stack([trials.logs[name][rows] for name in ("lr", "batch_tokens")])
    for count in range(min(3, int(np.isfinite(losses).sum()) // 2), 0, -1):
        low, rest = losses[count - 1], losses[count]
        if (gap := rest - low) < 0.015:
            continue
        # A valley's walls steepen, so eight settings cannot lie level around a pit, unless they diverged.
        level = len(np.unique(settings[count:][losses[count:] < rest + gap / 2], axis=0)) >= 8
        if level and gap < (0.15 if points else 0.7):
            return count
        # A coarse grid can have such a gap, but then its best run is on the trend of the other grids.
        if points and gap > (0.1 if level or reaches(points, here, SITE) else 0.25):
            away = np.array([[point[name] - here[name] for name in SITE] for point in points])
            if at_origin(away, np.log(trials.losses[bests])) > low + gap / 2:
                return count
    return 0


def too_high(trials: Trials) -> Iterator[Note]:
    """They stay, since a real run can fail at random. But they may set the edge of stability."""
    names = []
    for rows in trials.groups([name for name in trials.logs if name != "lr"]):
        lrs, losses = trials.logs["lr"][rows], trials.losses[rows]
        for row in rows[np.isinf(losses) & (lrs < lrs[losses < 1.05 * losses[0]].max())]:
            if (trial := trials.trials[row]).folder is None and math.isfinite(trial.loss):
                names.append(f"{trial.where} ({trial.loss:g})")
    if names:
        text = f"Taken as diverged, though a higher learning rate ended well: {listing(names, most=3)}."
        yield Note("suspect", f"{text} Check for a typing error.")

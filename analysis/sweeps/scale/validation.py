"""Numbers that were mistyped or are in another unit, in runs that lrplan did not measure and in a target."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from lrplan.analysis.logs.columns import listing
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.notes import Note
from lrplan.analysis.sweeps.scale.coverage import at_origin, reaches
from lrplan.analysis.sweeps.scale.trials import Trial, Trials
from lrplan.analysis.wording import short

MOST_STEPS = 10_000_000  # the longest run of Step Law has 1.5 million
SMALL_BATCH = 1024  # tokens
FAR_BELOW = 100  # times the smallest size, length or batch
_UNIFORM, _UNIGRAM, _HIGH = 13.0, 7.0, 4.5  # nats. A guess among 440,000 tokens has the first
_SEQUENCES = "If that counts sequences, multiply it by their length."
_PERPLEXITIES = "If the losses are perplexities, give their natural logarithms"


def check_units(trials: Sequence[Trial], in_nats: bool = True) -> Iterator[Note]:
    """Of one table, or of logs. What cannot be right is an error, and what is unlikely a note."""
    for trial in trials:
        if trial.parameters < 1000:
            raise LogError(f"{trial.where}: parameters is {trial.parameters:g}. Add its unit, as in 215M.")
    batches = [(trial.batch_tokens, trial) for trial in trials if trial.batch_tokens]
    for batch, trial in batches:
        steps, length = trial.tokens / batch, int(dict(trial.recipe).get("seq_len", 1))
        if batch < 0.97 * length or steps > MOST_STEPS:
            why = f"makes {short(steps)} steps" if steps > MOST_STEPS else "is less than one sequence"
            raise LogError(f"{trial.where}: a batch of {batch:g} tokens {why}. {_SEQUENCES}")
    if small := [(batch, trial.where) for batch, trial in batches if batch <= SMALL_BATCH]:
        yield Note("unit", f"{small[0][1]} has only {small[0][0]:g} tokens in a batch. {_SEQUENCES}")
    ended = [trial for trial in trials if math.isfinite(trial.loss)]
    if in_nats and (best := min(ended, key=lambda trial: trial.loss, default=None)):
        found = f"{best.where} has the lowest loss, {best.loss:g}, which is"
        if best.loss > (_UNIGRAM if best.tokens >= 1e8 and best.parameters >= 1e6 else _UNIFORM):
            raise LogError(
                f"{found} too high for nats per token after {short(best.tokens)} tokens. {_PERPLEXITIES}. "
                "If every run diverged, add lower learning rates."
            )
        if best.loss > (_HIGH if best.tokens >= 1e8 and best.parameters >= 1e7 else _UNIGRAM):
            yield Note("unit", f"{found} high for nats per token. {_PERPLEXITIES}. Multiply bits by 0.693.")


def check_target(trials: Trials, target: Mapping[str, float]) -> None:
    for name, value in target.items():
        if not (isinstance(value, int | float) and 1 <= value < 1e18):
            raise LogError(f"The target's {name} is {value!r}. Give a count from 1 to below 1e18.")
        if value < (least := min(getattr(trial, name) or 0 for trial in trials.trials)) / FAR_BELOW:
            fix = _SEQUENCES if name == "batch_tokens" else "Add its unit, as in 60B, or raise the budget."
            found = f"The target has {value:,.0f} {name.replace('_', ' ')}"
            raise LogError(f"{found}, and no run has fewer than {short(least)}. {fix}")
    if target.get("tokens", math.inf) < target.get("batch_tokens", 1):
        raise LogError("The target's tokens are less than one batch. Give those of the whole run.")


def check_lowest_losses(given: Sequence[Trial]) -> None:
    """A loss typed too low would be the best of its size and length, and sound runs would seem diverged."""
    trials = Trials.as_given(given)
    grids = list(trials.groups())
    for rows in grids:
        best, losses = trials.trials[rows[0]], np.log(trials.losses[rows])
        if best.folder or len(rows) < 2 or not 0.015 < (gap := losses[1] - losses[0]) < math.inf:
            continue
        # A valley steepens, so eight settings cannot lie level just above its best run.
        level = {trials.trials[row][2:4] for row in rows[1:][losses[1:] < losses[1] + gap / 2]}
        is_outlier = len(level) >= 8 and gap < (0.15 if len(grids) > 1 else 0.7)
        # A coarse grid can have a wide gap, but then its best run is on the trend of the other grids.
        others = [other[0] for other in grids if other is not rows]
        away = trials.offsets(trials.point(rows[0]))[others]
        if others and gap > (0.1 if len(level) >= 8 or reaches(away) else 0.25):
            is_outlier |= at_origin(away, np.log(trials.losses[others])) > losses[0] + gap / 2
        if is_outlier:
            raise LogError(
                f"{best.where}: the loss {best.loss:g} is far below the other runs of its size and length, "
                f"whose best is {trials.losses[rows[1]]:g}. Correct it, or leave that run out."
            )


def too_high(trials: Trials) -> Iterator[Note]:
    """They stay, since a real run can fail at random. But they may set the edge of stability."""
    names = []
    for rows in trials.rows() if "lr" in trials.logs else ():
        lrs, losses = trials.logs["lr"][rows], trials.losses[rows]
        for row in rows[np.isinf(losses) & (lrs < lrs[losses < 1.05 * losses[0]].max())]:
            if (trial := trials.trials[row]).folder is None and math.isfinite(trial.loss):
                names.append(f"{trial.where} ({trial.loss:g})")
    if names:
        text = f"These count as diverged, though a higher learning rate did not: {listing(names, most=3)}."
        yield Note("suspect", f"{text} Check their losses for a typing error.")

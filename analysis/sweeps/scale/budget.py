"""The size that makes the most of a budget."""

import math

import numpy as np

from lrplan.analysis.sweeps.scale.coverage import reaches
from lrplan.analysis.sweeps.scale.loss_law import LossLaw
from lrplan.analysis.sweeps.scale.valley import MISFIT
from lrplan.scheduler.checks import Array


def sizes_to_try(law: LossLaw) -> Array:
    return np.asarray(np.exp(law.runs.logs["parameters"][0] + np.arange(0, 12, 0.01)))


def flops_per_token(law: LossLaw, sizes: Array) -> Array:
    """6 for each parameter, or as many as the runs of the nearest sizes state."""
    each = [trial.flops / trial.tokens / trial.parameters if trial.flops else 6 for trial in law.runs.trials]
    return np.asarray(sizes * np.interp(np.log(sizes), law.runs.logs["parameters"], each))


def best_size(
    law: LossLaw, sizes: Array, tokens: Array, most_tokens: float = math.inf
) -> tuple[int, tuple[float, float] | None]:
    """Which size ends lowest on the `tokens` that it can afford, and the range that wastes under 1%.

    A run counts for less the higher it ends above the best size for its compute, as in an IsoFLOP fit.
    If the runs do not show how size trades against length, it keeps the tokens per parameter of the largest.
    """
    last, logs, offsets = law.runs.trials[-1], law.runs.logs, law.runs.offsets(law.runs.point(0))
    if len(sizes) == 1 or not all(reaches(offsets + 10 * step) for step in np.eye(2)):
        return int(abs(np.log(tokens / sizes * last.parameters / last.tokens)).argmin()), None
    flops = flops_per_token(law, np.exp(logs["parameters"])) * np.exp(logs["tokens"])
    rivals = {"parameters": np.log(sizes), "tokens": np.log(flops[:, None] / flops_per_token(law, sizes))}
    law = law.refit(MISFIT * (law.loss(logs) - law.loss(rivals).min(axis=1)))
    lengths = np.log(np.minimum([tokens, 0.99 * tokens], most_tokens))
    losses, with_less = law.loss({"parameters": np.log(sizes), "tokens": lengths})
    near = sizes[losses <= with_less.min()]
    return int(losses.argmin()), (float(near.min()), float(near.max()))

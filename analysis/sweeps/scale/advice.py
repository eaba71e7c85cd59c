"""The settings and the final loss of a larger run, with what is and is not known about them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.notes import Note
from lrplan.analysis.sweeps.scale.check import Check, check_largest
from lrplan.analysis.sweeps.scale.coverage import NARROW, Needed, cheapest_runs
from lrplan.analysis.sweeps.scale.laws import Edge, Laws, Prediction, fit_laws, settle
from lrplan.analysis.sweeps.scale.sources import Gathered, Source, gather_runs
from lrplan.analysis.sweeps.scale.trials import NAMES, SITE, Point
from lrplan.analysis.sweeps.scale.validation import MOST_STEPS, check_target
from lrplan.analysis.sweeps.scale.valley import SIZE_PRIORS
from lrplan.analysis.wording import lr_text, short

NEAR = 0.005  # nats above the best loss
FAR = 30  # times the largest size or length
FEW_STEPS = 100


@dataclass(frozen=True, kw_only=True)
class ScaleAdvice:
    """None is what the runs do not determine. `needed` has the runs that would."""

    parameters: float
    tokens: float
    lr: float | None
    batch_tokens: float | None
    weight_decay: float | None
    loss: float | None
    interval: dict[str, tuple[float, float] | None]  # 90%, for each of those four
    held: dict[str, float]  # the undetermined settings for which `lr` and `loss` hold
    near_best: dict[str, tuple[float, float]]  # the range of one setting that costs under 0.005 nats
    exponents: dict[str, dict[str, tuple[float, float]]]  # of each setting's law, with standard errors
    beyond: dict[str, float]  # the target over the nearest end of the runs' range; 1 inside it
    edge: Edge | None
    checks: tuple[Check, ...]
    needed: tuple[Needed, ...]
    notes: tuple[Note, ...]
    laws: Laws  # internal, as is the next
    size_on_trend: float

    def to_json(self) -> dict[str, Any]:
        plain = (*NAMES, *SITE, "interval", "held", "near_best", "exponents", "beyond")
        return {key: getattr(self, key) for key in plain} | {
            "diverges_at": self.edge and self.edge.diverged,
            "checks": [check._asdict() for check in self.checks],
            "needed": [needed._asdict() for needed in self.needed],
            "notes": self.notes,
        }


def advise_scale(
    runs: Source | Iterable[Source],
    *,
    to_parameters: float,
    to_tokens: float,
    to_batch_tokens: float | None = None,
) -> ScaleAdvice:
    """The learning rate, batch size, weight decay and final loss of a larger run, from small ones.

    `runs` are paths of sweeps, runs, logs or tables, loss curves, or mappings with a table's columns.
    `to_parameters` is counted as they count: for runs of lrplan, without the embedding.
    `to_batch_tokens` fixes the batch size. Raises `LogError` where the runs cannot be read.
    """
    return advise(gather_runs(runs), to_parameters, to_tokens, to_batch_tokens)


def advise(
    runs: Gathered,
    parameters: float,
    tokens: float,
    batch_tokens: float | None = None,
    seq_len: int = 1,
    size_on_trend: float | None = None,
) -> ScaleAdvice:
    """The settings follow the width, so they are read at `size_on_trend` where parameters misstate that."""
    given = {"parameters": parameters, "tokens": tokens, "batch_tokens": batch_tokens}
    for name, value in given.items():
        if (value is not None or name in SITE) and not (isinstance(value, int | float) and 1 <= value < 1e18):
            raise LogError(f"The target's {name} is {value!r}. Give a count from 1 to below 1e18.")
        if value:
            check_target(runs.trials, name, value)
    if tokens < (batch_tokens or 1):
        raise LogError(
            f"The target's {tokens:,.0f} tokens are less than one batch. Give those of the whole run."
        )
    target = {name: math.log(value) for name, value in given.items() if value}
    laws, size_on_trend = fit_laws(runs.trials, target), size_on_trend or parameters
    found: dict[str, Prediction] = {}
    run, edge = laws.held | target, None
    if has_lr := laws.has_lr(target):
        on_trend = target | {"parameters": math.log(size_on_trend)}
        found, run, edge = settle(laws, on_trend, lambda batch: sequences(batch, seq_len) * seq_len)
    height = float(laws.valley.height(run)) if laws.valley else 0.0
    if loss := laws.loss(target, height):
        found["loss"] = Prediction(*(round(value, 4) for value in loss))
    values = {name: found[name].value if name in found else given.get(name) for name in NAMES}
    needed = []
    for axis in (axis for axis in ("lr", *laws.held) if values[axis] is None):
        names = (*dict.fromkeys([*laws.conditions, *laws.held]),) if axis == "lr" else SITE
        needed += cheapest_runs(runs.trials, axis, run, names) if has_lr or axis == "lr" else []
    held = {name: runs.trials.value(name, log) for name, log in laws.held.items() if name not in target}
    beyond = {name: math.exp(log) for name, log in laws.beyond(target).items()}
    axes, checks = [name for name in found if name != "loss"], tuple(check_largest(runs.trials))
    return ScaleAdvice(
        parameters=parameters,
        tokens=tokens,
        **values,
        interval={name: found[name][1:] if name in found else None for name in NAMES},
        held=held,
        near_best={axis: _near_best(laws, axis, run, on_trend) for axis in axes},
        exponents={a: {n: laws.valley.exponent(a, n) for n in laws.conditions} for a in axes if laws.valley},
        beyond=beyond,
        edge=edge,
        checks=checks,
        needed=tuple(needed),
        notes=(*runs.notes, *_notes(laws, run, found, beyond, edge), *_failed(checks)),
        laws=laws,
        size_on_trend=size_on_trend,
    )


def sequences(batch_tokens: float, seq_len: int) -> int:
    """From 32 on it is a multiple of 8, so that a node's devices can share it."""
    count = batch_tokens / seq_len
    return 8 * round(count / 8) if count >= 32 else max(round(count), 1)


def _near_best(laws: Laws, axis: str, run: Point, target: Point) -> tuple[float, float]:
    """The learning rate follows another setting as that moves."""
    assert laws.valley is not None
    logs = run[axis] + np.linspace(-4, 4, 801)
    heights = laws.valley.height({**(run if axis == "lr" else {**laws.held, **target}), axis: logs})
    near = np.exp(logs[heights <= heights.min() + NEAR])
    return float(near[0]), float(near[-1])


def _failed(checks: tuple[Check, ...]) -> Iterable[Note]:
    if (worst := max((check.excess or 0 for check in checks), default=0)) > 4 * NEAR:
        yield Note(
            "test",
            f"The test on the largest size missed by up to {worst:.3f} nats, so this advice may miss by as "
            "much. Sweep a size that is nearer to the target.",
        )


def _notes(
    laws: Laws, run: Point, found: dict[str, Prediction], beyond: dict[str, float], edge: Edge | None
) -> Iterable[Note]:
    logs = laws.trials.where(np.isfinite(laws.trials.losses)).logs
    moved = [name for name in SITE if abs(logs[name] - run[name]).min() >= NARROW]
    if "lr" in found and laws.valley:
        leaning = [
            f"{SIZE_PRIORS[axis][0]:g} for the {NAMES[axis]}"
            for axis in SIZE_PRIORS
            if axis in found and laws.valley.exponent(axis, "parameters")[1] > SIZE_PRIORS[axis][1] / 2
        ]
        if leaning and "parameters" in moved:
            yield Note(
                "assumed",
                f"The largest size is only {math.exp(np.ptp(logs['parameters'])):.3g} times the smallest, so "
                f"the advice partly assumes AdamW's exponents of size: {' and '.join(leaning)}. "
                "Sweep a smaller model to measure them.",
            )
        if edge and (best := laws.setting("lr", run).value) > edge.limit:
            yield Note(
                "edge", f"The advice is below the trend's {lr_text(best)}, which is near runs that diverged."
            )
        steps = math.exp(run["tokens"] - run["batch_tokens"])
        if steps < min(FEW_STEPS, math.exp((logs["tokens"] - logs["batch_tokens"]).min())):
            yield Note("far", f"The run would have only {steps:.0f} steps. Check the target's tokens.")
        if steps > MOST_STEPS:
            yield Note("far", f"The run would have {short(steps)} steps. Check its tokens and batch size.")
    if "loss" in found:
        few = [name for name in moved if len({point[name] for point in laws.loss_points}) < 3]
        if few:
            what = " and ".join(f"two {'sizes' if name == 'parameters' else 'lengths'}" for name in few)
            yield Note(
                "assumed",
                f"With only {what}, the forecast has to assume how quickly the gains diminish. "
                "Add a third to measure it.",
            )
        if "lr" not in found:
            yield Note("untuned", "The forecast assumes that the target is tuned only as well as these runs.")
    if found and (far := [name for name, factor in beyond.items() if not 1 / FAR < factor < FAR]):
        what = " and ".join(f"{short(math.exp(run[name]))} {name.replace('_', ' ')}" for name in far)
        yield Note(
            "far", f"At {what}, the target is over {FAR} times beyond the runs. Test a run in between."
        )

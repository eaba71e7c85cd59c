"""The size, the settings and the final loss of a larger run, with what is and is not known about them."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.notes import Note
from lrplan.analysis.sweeps.scale.budget import best_size, flops_per_token, sizes_to_try
from lrplan.analysis.sweeps.scale.coverage import Needed, cheapest_runs
from lrplan.analysis.sweeps.scale.laws import MARGIN, Laws, Prediction
from lrplan.analysis.sweeps.scale.loss_law import fit_each_count
from lrplan.analysis.sweeps.scale.sources import Source, gather_runs
from lrplan.analysis.sweeps.scale.trials import AXES, NAMES, NARROW, SITE, Point
from lrplan.analysis.sweeps.scale.validation import MOST_STEPS, check_target
from lrplan.analysis.wording import short

Z = 1.645  # of a 90% interval
NEAR = 0.005  # nats above the best loss
WASTE = 0.05  # of the compute, which the largest batch may cost
FAR = 30  # times the largest size or length
Span = tuple[float, float]
Row = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class ScaleAdvice:
    """A setting that the runs do not state is None, and so is a loss that they do not determine."""

    parameters: float
    tokens: float
    lr: float | None
    batch_tokens: float | None
    weight_decay: float | None
    loss: float | None
    interval: dict[str, Span | None]  # 90%, for each of those four
    held: dict[str, float]  # the settings whose best value is unknown, so that they are the best tried
    near_best: dict[str, Span]  # a setting that costs under 0.005 nats, or a size under 1% of the budget
    exponents: dict[str, dict[str, Span]]  # of each setting's law, with standard errors
    beyond: dict[str, float]  # the target over the nearest end of the runs' range; 1 inside it
    diverges_at: float | None
    batch_costs: list[Row]
    largest_batch: float | None  # that wastes under 5% of the compute
    checks: list[Row]
    needed: tuple[Needed, ...]
    notes: tuple[Note, ...]
    laws: Laws  # internal

    def to_json(self) -> dict[str, Any]:
        plain = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "laws"}
        return plain | {"needed": [needed._asdict() for needed in self.needed]}


def advise_scale(
    runs: Source | Iterable[Source],
    *,
    to_parameters: float | None = None,
    to_tokens: float | None = None,
    to_batch_tokens: float | None = None,
    flops: float | None = None,
) -> ScaleAdvice:
    """The learning rate, batch size, weight decay and final loss of a larger run, from small ones.

    `runs` are paths of sweeps, runs, logs or tables, loss curves, or mappings with a table's columns.
    `to_parameters` is counted as they count: for runs of lrplan, without the embedding.
    A budget of `flops` takes the place of `to_tokens`, and without `to_parameters` it chooses the size too.
    `to_batch_tokens` fixes the batch size. Raises `LogError` where the runs cannot be read.
    """
    found = gather_runs(runs)
    laws = Laws.fit(found.trials)
    check_target(found.trials, {} if to_parameters is None else {"parameters": to_parameters})
    if (flops is None) == (to_tokens is None) or (flops is not None and not 1 <= flops < 1e35):
        raise LogError("Give either to_parameters and to_tokens, or a budget such as flops=1e20.")
    span = None
    if flops:
        sizes = np.array([to_parameters]) if to_parameters else sizes_to_try(laws.loss_law)
        tokens = flops / flops_per_token(laws.loss_law, sizes)
        at, span = best_size(laws.loss_law, sizes, tokens)
        to_parameters, to_tokens = round(sizes[at]), round(tokens[at])
    return advise(laws, to_parameters, to_tokens, to_batch_tokens, notes=found.notes, sizes=span)


def advise(
    laws: Laws,
    parameters: Any,
    tokens: Any,
    batch_tokens: float | None = None,
    *,
    notes: Iterable[Note] = (),
    sizes: Span | None = None,
    shift: float = 0.0,
) -> ScaleAdvice:
    trials, given = laws.trials, {"parameters": parameters, "tokens": tokens}
    given |= {} if batch_tokens is None else {"batch_tokens": batch_tokens}
    check_target(trials, given)
    target = {name: math.log(value) for name, value in given.items()}
    run, errors, edge = found = laws.predict(target, shift)
    values = laws.values(run) | given
    checks, biases = _test_on_largest(laws)
    interval: dict[str, Span | None] = dict.fromkeys(NAMES)
    for name, error in errors.items():
        width = Z * math.hypot(error, biases.get(name, 0))
        high = min(run[name] + width, edge if name == "lr" else 50)
        interval[name] = (math.exp(run[name] - width), math.exp(high))
    held = {name: values[name] for name in AXES if name in run and name not in errors | given}
    logs = trials.where(np.isfinite(trials.losses)).logs
    unknown = [axis for axis in AXES if axis in held or (axis in given and axis in logs and not errors)]
    beyond = {n: math.exp(x - np.clip(x, min(logs[n]), max(logs[n]))) for n, x in target.items() if n in logs}
    tuned, shifted = [axis for axis in AXES if axis in errors], {"parameters": run["parameters"] + shift}
    near_best = {axis: _near_best(laws, axis, run | shifted, edge) for axis in tuned}
    costs, largest = _batch_costs(laws, found, shift)
    return ScaleAdvice(
        **values,
        interval=interval,
        held=held,
        near_best=near_best | ({"parameters": sizes} if sizes else {}),
        exponents={axis: {name: laws.valley.exponent(axis, name) for name in SITE} for axis in tuned},
        beyond=beyond,
        diverges_at=math.exp(edge) if edge < math.inf else None,
        batch_costs=costs,
        largest_batch=largest,
        checks=checks,
        needed=tuple(grid for axis in unknown for grid in cheapest_runs(trials, axis, target)),
        notes=(*notes, *_notes(laws, found, beyond, checks)),
        laws=laws,
    )


def _near_best(laws: Laws, axis: str, run: Point, edge: float) -> Span:
    logs = np.minimum(run[axis] + np.linspace(-4, 4, 801), edge - MARGIN if axis == "lr" else math.inf)
    heights = laws.loss_law.slope(run) * laws.valley.wall(axis, {**run, axis: logs})
    near = np.exp(logs[heights <= heights.min() + NEAR])
    return float(near[0]), float(near[-1])


def _batch_costs(laws: Laws, found: Prediction, shift: float) -> tuple[list[Row], float | None]:
    """For the advised batch, and powers of two from the smallest tried to twice the largest."""
    if "batch_tokens" not in laws.valley.axes or "loss" not in found.run:
        return [], None
    site, tried = {name: found.run[name] for name in SITE}, laws.trials.logs["batch_tokens"]
    advised, tokens = round(math.exp(found.run["batch_tokens"])), math.exp(site["tokens"])
    most = min(2.5 * max(math.exp(tried.max()), 2 * advised), tokens / 10)
    powers = (laws.seq_len * 2**power for power in range(40))
    costs = []
    for batch in sorted({advised, *(each for each in powers if math.exp(tried.min()) / 1.5 < each < most)}):
        values = laws.values(laws.predict(site | {"batch_tokens": math.log(batch)}, shift).run)
        steps = round(tokens) // batch
        costs.append({"batch_tokens": batch, "lr": values["lr"], "steps": steps, "loss": values["loss"]})
    batches, losses = np.array([(cost["batch_tokens"], cost["loss"]) for cost in costs]).T
    wastes = (losses[losses.argmin() :] - losses.min()) / laws.loss_law.slope(site)
    return costs, float(f"{np.interp(WASTE, wastes, batches[losses.argmin() :]):.3g}")


def _test_on_largest(laws: Laws) -> tuple[list[Row], dict[str, float]]:
    """Predict each length of the largest size without its runs, and find each logarithm's mean miss."""
    trials, sizes = laws.trials, laws.loss_law.runs.logs["parameters"]
    if sizes[0] == sizes[-1]:
        return [], {}
    rest = Laws.fit(trials.where(trials.logs["parameters"] < sizes[-1]), laws.seq_len)
    largest = trials.where(trials.logs["parameters"] == sizes[-1])
    checks, misses = [], dict[str, list[float]]()
    for rows in largest.groups():
        best, truth = largest.trials[rows[0]], largest.point(rows[0])
        run, errors, _ = rest.predict({name: truth[name] for name in SITE})
        for name in errors:
            misses.setdefault(name, []).append(run[name] - truth.get(name, math.log(best.loss)))
        values = rest.values(run)
        away = sum(abs(largest.logs[name][rows] - run[name]) for name in largest.logs)
        excess = float(largest.losses[rows[np.argmin(away)]] - best.loss)
        checks.append(
            {name: getattr(best, name) for name in SITE}
            | {"lr": values["lr"], "batch_tokens": values["batch_tokens"]}
            | {"best_lr": best.lr, "best_batch_tokens": best.batch_tokens}
            | {"excess": excess if len(rows) > 1 and excess < math.inf else None}  # of the nearest run
            | {"loss_error": values["loss"] and values["loss"] - best.loss}
        )
    return checks, {name: float(np.mean(each)) for name, each in misses.items()}


def _notes(laws: Laws, found: Prediction, beyond: Point, checks: list[Row]) -> Iterator[Note]:
    run, law = found.run, laws.loss_law
    sizes = law.runs.logs["parameters"]
    if (worst := max((check["excess"] or 0 for check in checks), default=0)) > 4 * NEAR:
        text = f"The test on the largest size missed by up to {worst:.3f} nats, so this advice may miss too."
        yield Note("test", f"{text} Sweep a size that is nearer to the target.")
    if found.errors and np.ptp(sizes) < 1 and abs(math.log(beyond["parameters"])) >= NARROW:
        text = f"The largest size is only {math.exp(np.ptp(sizes)):.3g} times the smallest, so the effect"
        yield Note("assumed", f"{text} of size is partly assumed. Sweep a smaller model to measure it.")
    misses = abs(law.misses())
    if (odd := law.runs.trials[misses.argmax()]).where and misses.max() > max(0.1, 4 * np.median(misses)):
        yield Note("suspect", f"{odd.where} is {misses.max():.2f} nats off the others' trend. Check it.")
    if run.get("lr") == found.edge - MARGIN:
        yield Note("edge", "The learning rate is held down to half of what would diverge.")
    steps = math.exp(run["tokens"] - run.get("batch_tokens", math.nan))
    if steps > MOST_STEPS or (steps < 100 and run["tokens"] < law.runs.logs["tokens"].min()):
        yield Note("far", f"The run would have {short(steps)} steps. Check its tokens and batch size.")
    if far := [name for name, factor in beyond.items() if not 1 / FAR < factor < FAR]:
        what = " and ".join(f"{short(math.exp(run[name]))} {name.replace('_', ' ')}" for name in far)
        yield Note("far", f"At {what}, the target is over {FAR} times beyond the runs. Test one in between.")
    if "loss" not in run:
        yield Note("unknown", "To forecast the loss, vary what the target changes: size, length or batch.")
        return
    if "lr" not in found.errors:
        yield Note("untuned", "The forecast assumes that the target is tuned only as well as these runs.")
    if (fits := fit_each_count(law.runs))[1:]:
        best, other = ("second", law) if law.embeddings.any() else ("first", fits[1])
        text = f"The forecast is {fits[0].loss(run):.3f} with your sizes as they are, and"
        yield Note("counted", f"{text} {other.loss(run):.3f} less an embedding. The {best} fits better.")
    elif not (law.embeddings.any() or law.runs.trials[0].folder):
        text = "If your sizes include the embedding, which bends the laws, give a table with the columns"
        yield Note("counted", f"{text} width and vocab.")

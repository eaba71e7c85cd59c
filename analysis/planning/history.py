"""The run that is to be continued: which of the logs it is, its schedule, and how far it has got."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lrplan.analysis.logs.columns import listing
from lrplan.analysis.logs.curve import LogError, LossCurve, RunFacts
from lrplan.analysis.logs.health import Health, health_of
from lrplan.analysis.logs.log import UNUSED_LRS
from lrplan.analysis.logs.saved_schedule import saved_checkpoints
from lrplan.analysis.logs.setup import facts_of, notes_on_setup
from lrplan.analysis.notes import Note
from lrplan.analysis.planning.evidence import Evidence, gather_evidence
from lrplan.analysis.planning.limits import Limit, stability_limit
from lrplan.records import Run, RunError
from lrplan.records.run import run_folder
from lrplan.scheduler import Schedule
from lrplan.scheduler.checks import number, positive
from lrplan.scheduler.pieces import Cooldown

if TYPE_CHECKING:
    from lrplan.analysis.forecast.predict import Forecast

MOST_STEPS = 10_000_000  # a forecast holds the learning rate of every step in memory
_COLD = 0.02  # of the peak: a learning rate this low leaves nothing to cool down
_SIZES = {"tokens_per_step": "the batch size", "parameters": "the model's size"}


@dataclass(frozen=True)
class History:
    """With only a schedule, it stands for a finished run that has no log."""

    schedule: Schedule  # as planned, where the log shows that; else as far as the log goes
    base_lr: float | None  # None where the user did not say
    done: int  # finished updates
    curve: LossCurve | None = None
    others: tuple[LossCurve, ...] = ()  # further logs of the same model and data
    run: Run | None = None  # where lrplan trained it
    why_no_curve: str | None = None  # for such a run
    notes: tuple[Note, ...] = ()
    grad_norms: ArrayLike = 1.0  # for the bound
    facts_without_log: RunFacts = field(default_factory=RunFacts)
    damaged: tuple[int, ...] = ()  # the steps of checkpoints that were found unusable
    logs: Sequence[LossCurve] = ()  # all that were given, also those that do not compare

    @classmethod
    def of(cls, curves: LossCurve | Sequence[LossCurve], run: str | LossCurve | None = None) -> "History":
        """The history of `run`, with the curves that compare with it as further evidence."""
        from lrplan.analysis.logs.schedule_fit.planned import planned_schedule

        curves = [curves] if isinstance(curves, LossCurve) else list(curves)
        curve = run if isinstance(run, LossCurve) else choose(curves, run)
        others, notes = comparable([other for other in curves if other is not curve], curve)
        notes = (*notes_on_setup(curve.setup), *notes)
        if not (curve.schedule and curve.base_lr):
            schedule, guess = planned_schedule(curve)
            if schedule.warmup >= len(curve.lrs) - 1 > 0:
                raise LogError(
                    f"{curve.name or 'The log'} ends at step {len(curve.lrs):,}, inside its warmup, "
                    "so it does not show the peak learning rate. Give the planned schedule with --steps, "
                    "--lr and --warmup."
                )
            notes = (guess, *notes, *notes_on_stages(curve, None))
            return cls(schedule, curve.peak_lr, len(curve.lrs), curve, others, notes=notes, logs=curves)
        folder = run_folder(curve.source) if curve.source else None
        stored = Run.open(folder) if folder else None
        ours = stored if stored and stored.schedule == curve.schedule else None
        # A run of ours continues from its newest checkpoint, though its log may be ahead of that.
        saved = [step for step in saved_checkpoints(curve.source) if step <= curve.schedule.steps]
        done = (ours and ours.checkpoints.newest()) or max([curve.updates, *saved])
        notes = (*notes, *notes_on_stages(curve, ours))
        return cls(curve.schedule, curve.base_lr, done, curve, others, ours, notes=notes, logs=curves)

    @classmethod
    def of_schedule(cls, run: Run) -> "History":
        return cls(run.schedule, run.lr, run.checkpoints.newest(), run=run, facts_without_log=facts_of(run))

    @classmethod
    def of_run(
        cls, run: Run, loss: str | None = None, step: str | None = None, lr: str | None = None
    ) -> "History":
        """A run of ours stores its schedule apart from its log, so it can be planned without a usable log."""
        notes = (UNUSED_LRS,) if lr else ()
        bare = replace(cls.of_schedule(run), notes=(*notes, *notes_on_setup(facts_of(run).setup)))
        if not run.metrics_path.exists():
            return replace(bare, why_no_curve="The run has logged no loss yet.")
        from lrplan.analysis.logs.read import read_curve

        try:
            history = cls.of(read_curve(run.path, loss=loss, step=step))
        except (LogError, RunError) as error:
            return replace(bare, why_no_curve=str(error))
        return replace(history, notes=(*notes, *history.notes))

    def with_grad_norms(
        self, source: str, step_column: str | None = None, stage: int | None = None
    ) -> "History":
        """Give the bound the measured gradient norms in a file or a log."""
        from lrplan.analysis.logs.grad_norms import read_grad_norms

        if self.run:
            raise LogError(
                f"`lrplan extend` takes no gradient norms, so it would not train {self.run.path} at the "
                "learning rates that --grad-norms gives. Leave it out. To see what the norms would change, "
                "describe the run with --steps, --lr, --warmup and the other schedule flags."
            )
        norms, note = read_grad_norms(source, self.schedule.steps, step_column, stage)
        return replace(self, grad_norms=norms, notes=(*self.notes, Note("gradient norms", note)))

    def with_facts(self, **facts: float | None) -> "History":
        """State the `parameters`, `tokens_per_step` or `weight_decay` that the logs do not, unless None."""
        given: dict[str, Any] = {name: value for name, value in facts.items() if value is not None}
        for name, value in given.items():
            flag = "--" + name.replace("_", "-")
            number(flag, value, 0) if name == "weight_decay" else positive(flag, value)
        stated = self.facts.weight_decay
        if stated is not None and not math.isclose(stated, given.get("weight_decay", stated)):
            raise LogError(f"{self.name} states a weight decay of {stated:g}. Leave out --weight-decay.")
        decay = {"weight_decay": given["weight_decay"]} if "weight_decay" in given else {}
        return replace(
            self,
            curve=replace(self.curve, **given) if self.curve and given else self.curve,
            others=tuple(replace(c, **decay) if c.weight_decay is None else c for c in self.others),
            facts_without_log=replace(self.facts_without_log, **given),
        )

    @property
    def facts(self) -> RunFacts:
        return self.curve or self.facts_without_log

    def length(
        self, steps: int | None, tokens: int | None, hours: float | None, start: int | None = None
    ) -> int:
        """The new length, from whichever one is given. `hours` is the time to train from the branch."""
        if [steps, tokens, hours].count(None) != 2:
            raise LogError("Give the new length once: --to-steps N, --to-tokens N or --hours H.")
        if tokens is not None:
            if self.run and len(self.run.stages) > 1:
                return self.run.steps_for(tokens)
            if not (per_step := self.facts.tokens_per_step):
                raise LogError("The tokens in a step are not known. Give --tokens-per-step, or --to-steps.")
            return int(tokens // per_step)
        if hours is not None:
            if not (per_step := self.hours(1)):
                raise LogError("--hours needs a log with times, to know the pace. Give --to-steps.")
            first = min(self.schedule.branch_step if start is None else start, self.done)
            return first + int(number("--hours", hours, 0, 1e6) / per_step)
        return steps or 0

    @cached_property
    def fitted(self) -> tuple["Forecast | None", str | None]:
        """The forecast, or else why there is none."""
        if self.curve is None:
            return None, self.why_no_curve
        if self.failed:
            return None, f"A forecast does not hold for a run that {self.health.verb}."
        from lrplan.analysis.forecast.predict import fit_forecast  # scipy takes a second to load

        try:
            return fit_forecast(self.others, about=self.curve), None
        except LogError as error:
            return None, str(error)

    @cached_property
    def evidence(self) -> Evidence:
        limit = self.limit.lr if self.limit else math.inf
        return gather_evidence(self.schedule, self.base_lr, self.facts.weight_decay, self.fitted[0], limit)

    @cached_property
    def limit(self) -> Limit | None:
        return stability_limit(self.curve, self.others, self.run) if self.curve else None

    def is_unstable(self, multiplier: float) -> bool:
        return bool(self.limit and self.base_lr and multiplier * self.base_lr > 1.001 * self.limit.lr)

    @property
    def unit(self) -> str:
        return self.curve.unit if self.curve else "nats"

    @cached_property
    def checkpoints(self) -> list[int]:
        """The steps that a run of ours, transformers' Trainer or `BranchCheckpoint` has saved; else none."""
        if self.run:
            return [step for step in self.run.checkpoints.steps() if step not in self.damaged]
        return list(saved_checkpoints(self.curve.source)) if self.curve else []

    def verified(self, chosen: "Callable[[History], int]") -> "History":
        """Leave out each checkpoint that is `chosen` and that a branch would refuse. Only those are read."""
        if not self.run or (step := chosen(self)) not in self.checkpoints:
            return self
        try:
            self.run.checkpoints.verify(step)
        except RunError as error:
            note = Note("damaged", f"No branch can start at step {step:,}: {error}")
            done = max((each for each in self.checkpoints if each != step), default=0)
            left = replace(self, done=done, damaged=(*self.damaged, step), notes=(*self.notes, note))
            return left.verified(chosen)
        except OSError:  # we may not be allowed to read a colleague's weights, which is no damage
            pass
        return self

    @property
    def name(self) -> str:
        return str(self.run.path) if self.run else self.curve.name if self.curve else ""

    @cached_property
    def health(self) -> Health:
        return health_of(self.curve) if self.curve else Health("healthy")

    @property
    def failed(self) -> bool:
        """Whether it has diverged or is overfitting. Neither the advice nor the forecast holds then."""
        return self.health.severe or self.health.kind == "overfitting"

    @property
    def parameters(self) -> int | None:
        return self.facts.parameters or (self.run.shape.parameters if self.run else None)

    def describe(self) -> str:
        return self.schedule.describe(self.base_lr or 1.0)

    def lr(self, factor: float) -> float | None:
        return None if self.base_lr is None else self.base_lr * factor

    def lrs(self, schedule: Schedule, start: int) -> NDArray[np.float64]:
        """The log's own learning rates up to `start`, and those of `schedule` from there."""
        assert self.curve and self.base_lr
        lrs, logged = self.base_lr * schedule.factors(), self.curve.lrs[:start]
        lrs[: len(logged)] = logged
        return lrs

    def tokens_at(self, step: int) -> float | None:
        if self.run and len(self.run.stages) > 1:
            return self.run.tokens_at(step)
        per_step = self.facts.tokens_per_step
        return step * per_step if per_step else None

    def hours(self, steps: int) -> float | None:
        pace = self.facts.seconds_per_step
        return None if pace is None else steps * pace / 3600

    @property
    def can_cool_down(self) -> bool:
        """Whether the run is past its warmup, and has neither begun its cooldown nor decayed to nothing."""
        schedule, done = self.schedule, self.done
        if done <= schedule.warmup or done >= (schedule.cooldown_start or done + 1):
            return False
        return schedule(min(done, schedule.steps - 1)) > _COLD * schedule.peak

    @property
    def usual_cooldown(self) -> Cooldown:
        """That of the schedule which was tuned, if it is a part of the run; else the default."""
        usual = self.schedule.tuned._cooldown or Cooldown()
        return usual if 0 < usual.fraction < 1 else usual._replace(fraction=Cooldown().fraction)


def notes_on_stages(curve: LossCurve, run: Run | None) -> Iterator[Note]:
    if curve.stated_changes:
        yield Note("stages", f"The recipe changed {curve.changes[-1]}, and an extension keeps that.")
    if not (run and curve.column == "val_loss"):
        return
    mix = run.stages[-1].mix
    splits = [split for split in run.data_summary.held_out if split.weight or split.name in mix]
    if len(splits) > 1 and (names := [split.name for split in splits if split.name in mix]):
        mixed = f"'val_loss' is that of the {'first ' * curve.has_changed('mix')}mixture."
        store = max(names, key=mix.__getitem__)
        yield Note("stores", f"{mixed} To forecast one store, give --loss-column val_loss/{store}.")


def choose(curves: Sequence[LossCurve], run: str | None = None) -> LossCurve:
    """The curve with the name, path or part of a name `run`. Default: the longest, then the lowest loss."""
    if not curves:
        raise LogError("There are no curves to continue. Give at least one.")
    if run is None:
        ranks = [(health_of(curve).severe, -curve.steps[-1]) for curve in curves]
        leaders = [curve for curve, rank in zip(curves, ranks, strict=True) if rank == min(ranks)]
        all_final = all(curve.final_loss is not None for curve in leaders)  # else the two scales would mix
        return min(leaders, key=lambda curve: (curve.final_loss or 0.0) if all_final else curve.losses[-1])
    found = (
        [curve for curve in curves if curve.name == run]
        or [curve for curve in curves if curve.source and Path(curve.source).resolve() == Path(run).resolve()]
        or [curve for curve in curves if run in curve.name]
    )
    if len(found) != 1:
        names = listing([curve.name for curve in found or curves], most=20)
        raise LogError(
            f"{run!r} names {len(found)} of the logs. Give one of these, or a part of it: {names}."
        )
    return found[0]


def comparable(
    curves: Sequence[LossCurve], chosen: LossCurve
) -> tuple[tuple[LossCurve, ...], tuple[Note, ...]]:
    """The curves that may be fitted together with `chosen`, and notes on those that may not."""
    kept, left_out = [], dict[str, list[str]]()
    for curve in curves:
        keys = [key for key, value in curve.setup.items() if chosen.setup.get(key, value) != value]
        for fact, name in _SIZES.items():
            sizes = getattr(curve, fact), getattr(chosen, fact)
            if not keys and all(sizes) and not math.isclose(*sizes, rel_tol=0.02):
                keys.append(name)
        if curve.stated_changes != chosen.stated_changes:
            keys = [key for key in keys if key != "changes"] or ["their changes of recipe"]
        if keys := keys + ["the loss's unit"] * (curve.unit != chosen.unit):
            left_out.setdefault(", ".join(keys), []).append(curve.name)
        else:
            kept.append(curve)
    notes = [
        f"Left out of the fit, for differing in {keys}: {listing(names, most=1)}."
        for keys, names in left_out.items()
    ]
    if len(columns := sorted({curve.column for curve in (chosen, *kept)})) > 1:
        fix = "Unless they measure the same thing, name one with --loss-column."
        notes.append(f"The losses come from different columns: {listing(columns)}. {fix}")
    return tuple(kept), tuple(Note("other logs", text) for text in notes)

"""From a command to a job: the run to start or resume, checked in full before anything is written."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from lrplan.data import Batches, DataError, DataOrder, TokenStore
from lrplan.data.sampling.mixture import Mixture
from lrplan.models import ModelConfig
from lrplan.models.config import SHAPE, round_up
from lrplan.records import Run, RunError, Stage
from lrplan.records.files import PARTIAL, nearest_existing
from lrplan.records.lock import LOCK
from lrplan.records.metrics import Row
from lrplan.records.ranks import world_size
from lrplan.records.retention import Retention
from lrplan.records.run import RUN_FILE
from lrplan.records.stages import describe_value
from lrplan.scheduler import Schedule
from lrplan.scheduler.settings import CUSTOM, from_settings, schedule_file, to_settings
from lrplan.train.jobs.command_line import how_to_extend, resume_command, sweep_command
from lrplan.train.jobs.expectation import Expectation
from lrplan.train.jobs.pretrained import with_shape
from lrplan.train.jobs.tasks import Task, load_tasks
from lrplan.train.machine.memory import state_bytes
from lrplan.train.settings.config import (
    RECIPE_KEYS,
    SCHEDULE_KEYS,
    Mix,
    TrainConfig,
    require_readable,
    run_settings,
)
from lrplan.train.settings.declare import ConfigError, flag


@dataclass(frozen=True)
class Job:
    outline: Run  # the run without its settings
    config: TrainConfig
    store: TokenStore  # of a mixture, any one
    notes: tuple[str, ...] = ()  # for the user, before training starts
    expectation: Expectation | None = None  # of a branch's loss
    promised: tuple[float, float, float] | None = None  # its end, as forecast from more logs than one
    in_sweep: bool = False  # a sweep trains lost checkpoints again, if need be from step 0
    lost_end: bool = False  # the run had finished, but its last checkpoint is missing or damaged
    on_row: Callable[[Row], None] | None = None  # gets each row once it is logged

    @cached_property
    def run(self) -> Run:
        return replace(self.outline, config=self.config.to_stored())

    @property
    def first_step(self) -> int:
        return self.run.first_step

    @cached_property
    def order(self) -> DataOrder:
        return DataOrder.from_dict(self.run.data)

    @property
    def model(self) -> ModelConfig:
        return self.run.shape

    @property
    def checkpoint_bytes(self) -> int:
        return state_bytes(self.config, self.model)

    def batches(self) -> Batches:
        return Batches(self.order, self.store)

    def tasks(self) -> list[Task]:
        store = self.store
        return load_tasks(self.config.tasks, store.path, store.start_id, self.run.init, self.config.seq_len)

    def is_finished(self) -> bool:
        return self.run.status().state == "finished" and not self.lost_end

    def last_row(self) -> Row:
        """The last row that this run logged itself. A branch's log begins with its parent's."""
        return next((row for row in self.run.metrics()[-1:] if row["step"] > self.first_step), {})

    @cached_property
    def retention(self) -> Retention:
        return Retention.of(self.run, self.config.stop_at)

    def noting(self, *notes: str) -> "Job":
        return replace(self, notes=(*self.notes, *notes))

    @classmethod
    def resuming(cls, stored: Run, config: TrainConfig, mixture: Mixture, in_sweep: bool = False) -> "Job":
        """With this start's run settings, and the stores where they now lie."""
        require_readable(stored)
        order = DataOrder.of(stored)
        if max(len(mixture.stores), len(order.weights)) > 1 and not order.is_read_from(mixture):
            raise RunError(
                f"{stored.path} holds another run: it reads {describe_value(order.stages[-1].shares)}, and "
                "these are other stores or other weights. Give another --out for a new run, or change its "
                f"data with `lrplan branch`. To resume it:\n  {resume_command(stored)}"
            )
        order, store = order.moved_to(*mixture.stores), mixture.stores[0]
        run, saved = replace(stored, config={}, data=order.to_dict()), stored.checkpoints.steps()
        for step in saved:
            run.checkpoints.require_own(step)
        cleared = in_sweep and not saved  # to save space: a sweep needs only the loss of a finished run
        lost_end = run.status().state == "finished" and not cleared and run.checkpoints.damage(config.steps)
        return cls(run, config, store, in_sweep=in_sweep, lost_end=bool(lost_end)).checked(idle=mixture.idle)

    def needs_init(self) -> bool:
        """Whether this start will read the weights of --init."""
        return bool(self.run.init) and not (
            self.first_step or self.run.checkpoints.steps() or self.is_finished()
        )

    def checked(self, processes: int | None = None, idle: Sequence[TokenStore] = ()) -> "Job":
        """With the stores of --validate in its order. The `idle` stores of a mixture are added to those."""
        config = replace(self.config, validate=(*self.config.validate, *(str(each.path) for each in idle)))
        try:
            order = self.order.watching(map(TokenStore.open, config.validate))
        except DataError as error:
            raise DataError(f"{error}\nOr give --validate other stores, or '' for none.") from None
        job = replace(self, outline=replace(self.outline, data=order.to_dict()), config=config)
        job.batches()
        if not job.is_finished():
            job.tasks()
            order.require(config.steps, config.allow_repeat)
            _require_even_split(config.batch_size, processes or world_size())
        if not config.allow_overlap:
            order.refuse_overlap(existing_run(job.run.path) or job.run.find_parent())
        return job


def passes_text(job: Job) -> str:
    """How often the run goes through each store that it reads."""
    uses = job.order.uses(job.config.steps)
    if len(uses) == 1:
        return f"{uses[0].passes:.2f} passes over the store."
    width = max(len(use.name) for use in uses)
    return f"from {len(uses)} stores:" + "".join(
        f"\n  {use.name:{width}} {100 * use.share:6.3g}%  {use.passes:#.3g} passes over its "
        f"{use.train_tokens:,} tokens"
        for use in uses
    )


def as_mix(data: Path | None, mix: Any) -> Any:
    """The value of --mix, unchecked. --data is a mixture of one store."""
    if data is not None and mix is not None:
        raise ConfigError("--data and --mix both name the data. Give one of them, in the config file too.")
    return mix if data is None else {str(data): 1}


def open_data(data: Path | None, mix: Any) -> Mixture:
    if not (weights := Mix(mix=as_mix(data, mix)).mix):
        raise ConfigError("There is no data. Give --data STORE, or --mix STORE=WEIGHT,STORE=WEIGHT.")
    return Mixture.open(weights)


def train_job(data: Path | None, out: Path, given: Mapping[str, Any]) -> Job:
    """A new run, or its resume where `out` already holds it. `given` may have a `mix` for `data`."""
    given, published = with_shape(given, existing_run(out) if given.get("init") else None)
    mix = given.pop("mix", None)
    file, own = schedule_file(given.get("schedule")), given.get("schedule") == CUSTOM and existing_run(out)
    if file or own:
        schedule = own.schedule if own else from_settings({key: given.get(key) for key in SCHEDULE_KEYS})
        config = TrainConfig.resolve({**given, **to_settings(schedule)})
    else:
        config = TrainConfig.resolve(given)
        schedule = config.build_schedule()
    model = ModelConfig(**{key: getattr(config, key) for key in SHAPE})
    mixture = open_data(data, mix)
    store = mixture.stores[0]
    if stored := existing_run(out):
        _require_same_recipe(stored, config, schedule, from_file=bool(file))
        return Job.resuming(stored, TrainConfig.from_stored(stored.config, **run_settings(given)), mixture)
    order = DataOrder.begin(mixture, seed=config.seed, batch_size=config.batch_size, seq_len=config.seq_len)
    model = published.shape if published else replace(model, vocab_size=round_up(store.vocab_size, 64))
    run = Run(
        path=out,
        model=asdict(replace(model, document_end=store.eot_id if config.document_mask else None)),
        init=published.record(mixture.stores, config.seq_len) if published else None,
        schedule=schedule,
        data=order.to_dict(),
        family="",
        stages=(Stage.of(0, vars(config), order.stages[0].shares),),
    )
    run = replace(run, family=f"{out.resolve().name}-{run.id[:6]}")
    job = Job(run, config, store).checked(idle=mixture.idle)
    if published and "lr" not in given:
        raise ConfigError(
            "Give --lr with --init. The default is for a new model, and can undo much of what a trained one "
            f"has learned. This sweep finds the best:\n  {sweep_command(config, mixture.by_path, out)}"
        )
    return job


def existing_run(out: Path) -> Run | None:
    """The run in `out`, or None where a new one may be made there."""
    if (out / RUN_FILE).exists():
        return Run.open(out)
    nearest = nearest_existing(out)
    if not nearest.is_dir():
        raise RunError(f"{nearest} is a file. Give --out a new or empty folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise RunError(f"You may not write in {nearest}. Give another --out.")
    if out.exists() and set(out.iterdir()) - {out / LOCK, *out.glob(f"{RUN_FILE}.*{PARTIAL}")}:
        raise RunError(f"{out} is not empty and has no {RUN_FILE}. Give --out a new or empty folder.")
    return None


def _require_same_recipe(stored: Run, config: TrainConfig, schedule: Schedule, from_file: bool) -> None:
    if stored.parent and stored.is_branch:
        raise RunError(
            f"{stored.path} holds a branch of {stored.parent.path}. Give another --out, or resume it with:\n"
            f"  {resume_command(stored)}"
        )
    before = TrainConfig.from_stored(stored.config)
    # Different settings can give one schedule, and those derived from a file do not tell two schedules apart.
    by_schedule = from_file or before.schedule == CUSTOM or stored.schedule == schedule
    keys = [key for key in RECIPE_KEYS if not (by_schedule and key in SCHEDULE_KEYS)]
    if before.init != config.init:  # the shape follows from it
        keys = [key for key in keys if key not in SHAPE]
    fix = how_to_extend(stored, config.steps) if config.steps > before.steps else ""
    refuse_changes(stored.path, {key: (getattr(before, key), getattr(config, key)) for key in keys}, fix)
    if stored.schedule != schedule:
        raise RunError(
            f"{stored.path} holds another run: it was started with another schedule "
            f"({stored.schedule.describe(stored.lr)}). "
            f"Give the same --schedule to resume it, or another --out for a new run.{fix}"
        )


def refuse_changes(out: Path, before_and_now: dict[str, tuple[object, object]], fix: str = "") -> None:
    changes = [f"{flag(key)} {old}, not {new}" for key, (old, new) in before_and_now.items() if old != new]
    if changes:
        raise RunError(
            f"{out} holds another run: it was started with {'; '.join(changes)}. "
            f"Give the same settings to resume it, or another --out for a new run.{fix}"
        )


def _require_even_split(batch_size: int, processes: int) -> None:
    if batch_size % processes:
        counts = [n for n in range(1, min(batch_size, 2 * processes) + 1) if batch_size % n == 0]
        raise ConfigError(
            f"A batch of {batch_size} sequences (--batch-size) cannot be divided among {processes} "
            f"processes. Use a number that divides it, such as {', '.join(map(str, counts[-4:]))}."
        )

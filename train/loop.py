"""The training loop."""

from contextlib import closing, nullcontext
from functools import cache, partial

from torch import Tensor

from lrplan.data import DataError
from lrplan.data.sampling.stage import HeldOut, weighted_loss
from lrplan.records.heartbeat import POLL_S, SaveRequests, repeating
from lrplan.records.metrics import Row
from lrplan.train.engine.checkpoint import Saver, load_tensors
from lrplan.train.engine.learner import Learner
from lrplan.train.engine.loader import Loader
from lrplan.train.engine.pretrained_weights import InitWeights
from lrplan.train.jobs.errors import Diverged
from lrplan.train.jobs.job import Job
from lrplan.train.jobs.verdict import judge
from lrplan.train.machine import hardware
from lrplan.train.machine.distributed import World
from lrplan.train.machine.signals import StopRequest
from lrplan.train.tracking import profiler
from lrplan.train.tracking.logbook import Clock, Logbook
from lrplan.train.tracking.statistics import UpdateStatistics, weight_rms


class Loop:
    def __init__(self, job: Job, world: World, start: int) -> None:
        self.job, self.world, self.config = job, world, job.config
        self.step = start  # finished updates
        self.loader, self.tasks = Loader(job.batches(), job.config, world), job.tasks()
        self.learner = Learner(job.model, job.config, world)
        self.saver = Saver(job, world, self.learner.tensors())
        self.statistics = UpdateStatistics(job, world, start)
        self.peak_flops = hardware.peak_flops(world.device) if self.learner.bf16 else None
        self.requests = SaveRequests(job.run.folder)
        if start:
            load_tensors(job.run.checkpoints.path(start), self.learner.tensors())
            self.learner.set_step(start, job.run.checkpoints.about(start).get("gradients"))
            if start == job.first_step and job.run.changes.keys() & {"mix", "batch_size", "seq_len"}:
                self.learner.spikes.forget()
        elif job.run.init:
            InitWeights(job.run.init, job.model).fill(self.learner.parameters)

    def train(self, stop: StopRequest, logbook: Logbook | None) -> None:
        """Train to the end, to --stop-at or to a request to stop. The last update is saved."""
        config, run = self.config, self.job.run
        steps = range(self.step, min(config.steps, config.stop_at or config.steps))
        elapsed_s = run.checkpoints.about(self.step)["elapsed_s"] if self.step else 0.0
        clock = Clock(run.tokens_at(self.step), elapsed_s)
        trace_file = run.folder / f"trace-rank{self.world.rank}.json" if config.profile else None
        with (
            closing(self.loader.training(steps)) as batches,
            profiler.trace(trace_file, len(steps)) as traced,
            repeating(self.requests.collect, POLL_S) if self.world.is_leader else nullcontext(),
        ):
            for batch in batches:
                lr = run.lr_at(self.step)
                loss, grad_norm = self.learner.update(batch, lr)
                self.statistics.add(loss, grad_norm)
                self.step += 1
                is_logged = self.step % config.log_every == 0 or self._is_evaluated()
                row = self._measure(lr, loss, grad_norm, clock) if is_logged else None
                if logbook:
                    logbook.note(self.step, row)
                ending = self.saver.has_failed() or self.loader.failure() is not None or stop.is_made()
                called = self.world.any(ending or bool(self.requests.waiting))  # most steps vote only once
                leaving = (called and self.world.any(ending)) or self.step == steps.stop
                is_due = self.step % config.checkpoint_every == 0 or self.job.retention.is_kept(self.step)
                if called or leaving or is_due:
                    self._save(clock)
                traced()
                if leaving:
                    break
        self.saver.wait()
        self._require_data()

    def _save(self, clock: Clock) -> None:
        self._require_finite()
        requests = self.requests.take()
        about = {
            "kept": bool(requests) or self.job.retention.is_kept(self.step),
            "requests": requests,
            "elapsed_s": clock.elapsed_s(),
            "since_row": self.statistics.to_stored(),
            "gradients": self.learner.spikes.to_stored(),
            "processes": self.world.size,
        }
        self.learner.copied = self.saver.save(self.step, self.learner.tensors(), about)

    def complete_row(self, logbook: Logbook | None, named_only: bool = False) -> None:
        """Measure the model before this start trains it, and add to the log what it lacks for this step."""
        losses = self.evaluate(named_only)
        self._require_data()
        if logbook:
            logbook.amend(losses)

    def _require_data(self) -> None:
        failure = self.world.first(self.loader.failure())
        if isinstance(failure, DataError | OSError):
            raise DataError(
                f"{failure}\nTraining stopped, and step {self.step:,} is saved. Once the store can be read, "
                "give the command again."
            )
        if failure:
            raise failure

    def _is_evaluated(self) -> bool:
        return self.step % self.config.eval_every == 0 or self.step == self.config.steps

    def _require_finite(self) -> None:
        if (good := self.learner.good_updates()) < self.step:
            self.step = good
            self.saver.wait()  # of an earlier, sound step
            raise Diverged(self.job, self.world.lead(partial(judge, self.job, good + 1)), good + 1)

    def _measure(self, lr: float, loss: Tensor, grad_norm: Tensor, clock: Clock) -> Row:
        self._require_finite()
        config, tokens = self.config, self.job.run.tokens_at(self.step)
        row = {
            "step": self.step,
            "lr": lr,
            "train_loss": self.world.sum(loss).item() / self.world.size,
            "grad_norm": grad_norm.item(),
            **self.statistics.to_row(self.step),
            "weight_rms": weight_rms(self.learner.parameters.values(), self.world),
            "tokens": tokens,
            "tokens_per_s": round(clock.tokens_per_s(tokens), 1),
        }
        row |= self.learner.spikes.to_row()
        if len(self.job.order.held_out) > 1:
            row |= {f"tokens/{name}": n for name, n in self.job.order.tokens_by_store(self.step).items()}
        if self.peak_flops:
            flops = row["tokens_per_s"] * self.job.model.flops_per_token(config.seq_len)
            row["mfu"] = round(flops / (self.peak_flops * self.world.size), 4)
        if self._is_evaluated():
            row |= self.evaluate()
        clock.restart_lap(tokens)
        return row | {"elapsed_s": clock.elapsed_s()}

    def evaluate(self, named_only: bool = False) -> Row:
        """The figures of this step, or none if any process could not read its sequences.

        `named_only` leaves out val_loss, so that watching adds no point to that curve.
        """

        @cache  # a sample may be the full split
        def loss(split: HeldOut, sequences: int) -> float:
            return self.learner.evaluate(self.loader.validation(sequences, split))

        order = self.job.order
        losses = {key: value for task in self.tasks for key, value in self.learner.score(task).items()}
        for key in ("val_loss", "full_val_loss") if self.step in (0, self.config.steps) else ("val_loss",):
            most = self.config.eval_sequences if key == "val_loss" else None
            by_store = {
                split: loss(split, order.sequences_of(split, most)) for split in self.loader.batches.validated
            }
            losses |= {} if named_only else {key: weighted_loss(by_store)}
            if len(by_store) > 1 or self.config.validate:
                losses |= {f"{key}/{split.name}": value for split, value in by_store.items()}
        return {} if self.world.any(self.loader.validation_failure is not None) else losses

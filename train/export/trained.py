"""A run's model outside training: the weights of one checkpoint, or the mean of several."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from lrplan.data import DataOrder, TokenStore
from lrplan.records import Run, RunError
from lrplan.train.jobs.command_line import resume_command
from lrplan.train.jobs.pretrained import PretrainedModel
from lrplan.train.settings.config import TrainConfig, require_readable
from lrplan.train.settings.declare import COUNT

if TYPE_CHECKING:
    from lrplan.models import Llama

LONGEST = 2048  # tokens in a sequence, for a published model whose context is longer


@dataclass(frozen=True)
class Trained:
    run: Run
    steps: tuple[int, ...]  # of the checkpoints to average

    @classmethod
    def open(cls, path: Path, step: int | None = None, average: int = 1) -> "Trained":
        """The last `average` checkpoints up to that of `step`, which is the newest by default.

        Each is held to its checksums, and must be the run's own.
        """
        COUNT.check("average", average)
        run = Run.open(path)
        require_readable(run)
        saved, last = run.checkpoints.steps(), run.status().saved
        if not saved:
            raise RunError(f"{path} has no checkpoint. Let it train, or restore its checkpoints folder.")
        if last > saved[-1] and step in (None, last):
            raise _lost(run, last, f"The last checkpoint of {path}, of step {last}, is missing.")
        if step is not None and step not in saved:
            nearest = sorted(sorted(saved, key=lambda other: abs(other - step))[:8])
            raise RunError(f"{path} has no checkpoint at step {step}. Give --step one of {_listed(nearest)}.")
        saved = [other for other in saved if step is None or other <= step]
        if average > len(saved):
            raise RunError(
                f"--average is {average}, but up to step {saved[-1]} {path} has only the checkpoints of "
                f"{_listed(saved)}. Give --average {len(saved)} or less. To keep more, train with "
                "--keep-last or --keep-every."
            )
        for each in saved[-average:]:
            if fault := run.checkpoints.damage(each):
                raise _lost(run, each, fault.what)
        return cls(run, tuple(saved[-average:]))

    @classmethod
    def published(cls, path: Path) -> "Trained":
        """A Llama in transformers' format, as a run from --init that has neither data nor a checkpoint."""
        model = PretrainedModel(str(path))
        seq_len = min(model.settings.get("max_position_embeddings") or LONGEST, LONGEST)
        config = TrainConfig(seq_len=seq_len, width=model.shape.width, micro_batch_size=4)
        stored, shape, schedule = config.to_stored(), asdict(model.shape), config.build_schedule()
        run = Run(path=path, config=stored, model=shape, schedule=schedule, data={}, family="")
        return cls(replace(run, init=model.record((), seq_len)), ())

    @cached_property
    def order(self) -> DataOrder:
        return DataOrder.of(self.run)

    def store(self, data: Path | None) -> TokenStore:
        """The store at `data`, which must have the run's tokenizer and start token, or else the run's own."""
        if data is None and not self.order.path.exists():
            raise RunError(
                f"The token store of {self.run.path} is no longer at {self.order.path}. "
                "Give --data its new place, or another store with the same tokenizer and --start-token."
            )
        store = TokenStore.open(data or self.order.path)
        if self.steps:
            self.order.require_tokenizer(store)
        else:
            PretrainedModel(str(self.run.path)).record([store], 1)
        return store

    def describe(self) -> str:
        if len(self.steps) > 1:
            return f"the mean of the checkpoints of steps {_listed(list(self.steps))}"
        return f"the checkpoint of step {self.steps[0]}" if self.steps else "a model in transformers' format"

    def notes(self) -> list[str]:
        run, last, notes = self.run, max(self.steps, default=0), []
        if 0 < last < run.schedule.steps:
            notes.append(f"These weights are from step {last:,} of a run of {run.schedule.steps:,} steps.")
        if len(self.steps) > 1 and run.lr_at(last - 1) < run.lr_at(self.steps[0] - 1) / 2:
            notes.append("The learning rate fell by more than half, so the last checkpoint may be better.")
        return notes

    def load(self) -> "Llama":
        """The model, on the CPU and in fp32."""
        import torch

        from lrplan.models import Llama
        from lrplan.train.engine.checkpoint import load_tensors
        from lrplan.train.engine.pretrained_weights import InitWeights

        with torch.device("meta"):
            model = Llama(self.run.shape)
        model.to_empty(device="cpu").requires_grad_(False)
        if self.run.init and not self.steps:
            InitWeights(self.run.init, self.run.shape).fill(dict(model.named_parameters()))
        weights = {f"model.{name}": weight.detach() for name, weight in model.named_parameters()}
        sums: dict[str, torch.Tensor] = {}
        for step in self.steps:
            load_tensors(self.run.checkpoints.path(step), weights)
            if len(self.steps) > 1:
                for name, weight in weights.items():
                    sums[name] = weight.double().add_(sums.get(name, 0))
        for name, total in sums.items():
            weights[name].copy_(total / len(self.steps))
        return model.eval()


def _lost(run: Run, step: int, what: str) -> RunError:
    others = [other for other in run.checkpoints.steps() if other != step]
    fix = "Restore it from a copy" + (f", or give --step one of {_listed(others)}." if others else ".")
    if others and step > others[-1]:
        fix += f" This trains it again from the checkpoint before:\n  {resume_command(run)}"
    return RunError(f"{what} {fix}")


def _listed(steps: list[int]) -> str:
    return ", ".join(map(str, steps if len(steps) <= 12 else [*steps[:3], "...", *steps[-3:]]))

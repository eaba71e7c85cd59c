"""Under Trainer and Lightning, an extension trains on no sample again, as the model itself sees."""

import random
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset
from transformers import Trainer, TrainingArguments

from lrplan.scheduler import ScheduleError, ScheduleLR, extend, wsd
from lrplan.scheduler.integrations import SavedRun
from lrplan.scheduler.integrations.lightning import BranchCheckpoint
from lrplan.scheduler.integrations.transformers import ScheduledTrainer

FIRST = wsd(10, 2, cooldown=0.2)
LONGER = extend(FIRST, 20).schedule  # from step 8, and it branches at step 16 or before


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


class Recorder(torch.nn.Linear):
    def __init__(self):
        super().__init__(1, 1)
        self.seen = []

    def forward(self, x):
        self.seen += x.tolist()
        return {"loss": super().forward(torch.rand(1) * x[:, None]).square().mean()}


def train(out, schedule, resume=None, batch=(4, 2), rows=403, kind=list, plain=False, own=None, **arguments):
    sizes = {"per_device_train_batch_size": batch[0], "gradient_accumulation_steps": batch[1]}
    quiet = {"report_to": [], "use_cpu": True, "disable_tqdm": True}
    args = TrainingArguments(out, max_steps=schedule.steps, save_steps=4, **sizes, **quiet, **arguments)
    given = {"model": Recorder(), "args": args, "train_dataset": kind([{"x": n} for n in range(rows)])}
    trainer = Trainer(**given) if plain else ScheduledTrainer(**given, schedule=schedule, **own or {})
    trainer.train(resume)
    assert trainer.state.global_step == schedule.steps
    return trainer.model.seen


@pytest.mark.parametrize(("kind", "batch"), [(list, (4, 1)), (list, (5, 2)), (Stream, (1, 1))])
def test_trainer_goes_on_after_the_last_sample_at_any_batch_size(kind, batch):
    order, size = train("whole", wsd(12), batch=(32, 1), kind=kind), batch[0] * batch[1]
    assert train("first", FIRST, kind=kind) == order[:80]
    longer = train("longer", LONGER, "first/checkpoint-8", batch, kind=kind)
    start = order.index(longer[0])
    assert 64 <= start < 64 + size and longer == order[start:][: 12 * size]
    again = train("again", LONGER, "longer/checkpoint-12", (1, 1), kind=kind)
    assert again == order[start + 4 * size :][:8]


@pytest.mark.filterwarnings("ignore:The state")
@pytest.mark.parametrize(("kind", "batch"), [(list, (2, 1)), (Stream, (2, 2))])
def test_a_plain_trainers_checkpoint_is_continued_at_another_batch_size(kind, batch):
    first = train("first", FIRST, kind=kind, plain=True)
    longer = train("longer", LONGER, "first/checkpoint-8", batch, kind=kind)
    assert longer[:16] == first[64:] and not set(longer) & set(first[:64])


def test_trainer_on_a_second_process_counts_the_samples_of_both(monkeypatch):
    with monkeypatch.context() as two:
        two.setattr(TrainingArguments, "world_size", 2)
        two.setattr(ScheduledTrainer, "_save_rng_state", lambda *_: None)
        train("first", FIRST, kind=Stream, average_tokens_across_devices=False)
    assert train("longer", LONGER, "first/checkpoint-8", kind=Stream)[0] == 8 * 8 * 2


@pytest.mark.parametrize(
    ("before", "change", "cause"),
    [
        ({}, {"seed": 1}, "seed was 42"),
        ({}, {"rows": 500}, "length of train_dataset was 403"),
        ({"kind": Stream}, {"dataloader_num_workers": 2}, "dataloader_num_workers was 1"),
        ({}, {"batch": (16, 2)}, "runs out after step 19.*allow_repeat=True"),
    ],
)
def test_trainer_refuses_what_would_repeat_samples(before, change, cause):
    train("first", FIRST, **before)
    with pytest.raises(ScheduleError, match=cause):
        train("longer", LONGER, "first/checkpoint-8", **before, **change)


def test_trainer_starts_the_data_again_when_asked_and_resumes_from_there():
    train("first", FIRST)
    new = {"rows": 500, "train_sampling_strategy": "sequential"}
    assert train("new", LONGER, "first/checkpoint-8", ignore_data_skip=True, **new) == list(range(96))
    assert train("new", LONGER, "new/checkpoint-12", **new) == list(range(32, 96))
    twice = train("twice", LONGER, "first/checkpoint-8", (32, 2), own={"allow_repeat": True})
    assert len(set(twice[:339])) == 339 and len(twice) > 403


@pytest.mark.parametrize(("kind", "rows"), [(list, 27), (list, 32), (Stream, 27)])
def test_trainer_resumes_a_run_of_several_epochs_exactly(kind, rows):
    whole = train("run", LONGER, rows=rows, kind=kind)
    for step in (4, 8):
        own = {"allow_repeat": kind is Stream}
        rest = train(f"from-{step}", LONGER, f"run/checkpoint-{step}", rows=rows, kind=kind, own=own)
        assert rest == whole[step // 4 * rows :]


class Module(lightning.LightningModule):
    def __init__(self, schedule):
        super().__init__()
        self.schedule, self.recorder = schedule, Recorder()

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters())
        return [optimizer], [{"scheduler": ScheduleLR(optimizer, self.schedule), "interval": "step"}]

    def training_step(self, batch, _):
        return self.recorder(batch)["loss"]


def fit(out, module, loader, resume=None, allow_repeat=False, **arguments):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    callbacks = [BranchCheckpoint(module.schedule, allow_repeat=allow_repeat)]
    usual = {"max_steps": module.schedule.steps, "callbacks": callbacks, "logger": CSVLogger(out, "", "")}
    lightning.Trainer(**quiet, **usual | arguments).fit(module, loader, ckpt_path=resume)
    return module.recorder.seen


class Resuming:
    taken = 0

    def __len__(self):
        return 100

    def __iter__(self):
        while self.taken < 100:
            self.taken += 1
            yield torch.tensor([2 * self.taken, 2 * self.taken + 1])

    def state_dict(self):
        return {"taken": self.taken}

    def load_state_dict(self, state):
        self.taken = state["taken"]


def shuffled(rows=200, batch=2, **arguments):
    return DataLoader(range(rows), batch, shuffle=True, **arguments)


LOADERS = {
    "shuffled": shuffled,
    "own generator": lambda: shuffled(generator=torch.Generator().manual_seed(random.getrandbits(32))),
    "workers": lambda: shuffled(num_workers=1, persistent_workers=True),
    "stream": lambda: DataLoader(Stream(range(200)), 2),
    "resuming": Resuming,
}


@pytest.mark.parametrize(("name", "accumulation"), [("shuffled", 1), *((name, 3) for name in LOADERS)])
def test_lightning_goes_on_after_the_last_batch(name, accumulation):
    def seen(out, schedule, resume=None):
        return fit(out, Module(schedule), LOADERS[name](), resume, accumulate_grad_batches=accumulation)

    size, first = 2 * accumulation, seen("first", FIRST)
    longer = seen("longer", LONGER, SavedRun.open("first").checkpoint(8))
    assert longer[: 2 * size] == first[8 * size :] and len({*first, *longer}) == 20 * size
    again = seen("again", LONGER, SavedRun.open("longer").checkpoint(LONGER.branch_step))
    assert again == longer[(LONGER.branch_step - 8) * size :]


@pytest.mark.filterwarnings("ignore:The state")
def test_lightning_goes_on_from_the_end_of_a_run_and_within_a_later_epoch():
    def by_epoch(rows):
        return DataLoader(range(rows), 2, sampler=DistributedSampler(range(rows), 1, 0))

    first = fit("first", Module(FIRST), by_epoch(40))
    (last,) = Path("first/checkpoints").glob("epoch*")
    assert sorted(first + fit("longer", Module(LONGER), by_epoch(40), last)) == list(range(40))
    for n, loader in enumerate([by_epoch(12), shuffled(12), DataLoader(Stream(range(12)), 2), by_epoch(16)]):
        whole = fit(f"whole-{n}", Module(FIRST), loader)
        assert fit("rest", Module(FIRST), loader, SavedRun.open(f"whole-{n}").checkpoint(8)) == whole[16:]


@pytest.mark.parametrize(
    ("after", "cause"),
    [
        (lambda: shuffled(30), "runs out after step 15"),
        (lambda: shuffled(batch=1), "StatefulDataLoader"),
        (lambda: shuffled(300), "StatefulDataLoader"),
        (Resuming, "StatefulDataLoader"),
    ],
)
def test_lightning_refuses_what_would_repeat_samples_unless_asked(after, cause):
    torch.manual_seed(0)
    fit("first", Module(FIRST), shuffled())
    branch = SavedRun.open("first").checkpoint(8)
    with pytest.raises(ScheduleError, match=cause):
        fit("longer", module := Module(LONGER), after(), branch)
    assert module.recorder.seen == []
    assert fit("longer", Module(LONGER), after(), branch, allow_repeat=True)


def test_an_extension_saves_and_stops_at_the_end_of_a_stream():
    train("first", FIRST, rows=100, kind=Stream)
    with pytest.raises(ScheduleError, match="runs out after step 13"):
        train("longer", LONGER, "first/checkpoint-8", rows=100, kind=Stream)
    assert train("longer", LONGER, True, rows=100, kind=Stream, own={"allow_repeat": True}) == list(range(56))

    loader = DataLoader(Stream(range(26)), 2)
    fit("one", Module(FIRST), loader)
    with pytest.raises(ScheduleError, match="runs out after step 13"):
        fit("two", module := Module(LONGER), loader, SavedRun.open("one").checkpoint(8))
    assert module.recorder.seen == list(range(16, 26))
    last = "two/checkpoints/checkpoint-13.ckpt"
    assert fit("three", Module(LONGER), loader, last, allow_repeat=True) == list(range(14))


def test_lightning_counts_the_batches_left_at_the_new_accumulation():
    fit("first", Module(FIRST), shuffled())
    branch = SavedRun.open("first").checkpoint(8)
    with pytest.raises(ScheduleError, match="runs out after step 14"):
        fit("longer", Module(LONGER), shuffled(), branch, accumulate_grad_batches=16)
    assert len(set(fit("longer", Module(LONGER), shuffled(), branch, accumulate_grad_batches=8))) == 184


@pytest.mark.filterwarnings("ignore:The state")
def test_a_lightning_checkpoint_without_a_place_is_continued_unless_it_was_shuffled():
    fit("first", Module(FIRST), DataLoader(range(200), 2), callbacks=[])
    (last,) = Path("first/checkpoints").iterdir()
    assert fit("longer", Module(LONGER), DataLoader(range(200), 2), last) == list(range(20, 40))
    with pytest.raises(ScheduleError, match="StatefulDataLoader"):
        fit("longer", Module(LONGER), shuffled(), last)


class Several(Module):
    def __init__(self, schedule, every):
        super().__init__(schedule)
        self.automatic_optimization, self.every, self.lrs = False, every, []

    def configure_optimizers(self):
        both = [torch.optim.SGD([self.recorder.weight], lr=1e-6), torch.optim.AdamW([self.recorder.bias])]
        return both, [ScheduleLR(each, self.schedule) for each in both]

    def training_step(self, batch, index):
        self.manual_backward(self.recorder(batch)["loss"])
        self.lrs.append(self.optimizers()[0].param_groups[0]["lr"])
        for optimizer in self.optimizers()[: 1 if index % self.every else 2]:
            optimizer.step()
            optimizer.zero_grad()
        for scheduler in self.lr_schedulers():
            scheduler.step()


@pytest.mark.parametrize(("max_steps", "every"), [(10, 1), (20, 1), (10, 3)])
def test_lightning_with_two_optimizers_follows_the_whole_schedule(max_steps, every):
    before = fit("first", first := Several(FIRST, every), shuffled(), max_steps=max_steps)
    assert first.lrs == pytest.approx(1e-6 * FIRST.factors())
    schedule = extend(FIRST, 14).schedule  # fewer than the 16 steps that Lightning has counted
    after = fit(
        "longer", longer := Several(schedule, every), shuffled(), SavedRun.open("first").checkpoint(8)
    )
    assert longer.lrs == pytest.approx(1e-6 * schedule.factors()[8:]) and len({*before, *after}) == 28

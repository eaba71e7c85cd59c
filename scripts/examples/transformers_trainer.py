"""transformers' Trainer: a run, its resume and extension, and the extension of a plain Trainer's run.

Run: python scripts/examples/transformers_trainer.py [--out DIR]
"""

import argparse
from pathlib import Path
from typing import Any

import torch
from transformers import LlamaConfig, LlamaForCausalLM, Trainer, TrainingArguments

from lrplan.scheduler import extend, linear, wsd
from lrplan.scheduler.integrations import SavedRun
from lrplan.scheduler.integrations.transformers import ScheduledTrainer


def settings(out: Path, steps: int, **arguments: Any) -> dict[str, Any]:
    """A tiny Llama on random tokens."""
    torch.manual_seed(0)
    config = LlamaConfig(
        vocab_size=64, hidden_size=16, intermediate_size=32, num_hidden_layers=1, num_attention_heads=2
    )
    args = TrainingArguments(
        output_dir=str(out),
        max_steps=steps,
        learning_rate=1e-3,
        logging_steps=1,
        save_steps=8,
        save_total_limit=2,
        report_to="none",
        disable_tqdm=True,
        dataloader_pin_memory=False,
        **arguments,
    )
    rows = [{"input_ids": tokens, "labels": tokens} for tokens in torch.randint(64, (256, 16))]
    return {"model": LlamaForCausalLM(config), "args": args, "train_dataset": rows}


def run_and_resume(out: Path) -> None:
    schedule = wsd(steps=10, warmup=2, cooldown=0.4)
    ScheduledTrainer(**settings(out, schedule.steps), schedule=schedule).train()

    print("Resuming from step 8.")
    trainer = ScheduledTrainer(**settings(out, schedule.steps), schedule=schedule)
    trainer.train(resume_from_checkpoint=str(out / "checkpoint-8"))


def extend_a_run(first: Path, out: Path) -> None:
    run = SavedRun.open(first)
    plan = extend(run.schedule, steps=20)  # from step 6, which was saved though save_steps is 8
    print(f"Extending from step {plan.start}, at {plan.rho:.3f} times the base LR.")
    trainer = ScheduledTrainer(**settings(out, plan.schedule.steps), schedule=plan.schedule)
    trainer.train(resume_from_checkpoint=run.checkpoint(plan.start))


def extend_a_default_run(out: Path) -> None:
    Trainer(**settings(out / "default", steps=10, warmup_steps=2)).train()  # knows nothing of lrplan

    plan = extend(linear(steps=10, warmup=2), steps=20, ramp=2)  # Trainer's default is linear decay
    print(f"Extending from step {plan.start}, at {plan.rho:.3f} times the base LR.", *plan.notes)
    trainer = ScheduledTrainer(**settings(out / "extended", plan.schedule.steps), schedule=plan.schedule)
    trainer.train(resume_from_checkpoint=str(out / "default" / f"checkpoint-{plan.start}"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/examples/trainer"))
    folder = parser.parse_args().out
    run_and_resume(folder / "wsd")
    extend_a_run(folder / "wsd", folder / "wsd-extended")
    extend_a_default_run(folder)

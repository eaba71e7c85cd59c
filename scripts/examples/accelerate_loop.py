"""An Accelerate loop that trains for 10 steps, then goes back to before its cooldown and trains to 20.

Its learning rates do not depend on the number of processes, and no sample repeats if that number changes.

Run: torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 2 scripts/examples/accelerate_loop.py
"""

import argparse
from pathlib import Path

import torch
from accelerate import Accelerator, PartialState

from lrplan.scheduler import Schedule, ScheduleLR, extend, wsd


def train(schedule: Schedule, out: Path, resume: Path | None = None, batch_size: int = 4) -> None:
    # Without cpu=True, processes that have no GPU would each train alone.
    accelerator = Accelerator(gradient_accumulation_steps=2, cpu=not torch.accelerator.is_available())
    torch.manual_seed(0)
    samples = torch.randn(1024, 8)  # shuffle real data once, with a fixed seed
    model = torch.nn.Linear(8, 1)
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-3)
    model, optimizer = accelerator.prepare(model, optimizer)

    # The scheduler stays out of prepare(), which would step it once per process.
    scheduler = ScheduleLR(optimizer, schedule)
    accelerator.register_for_checkpointing(scheduler)  # save_state and load_state now include it
    taken = 0  # samples, since a count of batches would be wrong at another batch size
    if resume:
        accelerator.load_state(str(resume))  # which does not restore the place in the data
        taken = int((resume / "taken.txt").read_text())
    loader = accelerator.prepare(torch.utils.data.DataLoader(samples[taken:], batch_size, drop_last=True))

    accelerator.print(f"processes: {accelerator.num_processes}")
    for inputs in loader:
        taken += loader.total_batch_size
        with accelerator.accumulate(model):
            loss = torch.nn.functional.mse_loss(model(inputs), inputs.sum(1, keepdim=True))
            accelerator.backward(loss)
            optimizer.step()
            optimizer.zero_grad()
        if not accelerator.sync_gradients or accelerator.optimizer_step_was_skipped:
            continue
        lr = scheduler.get_last_lr()[0]
        scheduler.step()
        step = scheduler.last_epoch
        accelerator.print(f"step {step}  lr {lr:.3e}  loss {loss.item():.4f}")
        if step == schedule.branch_step:  # an extension starts here
            accelerator.save_state(str(out / f"step-{step}"))
            if accelerator.is_main_process:
                (out / f"step-{step}" / "taken.txt").write_text(str(taken))
        if step == schedule.steps:
            break
    accelerator.wait_for_everyone()


def main(out: Path) -> None:
    schedule = wsd(steps=10, warmup=2, cooldown=0.4)
    train(schedule, out / "first")

    plan = extend(schedule, steps=20)
    train(plan.schedule, out / "extended", resume=out / "first" / f"step-{plan.start}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/examples/accelerate"))
    main(parser.parse_args().out)
    PartialState().destroy_process_group()

"""An Accelerate loop with accumulation, whose learning rates do not depend on the number of processes.

Run: torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 2 scripts/examples/accelerate_loop.py
"""

import torch
from accelerate import Accelerator

from lrplan.scheduler import ScheduleLR, wsd


def main() -> None:
    # Without cpu=True, processes that have no GPU would each train alone.
    accelerator = Accelerator(gradient_accumulation_steps=2, cpu=not torch.accelerator.is_available())
    torch.manual_seed(0)
    model = torch.nn.Linear(8, 1)
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-3)
    loader = torch.utils.data.DataLoader(torch.randn(1024, 8), batch_size=4)
    model, optimizer, loader = accelerator.prepare(model, optimizer, loader)

    # The scheduler stays out of prepare(), which would step it once per process.
    schedule = wsd(steps=10, warmup=2, cooldown=0.4)
    scheduler = ScheduleLR(optimizer, schedule)
    accelerator.register_for_checkpointing(scheduler)  # save_state and load_state now include it

    accelerator.print(f"processes: {accelerator.num_processes}")
    for inputs in loader:
        with accelerator.accumulate(model):
            loss = torch.nn.functional.mse_loss(model(inputs), inputs.sum(1, keepdim=True))
            accelerator.backward(loss)
            optimizer.step()
            optimizer.zero_grad()
        if accelerator.sync_gradients and not accelerator.optimizer_step_was_skipped:
            lr = scheduler.get_last_lr()[0]
            scheduler.step()
            accelerator.print(f"step {scheduler.last_epoch}  lr {lr:.3e}  loss {loss.item():.4f}")
        if scheduler.last_epoch == schedule.steps:
            break
    accelerator.end_training()


if __name__ == "__main__":
    main()

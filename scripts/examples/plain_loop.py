"""A plain torch loop that trains for 10 steps, then goes back to before its cooldown and trains to 20.

Run: python scripts/examples/plain_loop.py [--out DIR]
"""

import argparse
from pathlib import Path

import torch

from lrplan.scheduler import Schedule, ScheduleLR, extend, wsd


def train(schedule: Schedule, out: Path, resume: Path | None = None) -> None:
    torch.manual_seed(0)
    model = torch.nn.Linear(8, 1)
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-3)
    scheduler = ScheduleLR(optimizer, schedule)
    parts = {"model": model, "optimizer": optimizer, "scheduler": scheduler}
    if resume:
        for name, state in torch.load(resume, weights_only=True).items():
            parts[name].load_state_dict(state)

    out.mkdir(parents=True, exist_ok=True)
    for step in range(scheduler.last_epoch, schedule.steps):
        # The batch follows from the step, so an extension repeats none.
        inputs = torch.randn(16, 8, generator=torch.Generator().manual_seed(step))
        loss = torch.nn.functional.mse_loss(model(inputs), inputs.sum(1, keepdim=True))
        loss.backward()
        print(f"step {step + 1}  lr {scheduler.get_last_lr()[0]:.3e}  loss {loss.item():.4f}")
        optimizer.step()
        scheduler.step()
        optimizer.zero_grad()
        if step + 1 in (schedule.branch_step, schedule.steps):  # an extension starts from the first of these
            torch.save({name: part.state_dict() for name, part in parts.items()}, out / f"step-{step + 1}.pt")


def main(out: Path) -> None:
    schedule = wsd(steps=10, warmup=2, cooldown=0.4)
    train(schedule, out / "first")

    plan = extend(schedule, steps=20)
    print(f"Extending from step {plan.start}, at {plan.rho:.3f} times the base LR.")
    train(plan.schedule, out / "extended", resume=out / "first" / f"step-{plan.start}.pt")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/examples/plain-loop"))
    main(parser.parse_args().out)

"""A LightningModule that trains for 10 steps, then goes back to before its cooldown and trains to 20.

Run: python scripts/examples/lightning_module.py [--out DIR]
"""

import argparse
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from lrplan.scheduler import Schedule, ScheduleLR, extend, wsd


class Regression(lightning.LightningModule):
    def __init__(self, schedule: Schedule) -> None:
        super().__init__()
        self.schedule = schedule
        self.model = torch.nn.Linear(8, 1)

    def configure_optimizers(self) -> dict[str, Any]:
        optimizer = torch.optim.AdamW(self.parameters(), lr=1e-3)
        # Lightning's default interval is "epoch", which would keep the run in its warmup.
        scheduler = {"scheduler": ScheduleLR(optimizer, self.schedule), "interval": "step"}
        return {"optimizer": optimizer, "lr_scheduler": scheduler}

    def training_step(self, inputs: torch.Tensor, index: int) -> torch.Tensor:
        return torch.nn.functional.mse_loss(self.model(inputs), inputs.sum(1, keepdim=True))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.print(f"step {self.global_step + 1}  lr {optimizer.param_groups[0]['lr']:.3e}")


def train(schedule: Schedule, out: Path, resume: Path | None = None) -> None:
    torch.manual_seed(0)
    checkpoints = ModelCheckpoint(
        out, "{step}", every_n_train_steps=2, save_top_k=-1, enable_version_counter=False
    )
    trainer = lightning.Trainer(
        max_steps=schedule.steps,
        accumulate_grad_batches=2,
        callbacks=[checkpoints],
        devices=1,
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    loader = torch.utils.data.DataLoader(torch.randn(1024, 8), batch_size=4)
    trainer.fit(Regression(schedule), loader, ckpt_path=resume)


def main(out: Path) -> None:
    schedule = wsd(steps=10, warmup=2, cooldown=0.4)
    train(schedule, out / "first")

    plan = extend(schedule, steps=20)
    print(f"Extending from step {plan.start}, at {plan.rho:.3f} times the base LR.")
    train(plan.schedule, out / "extended", resume=out / "first" / f"step={plan.start}.ckpt")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/examples/lightning"))
    main(parser.parse_args().out)

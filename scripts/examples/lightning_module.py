"""A LightningModule that trains for 10 steps, then goes back to before its cooldown and trains to 20.

Run: python scripts/examples/lightning_module.py [--out DIR]
"""

import argparse
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

from lrplan.scheduler import Schedule, ScheduleLR, extend, wsd
from lrplan.scheduler.integrations import SavedRun
from lrplan.scheduler.integrations.lightning import BranchCheckpoint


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
        loss = torch.nn.functional.mse_loss(self.model(inputs), inputs.sum(1, keepdim=True))
        self.log("train_loss", loss)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.print(f"step {self.global_step + 1}  lr {optimizer.param_groups[0]['lr']:.3e}")


def train(schedule: Schedule, out: Path, resume: str | None = None) -> None:
    torch.manual_seed(0)
    trainer = lightning.Trainer(
        max_steps=schedule.steps,
        accumulate_grad_batches=2,
        callbacks=[ModelCheckpoint(every_n_train_steps=5), BranchCheckpoint(schedule)],
        devices=1,
        logger=CSVLogger(out, name="", version=""),
        log_every_n_steps=1,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    loader = torch.utils.data.DataLoader(torch.randn(1024, 8), batch_size=4, shuffle=True)
    trainer.fit(Regression(schedule), loader, ckpt_path=resume)  # BranchCheckpoint restores its place


def main(out: Path) -> None:
    train(wsd(steps=10, warmup=2, cooldown=0.4), out / "first")

    run = SavedRun.open(out / "first")
    plan = extend(run.schedule, steps=20)
    print(f"Extending from step {plan.start}, at {plan.rho:.3f} times the base LR.")
    train(plan.schedule, out / "extended", resume=run.checkpoint(plan.start))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/examples/lightning"))
    main(parser.parse_args().out)

"""ResNet with SGD: tune the learning rate for wsd, then transfer it to cosine and to linear decay.

python scripts/examples/resnet.py --folder IMAGENET --lrs 0.05 0.1 0.2   # ResNet-50, as in Schaipp et al.
python scripts/examples/resnet.py --digits                               # a small ResNet, on a CPU

IMAGENET holds train/CLASS/ and val/CLASS/. The optimiser and the batch size are the paper's; the 90 epochs,
the 5% warmup and the crop-and-flip augmentation are our choices. It uses one device and saves no checkpoint.
"""

import argparse
import json
import math
from dataclasses import dataclass, replace
from itertools import chain, islice, repeat
from pathlib import Path
from statistics import mean, stdev

import torch
from resnet_data import digits, image_folders
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, Dataset
from transformers import ResNetConfig, ResNetForImageClassification

from lrplan.scheduler import Schedule, ScheduleLR, cosine, linear, transfer_lr, wsd

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
SMALL = {
    "num_channels": 1,
    "embedding_size": 8,
    "hidden_sizes": [8, 16],
    "depths": [1, 1],
    "layer_type": "basic",
}


@dataclass(frozen=True, kw_only=True)
class Experiment:
    train_set: Dataset
    val_set: Dataset
    model: ResNetConfig
    epochs: int = 90
    batch_size: int = 1024  # images per update
    micro_batch_size: int = 256  # images per pass, and so per batch norm
    seeds: int = 1
    workers: int = 0


def train(experiment: Experiment, schedule: Schedule, lr: float, seed: int) -> dict[str, float]:
    torch.manual_seed(seed)
    model = ResNetForImageClassification(experiment.model).to(DEVICE)
    optimizer = torch.optim.SGD(model.parameters(), lr=lr, momentum=0.9, weight_decay=1e-4)
    scheduler = ScheduleLR(optimizer, schedule)
    loader = DataLoader(
        experiment.train_set,
        experiment.batch_size,
        shuffle=True,
        drop_last=True,
        num_workers=experiment.workers,
    )
    passes = math.ceil(experiment.batch_size / experiment.micro_batch_size)
    for images, labels in islice(chain.from_iterable(repeat(loader)), schedule.steps):
        for some, targets in zip(images.chunk(passes), labels.chunk(passes), strict=True):
            with torch.autocast(DEVICE, torch.bfloat16, enabled=DEVICE == "cuda"):
                loss = cross_entropy(model(some.to(DEVICE)).logits, targets.to(DEVICE), reduction="sum")
            (loss / len(labels)).backward()
        optimizer.step()
        scheduler.step()
        optimizer.zero_grad()
    return evaluate(experiment, model)


@torch.no_grad()
def evaluate(experiment: Experiment, model: torch.nn.Module) -> dict[str, float]:
    model.eval()
    loss = right = 0.0
    for images, labels in DataLoader(
        experiment.val_set, experiment.micro_batch_size, num_workers=experiment.workers
    ):
        logits = model(images.to(DEVICE)).logits.cpu()
        loss += cross_entropy(logits, labels, reduction="sum").item()
        right += (logits.argmax(1) == labels).sum().item()
    return {"loss": loss / len(experiment.val_set), "accuracy": right / len(experiment.val_set)}


def compare(experiment: Experiment, lrs: list[float]) -> list[dict]:
    """A row for wsd at each of `lrs`, then for cosine and linear at the LR transferred from the best."""
    steps = experiment.epochs * (len(experiment.train_set) // experiment.batch_size)
    warmup = round(0.05 * steps)

    def row(name: str, schedule: Schedule, lr: float) -> dict:
        runs = [train(experiment, schedule, lr, seed) for seed in range(experiment.seeds)]
        loss, accuracy = (mean(run[key] for run in runs) for key in ("loss", "accuracy"))
        spread = len(runs) > 1 and math.isfinite(loss)
        error = f" ± {stdev(run['loss'] for run in runs) / len(runs) ** 0.5:.4f}" if spread else ""
        print(
            f"{name:<7} lr {lr:<7.3g} validation loss {loss:.4f}{error}  accuracy {accuracy:.2%}", flush=True
        )
        return {"schedule": name, "steps": steps, "lr": lr, "loss": loss, "accuracy": accuracy, "runs": runs}

    source = wsd(steps, warmup, cooldown=0.2)
    rows = [row("wsd", source, lr) for lr in lrs]
    finished = [row for row in rows if math.isfinite(row["loss"])]
    if not finished:
        raise SystemExit("Every wsd run diverged. Give lower learning rates with --lrs.")
    best = min(finished, key=lambda row: row["loss"])["lr"]
    if len(lrs) > 1 and best in (min(lrs), max(lrs)):
        print(f"The best learning rate for wsd, {best:g}, is at the edge of the grid. Widen --lrs.")
    for name, target in {"cosine": cosine(steps, warmup), "linear": linear(steps, warmup)}.items():
        rows.append(row(name, target, transfer_lr(best, source=source, target=target)))
    return rows


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    images = parser.add_mutually_exclusive_group(required=True)
    images.add_argument("--folder", type=Path, help="holds train/CLASS/IMAGE and val/CLASS/IMAGE")
    images.add_argument("--digits", action="store_true", help="scikit-learn's 1,797 handwritten digits")
    parser.add_argument(
        "--lrs", type=float, nargs="+", default=[0.025, 0.05, 0.1, 0.2, 0.4, 0.8], help="to try for wsd"
    )
    sizes = ("epochs", "batch_size", "micro_batch_size", "seeds")
    for size in sizes:
        parser.add_argument(f"--{size.replace('_', '-')}", type=int)
    parser.add_argument("--workers", type=int, default=8, help="processes that decode the folder's images")
    parser.add_argument("--out", type=Path, default=Path("out/examples/resnet.json"))
    args = parser.parse_args(words)

    given = {size: getattr(args, size) for size in sizes if getattr(args, size) is not None}
    if not all(0 < value < math.inf for value in [*given.values(), *args.lrs]):
        parser.error("Learning rates, epochs, batch sizes and seeds must be above 0.")
    if args.digits:
        (train_set, val_set), model = digits(), ResNetConfig(num_labels=10, **SMALL)
        usual = Experiment(
            train_set=train_set, val_set=val_set, model=model, epochs=6, batch_size=32, seeds=8
        )
    else:
        train_set, val_set = image_folders(args.folder)
        model = ResNetConfig(num_labels=len(train_set.classes))  # ResNet-50
        usual = Experiment(train_set=train_set, val_set=val_set, model=model, workers=args.workers)
    experiment = replace(usual, **given)
    if experiment.batch_size > len(train_set):
        parser.error(f"There are {len(train_set)} training images. Give a --batch-size of at most that.")

    args.out.parent.mkdir(parents=True, exist_ok=True)
    args.out.write_text(json.dumps(compare(experiment, args.lrs), indent=1))


if __name__ == "__main__":
    main()

"""Train more of the settings that `auto` is fitted to, through lrplan's own commands.

    python scripts/train_extensions.py --data STORE --seeds 40 41 [--schedule cosine]

Each seed draws a small model and its recipe. The same command again goes on where it stopped.
extensions/README.md describes what is written.
"""

import argparse
import contextlib
import csv
import io
import json
import random
from pathlib import Path
from typing import Any

from lrplan.cli import main
from lrplan.records import Run

LRS = (0.003, 0.006, 0.012, 0.024)
MISTUNINGS = (1, 1, 1, 1 / 3, 1 / 2, 2)  # factors on the best of those
# Each multiplier, with its cooldowns: 0 is a fifth of the new length, and 2 is all the steps that are left.
ENDINGS = {
    "wsd": {0.37: [0], 0.53: [0], 0.75: [0, 1, 2], 1.0: [0, 1, 2], 1.4: [0, 1, 2]},
    "cosine": {0.2: [0], 0.33: [0, 1, 2], 0.55: [0, 1, 2], 0.9: [0], 1.4: [0, 1, 2]},
}
COOLDOWNS = {
    "wsd": {2: (0.2, 0.4, 0.6), 4: (0.2, 0.4, 0.8)},
    "cosine": {2: (0.2, 0.32, 0.45), 4: (0.2, 0.45, 0.7)},
}


def final_loss(*words: object, **flags: object) -> float:
    """Give `lrplan` a command that trains, in this process."""
    command = [str(word) for word in words]
    for name, value in flags.items():
        command += ["--" + name.replace("_", "-"), str(value)]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        code = main([*command, "--json"])
    if code or (result := json.loads(printed.getvalue()))["state"] != "finished":
        raise SystemExit(f"{flags['out']} did not finish. Give the same command again to go on.")
    return result["val_loss"]


def draw_recipe(rng: random.Random, schedule: str, steps: int | None) -> dict[str, Any]:
    steps = steps or rng.choice((200, 400, 600, 800))
    return {
        "preset": "tiny",
        "width": rng.choice((32, 48, 64)),
        "layers": rng.choice((1, 2)),
        "heads": 2,
        "batch_size": rng.choice((4, 8, 16, 32)),
        "seq_len": 32,
        "weight_decay": rng.choice((0, 0.1, 0.25, 0.5, 1, 2)),
        "steps": steps,
        "warmup": steps // 20,
        "schedule": schedule,
        "final": 0.1 if schedule == "cosine" else 0,
        "eval_every": max(steps // 40, 1),
        "log_every": max(steps // 100, 1),
    }


def base_log(run: Run, name: str, dataset: str, recipe: dict[str, Any]) -> dict[str, Any]:
    """The run's log, in the layout of the paper's."""

    def table(loss: str, **columns: str) -> dict[str, list[float]]:
        rows = [row for row in run.metrics() if row["step"] and loss in row]
        return {key: [row[ours] for row in rows] for key, ours in {"iter": "step", **columns}.items()}

    config = {
        "dataset": dataset,
        "n_embd": recipe["width"],
        "n_layer": recipe["layers"],
        "batch_size": recipe["batch_size"],
        "sequence_length": recipe["seq_len"],
        "iterations": recipe["steps"],
        "warmup_steps": recipe["warmup"],
        "weight_decay": recipe["weight_decay"],
        "seed": recipe["seed"],
        "lr": run.lr,
    }
    is_wsd = recipe["schedule"] == "wsd"
    config |= {"scheduler": "wsd", "wsd_fract_decay": 0.2} if is_wsd else {"scheduler": "cos"}
    train = table("train_loss", train_loss="train_loss", grad_norm="grad_norm")
    train["train_lr"] = [run.lr_at(int(step)) for step in train["iter"]]
    history = {"train": train, "val": table("val_loss", val_loss="val_loss")}
    return {"name": name, "config": config, "history": history}


def train_setting(seed: int, given: argparse.Namespace) -> None:
    name, rng = f"{given.schedule}-{seed}", random.Random(seed)
    work, recipe = given.work / name, draw_recipe(rng, given.schedule, given.steps) | {"seed": seed}
    sweep = {lr: final_loss("train", data=given.data, lr=lr, out=work / f"lr-{lr}", **recipe) for lr in LRS}
    lr = float(f"{min(sweep, key=sweep.__getitem__) * rng.choice(MISTUNINGS):.2g}")
    base = work / f"lr-{lr}"
    final_loss("train", data=given.data, lr=lr, out=base, **recipe)

    endings, ramp = [], recipe["warmup"] if given.schedule == "cosine" else 0
    for times, cooldowns in COOLDOWNS[given.schedule].items():
        end = times * recipe["steps"]
        for level, chosen in ENDINGS[given.schedule].items():
            for cooldown in (cooldowns[index] for index in chosen):
                how = {"to_steps": end, "lr_multiplier": level, "to_cooldown": cooldown, "ramp": ramp}
                out = work / f"{end}-{level}-{cooldown}"
                loss = final_loss("extend", base, **how, eval_every=end, out=out)
                endings.append((end, level, cooldown, round(loss, 5)))

    folder = given.out / name
    folder.mkdir(parents=True, exist_ok=True)
    write_table(folder / "sweep.csv", [("lr", "val_loss"), *sweep.items()])
    write_table(folder / "endings.csv", [("to_steps", "level", "cooldown", "val_loss"), *endings])
    log = base_log(Run.open(base), name, given.data.name, recipe)
    (folder / "base.json").write_text(json.dumps(log, separators=(",", ":")))


def write_table(file: Path, rows: list[tuple[object, ...]]) -> None:
    with file.open("w", newline="") as text:
        csv.writer(text, lineterminator="\n").writerows(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="a token store of 4M tokens or more")
    parser.add_argument("--seeds", type=int, nargs="+", required=True, help="one for each setting")
    parser.add_argument("--schedule", choices=ENDINGS, default="wsd")
    parser.add_argument("--steps", type=int, help="of the first run, a multiple of 20; else it is drawn")
    parser.add_argument("--work", type=Path, default=Path("out/extensions"), help="for the run folders")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "extensions" / "cpu")
    arguments = parser.parse_args()
    for each in arguments.seeds:
        train_setting(each, arguments)

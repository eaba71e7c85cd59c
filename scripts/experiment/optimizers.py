"""Muon against AdamW, through lrplan's own commands. The same command again goes on where it stopped.

python scripts/experiment/optimizers.py adamw muon extend   # adds each stage to OUT/optimizer-results.json
python scripts/experiment/optimizers.py                     # prints our recorded results as tables

One seed sweeps each optimizer's learning rate, and three other seeds are scored at the rate that the sweep
recommends. `extend` doubles Muon's scored runs by three methods, beside what `plan` predicted for them.
"""

import argparse
import contextlib
import json
import shlex
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from run import dictionary_text, lrplan
from tables import table

STEPS, SEEDS, METHODS = 1000, (1, 2, 3), ("auto", "same", "rho")
RECIPE = {"preset": "tiny", "data": "English", "batch_size": 16, "seq_len": 128, "precision": "fp32"}
RECIPE |= {"steps": STEPS, "warmup": 100, "eval_every": 50, "eval_sequences": 64, "checkpoint_every": 1000}
LRS = "1e-3,2e-3,4e-3,8e-3,1.6e-2"
STAGES, RESULTS = ("adamw", "muon", "extend"), "optimizer-results.json"


def prepare() -> None:
    Path("gcide.txt").write_text(dictionary_text(), encoding="utf-8")
    lrplan(
        "prepare", "gcide.txt", text_unit="paragraph", tokenizer="bpe:1024", val_fraction=0.005, out="English"
    )


def compare(optimizer: str) -> dict[str, Any]:
    flags = RECIPE | {"optimizer": optimizer}
    sweep = lrplan("sweep", "--refine", lrs=LRS, out=f"{optimizer}-sweep", **flags | {"eval_every": 100})
    (fit,) = lrplan("fit-lr", f"{optimizer}-sweep")["fits"]
    lr = sweep["recommended"]["lr"]
    scored = [lrplan("train", lr=lr, seed=seed, out=f"{optimizer}-{seed}", **flags) for seed in SEEDS]
    return {
        "sweep": sorted([run["lr"], run["loss"]] for run in sweep["runs"]),
        "lr": lr,
        "interval": [fit["low"], fit["high"]],
        "losses": [run["full_val_loss"] for run in scored],
    }


def extend(seed: int) -> dict[str, Any]:
    plans = {plan["method"]: plan for plan in lrplan("plan", f"muon-{seed}", to_steps=2 * STEPS)["plans"]}
    endings = {}
    for method in METHODS:
        plan = plans[method]
        ended = lrplan(*shlex.split(plan["command"])[1:], eval_every=2 * STEPS)
        endings[method] = {key: plan[key] for key in ("rho", "cooldown_steps", "loss", "interval", "regret")}
        endings[method] |= {key: ended[key] for key in ("val_loss", "full_val_loss")}
    return endings


def carry_out(stage: str) -> None:
    if not Path("English").exists():
        prepare()
    file = Path(RESULTS)
    found = [extend(seed) for seed in SEEDS] if stage == "extend" else compare(stage)
    results = json.loads(file.read_text()) if file.exists() else {}
    file.write_text(json.dumps(results | {stage: found}, indent=1) + "\n")


def tables(results: dict[str, Any]) -> list[str]:
    def spread(values: list[float], form: str = ".4f") -> str:
        return f"{fmean(values):{form}} ± {stdev(values):.4f}"

    compared = {"AdamW": results["adamw"], "Muon": results["muon"]}
    grid = sorted({lr for found in compared.values() for lr, _ in found["sweep"]})
    swept, scored, extended = [], [], []
    for name, found in compared.items():
        losses = dict(found["sweep"])
        swept.append([name, *(f"{losses[lr]:.4f}" if losses.get(lr) else "" for lr in grid)])
        lr = "{:g} ({:.2g} to {:.2g})".format(found["lr"], *found["interval"])
        scored.append([name, lr, *(f"{loss:.4f}" for loss in found["losses"]), spread(found["losses"])])
    for method in METHODS:
        own = [endings[method] for endings in results["extend"]]
        gaps = [each[method]["full_val_loss"] - each["same"]["full_val_loss"] for each in results["extend"]]
        held = sum(each["interval"][0] <= each["val_loss"] <= each["interval"][1] for each in own)
        extended.append(
            [
                f"`{method}`",
                f"{fmean(each['rho'] for each in own):.2f}",
                f"{fmean(each['regret'] for each in own):.1f}%",
                f"{fmean(each['full_val_loss'] for each in own):.4f}",
                "" if method == "same" else spread(gaps, "+.4f"),
                f"{fmean(each['loss'] - each['val_loss'] for each in own):+.3f}",
                f"{held} of {len(own)}",
            ]
        )
    header = ["Method", "Multiplier", "Predicted regret", "Loss", "Against `same`", "Forecast error"]
    return [
        table(["Optimizer", "Best LR (90% interval)", *(f"Seed {s}" for s in SEEDS), "Mean ± s.d."], scored),
        table(["LR, with seed 0", *(f"{lr:g}" for lr in grid)], swept),
        table([*header, "In the 90% interval"], extended),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stages", nargs="*", metavar="adamw|muon|extend")
    parser.add_argument("--out", type=Path, default=Path("out/optimizers"))
    arguments = parser.parse_args()
    if unknown := set(arguments.stages) - set(STAGES):
        parser.error(f"There is no stage {unknown.pop()!r}. Choose from {', '.join(STAGES)}.")
    for stage in arguments.stages:
        arguments.out.mkdir(parents=True, exist_ok=True)
        with contextlib.chdir(arguments.out):
            carry_out(stage)
    folder = arguments.out if arguments.stages else Path(__file__).parent
    if set(results := json.loads((folder / RESULTS).read_text())) == set(STAGES):
        print(*tables(results), sep="\n\n")
